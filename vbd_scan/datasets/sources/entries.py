"""What a walk yields: images to examine, places that cannot be read, and files that are skipped.

These are named tuples because millions are made and pickled.
"""

import os
import stat
import sys
from collections.abc import Iterable, Iterator
from typing import BinaryIO, NamedTuple, Protocol

from vbd_scan.datasets.annotations import Annotation
from vbd_scan.errors import ImageError
from vbd_scan.imaging.headers import MAX_FILE_BYTES, check_length

INSIDE = "!/"  # between an archive and its member
ONLY_IMAGE = "image"  # the name of the row of a store that is one image
# These end its path. Tables name it like an image file.
LONE_IMAGE = tuple(f"{suffix}{INSIDE}{ONLY_IMAGE}" for suffix in (".npy", ".json"))
# Without O_NONBLOCK, opening a FIFO that took a file's place would wait for ever.
_READ_FLAGS = os.O_RDONLY | getattr(os, "O_NONBLOCK", 0) | getattr(os, "O_BINARY", 0)


class Slice(NamedTuple):
    """Bytes stored as they are inside a larger file."""

    file: str
    offset: int
    size: int


class Packing(Protocol):
    """How to get some bytes out of a larger file, such as a zip's member. It must pickle."""

    @property
    def size(self) -> int: ...

    def blocks(self, file: BinaryIO) -> Iterator[bytes]: ...


class Packed(NamedTuple):
    file: str
    member: Packing


Content = str | bytes | Slice | Packed  # a str is a whole file on disk


class Source(NamedTuple):
    """One image, not yet read."""

    path: str  # as reached from the argument
    relative: str  # to the argument, with `/`; never absolute and never with `..`
    content: Content
    label: str | None = None
    containers: tuple[str, ...] = ()  # `relative` of each archive around it, outermost first
    also: tuple[str, ...] = ()  # other classes that it has or may have; a scan tries each
    split: str = ""  # where a store says so
    store: str = ""  # the name of the kind of store that it is a row of
    cleared: bytes = b""  # the SHA-256 of bytes that were found clean under this name and label
    annotation: Annotation | None = None  # for training

    @property
    def file(self) -> str | None:
        """Its path on disk, if it is a file of its own."""
        return self.content if isinstance(self.content, str) else None

    @property
    def is_row(self) -> bool:
        """Whether it is one of a store's images, which no table names."""
        return bool(self.store) and not self.path.endswith(LONE_IMAGE)

    @property
    def held(self) -> int:
        """The bytes that it carries in memory, having come from a stream."""
        return len(self.content) if isinstance(self.content, bytes) else 0

    def read(self) -> bytes:
        """Its bytes. Raises `ImageError`."""
        return read_content(self.content)

    def blocks(self) -> Iterator[bytes]:
        """Its bytes piece by piece, with no limit on their length."""
        content = self.content
        if isinstance(content, bytes):
            yield content
        elif isinstance(content, str):
            with open_regular(content) as file:
                yield from blocks_of(file, os.fstat(file.fileno()).st_size)
        else:
            with open_regular(content.file) as file:
                if isinstance(content, Packed):
                    yield from content.member.blocks(file)
                else:
                    file.seek(content.offset)
                    yield from blocks_of(file, content.size)


class Unreadable(NamedTuple):
    """An image, or a place that may hold images, that cannot be examined."""

    path: str
    reason: str


class Skipped(NamedTuple):
    """A file that is no image, or a second way to something that the walk reaches anyway."""

    path: str
    reason: str
    source: Source | None = None  # where its bytes can still be had
    kind: str = ""  # what it is instead, such as "text", if it is no image


Entry = Source | Unreadable | Skipped

NOT_AN_IMAGE = "not an image"
REACHED_TWICE = "reached twice"
SPECIAL = "link or device"
LINK_CYCLE = "link cycle"
ARCHIVE = "archive"  # with a spool, each container is skipped as this before what it holds
ARRAYS = "arrays"  # and then a store that has rows as this
BLOCK_BYTES = 1 << 20


def read_content(content: Content) -> bytes:
    try:
        if isinstance(content, str):
            return _read_at_once(content) or _read_file(content)
        if isinstance(content, bytes):
            return content
        check_length(content.size if isinstance(content, Slice) else content.member.size)
        return b"".join(Source("", "", content).blocks())
    except OSError as error:
        raise ImageError(cause(error)) from None


def with_labels(source: Source, labels: Iterable[str]) -> Source:
    """An image has a label only if it has exactly one. A scan tries each of several."""
    names = tuple(dict.fromkeys(labels))
    label, also = (names[0], ()) if len(names) == 1 else (None, names)
    return source._replace(label=label, also=also)


def cause(error: Exception) -> str:
    """An error as a verdict's reason, which does not repeat the path."""
    if isinstance(error, OSError) and error.strerror:
        return f"cannot be read: {error.strerror.lower()}"
    return str(error)


def safe_relative(name: str) -> str:
    """`name` as a path that stays below any folder that it is joined to."""
    parts = name.replace("\0", "_").replace(os.sep, "/").split("/")
    if os.name == "nt":
        parts = [part.replace(":", "_") for part in parts]
    return (
        "/".join("__" if part == ".." else part for part in parts if part not in ("", ".")) or "_"
    )


def blocks_of(file: BinaryIO, size: int) -> Iterator[bytes]:
    """The next `size` bytes of `file`."""
    while size > 0:
        block = file.read(min(size, BLOCK_BYTES))
        if not block:
            raise ImageError("truncated: the file ends early")
        size -= len(block)
        yield block


def open_regular(path: str) -> BinaryIO:
    """Open a file for reading, refusing FIFOs and devices."""
    return open(_open(path)[0], "rb")


def _open(path: str) -> tuple[int, int]:
    descriptor = os.open(path, _READ_FLAGS)
    status = os.fstat(descriptor)
    if not stat.S_ISREG(status.st_mode):
        os.close(descriptor)
        raise ImageError("not a regular file")
    return descriptor, status.st_size


def _read_at_once(path: str) -> bytes | None:
    """A file, if all goes well. Without a `stat`, a scan of 32×32 images is 1.5% quicker."""
    if sys.platform == "win32":
        return None
    descriptor = os.open(path, _READ_FLAGS)
    try:
        size = os.lseek(descriptor, 0, os.SEEK_END)
        data = os.pread(descriptor, size, 0) if size <= MAX_FILE_BYTES else b""
        return data if len(data) == size else None
    except OSError:
        return None
    finally:
        os.close(descriptor)


def _read_file(path: str) -> bytes:
    descriptor, size = _open(path)
    try:
        check_length(size)
        data = os.read(descriptor, size)
        while len(data) < size and (more := os.read(descriptor, size - len(data))):
            data += more
        return data
    finally:
        os.close(descriptor)
