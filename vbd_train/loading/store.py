"""Where a view's pixels are kept: in memory, or in a disk cache that is streamed."""

import math
import mmap
import os
import shutil
import tempfile
import threading
import time
import weakref
from collections.abc import Sequence

import numpy as np

from vbd_scan.errors import VbdError
from vbd_scan.imaging.views import Images, View

IN_MEMORY_BYTES = 1 << 30  # of all views together; the search needs room beside them
_RELEASE_SECONDS = 0.02  # in which a reader can touch a few hundred MB at most
_LARGE_TEMPORARY_FOLDER = "/var/tmp"  # /tmp is often memory itself


class MemoryStore:
    def __init__(self, view: View, count: int) -> None:
        self._images = np.empty((count, view.height, view.width, 3), np.uint8)
        self._count = 0

    def append(self, pixels: bytes) -> None:
        images = np.frombuffer(pixels, np.uint8).reshape(-1, *self._images.shape[1:])
        self._images[self._count : self._count + len(images)] = images
        self._count += len(images)

    def finish(self) -> Images:
        return self._images[: self._count]


class DiskStore:
    """A file with no name, so that nothing is left behind however the process ends."""

    def __init__(self, shape: tuple[int, ...], folder: str) -> None:
        self._shape, self._folder = shape, folder
        self._file = tempfile.TemporaryFile(prefix="vbd-cache-", dir=folder)  # noqa: SIM115

    def append(self, pixels: bytes | bytearray) -> None:
        try:
            self._file.write(pixels)
            self._file.flush()
        except OSError as error:
            raise VbdError(
                f"Cannot write the image cache in {self._folder}: {error.strerror}. "
                "Set TMPDIR to a folder with room."
            ) from None

    def finish(self) -> Images:
        with self._file:
            pages = mmap.mmap(self._file.fileno(), 0, access=mmap.ACCESS_READ)
        if hasattr(mmap, "MADV_DONTNEED"):
            threading.Thread(target=_release, args=[weakref.ref(pages)], daemon=True).start()
        return np.frombuffer(pages, np.uint8).reshape(self._shape)


class ArrayStore:
    """Arrays of one type. Past a quarter of the memory allowed, they go to disk.

    They are copied into one buffer. Kept as they came, each small array would pin the freed
    temporaries round it, which cost 200 kB for every image that was encoded.
    """

    def __init__(self) -> None:
        self._waiting, self._type = bytearray(), np.dtype(np.uint8)
        self._shapes: list[tuple[int, ...]] = []
        self._disk: DiskStore | None = None

    def append(self, array: np.ndarray) -> None:
        self._waiting += array.tobytes()
        self._shapes.append(array.shape)
        self._type = array.dtype
        if self._disk or len(self._waiting) > IN_MEMORY_BYTES // 4:
            self._disk = self._disk or DiskStore((-1,), _folder())
            self._disk.append(self._waiting)
            self._waiting.clear()

    def each(self) -> list[np.ndarray]:
        """Ends it, and gives the arrays in their own shapes."""
        parts = np.split(self._flat(), np.cumsum([math.prod(s) for s in self._shapes], dtype=int))
        return [part.reshape(shape) for part, shape in zip(parts, self._shapes, strict=False)]

    def stacked(self) -> np.ndarray:
        """Ends it, and gives the rows of all in one array."""
        return self._flat().reshape(-1, *self._shapes[0][1:])

    def _flat(self) -> np.ndarray:
        return np.frombuffer(self._disk.finish() if self._disk else self._waiting, self._type)


def stores(views: Sequence[View], count: int) -> list[MemoryStore | DiskStore]:
    """A store for each view, with room for `count` images."""
    size = sum(count * view.height * view.width * 3 for view in views)
    if size <= IN_MEMORY_BYTES:
        return [MemoryStore(view, count) for view in views]
    folder = _folder()
    if size > (free := shutil.disk_usage(folder).free):
        raise VbdError(
            f"The image cache needs {size / 1e9:.1f} GB, and {folder} has {free / 1e9:.1f} GB "
            "free. Set TMPDIR to a folder with room."
        )
    return [DiskStore((-1, view.height, view.width, 3), folder) for view in views]


def _folder() -> str:
    if "TMPDIR" not in os.environ and os.access(_LARGE_TEMPORARY_FOLDER, os.W_OK):
        return _LARGE_TEMPORARY_FOLDER
    return tempfile.gettempdir()


def _release(reference: "weakref.ref[mmap.mmap]") -> None:
    """Keep handing a map's pages back to the system's cache, for as long as the map lives.

    Every page that was ever read would otherwise count as this process's memory. Doing it from a
    thread lets the stages index the images like any array.
    """
    while (pages := reference()) is not None:
        pages.madvise(mmap.MADV_DONTNEED)
        del pages
        time.sleep(_RELEASE_SECONDS)
