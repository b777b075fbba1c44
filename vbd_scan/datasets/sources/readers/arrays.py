"""Images and labels in a NumPy `.npz` file, read a row at a time and never unpickled."""

import math
import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from tokenize import TokenError
from typing import IO

import numpy as np

from vbd_scan.datasets.sources.readers import Container, Row
from vbd_scan.errors import ImageError
from vbd_scan.imaging.depth import peak_of, to_rgb
from vbd_scan.imaging.headers import check_length, check_size

_IMAGE_WORDS = frozenset({"x", "image", "images", "img", "imgs", "data", "pixels", "inputs"})
_LABEL_WORDS = frozenset({"y", "label", "labels", "target", "targets", "class", "category"})
_CLASS_NAMES = ("classes", "class_names", "classnames", "label_names", "target_names")
_CHANNELS = (1, 3, 4)
_MIN_SIDE = 5  # an array with a shorter side holds boxes or points; also tells NCHW from NHWC


@dataclass(frozen=True)
class Stored:
    """One array of an open `.npz`."""

    archive: zipfile.ZipFile
    key: str
    shape: tuple[int, ...]
    fortran: bool
    dtype: np.dtype

    @property
    def words(self) -> frozenset[str]:
        return frozenset(re.split(r"[\W_]+", self.key.lower()))

    def whole(self) -> np.ndarray:
        with self._open() as file:
            return self._take(file, self.shape)

    def rows(self) -> Iterator[np.ndarray]:
        if self.fortran:  # rows are not contiguous
            yield from self.whole()
            return
        with self._open() as file:
            for _ in range(self.shape[0]):
                yield self._take(file, self.shape[1:])

    def _open(self) -> IO[bytes]:
        if self.dtype.hasobject:
            raise ImageError(
                f"array '{self.key}' is pickled, which is never loaded; "
                "save it as numbers or fixed-width strings"
            )
        file = self.archive.open(self.key + ".npy")
        _header(file)
        return file

    def _take(self, file: IO[bytes], shape: tuple[int, ...]) -> np.ndarray:
        size = math.prod(shape) * self.dtype.itemsize
        check_length(size)
        data = file.read(size)
        if len(data) < size:
            raise ImageError(f"array '{self.key}' is truncated")
        return np.ndarray(shape, self.dtype, data, order="F" if self.fortran else "C")


@dataclass(frozen=True)
class Stack:
    """An array of images, with its labels where the file has them."""

    images: Stored
    labels: Stored | None
    class_names: Stored | None

    def encoded(self) -> Iterator[bytes]:
        """Each image as a PPM file, so that it goes through the one decoder like any other."""
        if len(self.images.shape) == 3 and self.images.shape[0] == 3 and self.labels is None:
            raise ImageError(
                f"array '{self.images.key}' may be one colour image or three grey ones; "
                "save it as (N, H, W, C)"
            )
        peak = self._peak()
        for row in self.images.rows():
            if row.ndim == 3 and row.shape[2] not in _CHANNELS:
                row = row.transpose(1, 2, 0)
            check_size(row.shape[1], row.shape[0])
            yield b"P6 %d %d 255\n" % (row.shape[1], row.shape[0]) + to_rgb(row, peak).tobytes()

    def label_names(self) -> list[str] | None:
        if self.labels is None:
            return None
        values = self.labels.whole()
        if values.ndim == 2:
            values = values[:, 0] if values.shape[1] == 1 else values.argmax(axis=1)
        names = self.names_by_number()
        return [names.get(text, text) for text in map(label_text, values.tolist())]

    def names_by_number(self) -> dict[str, str]:
        names = self.class_names.whole().tolist() if self.class_names else []
        return {str(number): label_text(name) for number, name in enumerate(names)}

    def _peak(self) -> int:
        if self.images.dtype == np.uint8:
            return 255
        low, high = np.float64(0), np.float64(0)
        for row in self.images.rows():
            low, high = np.minimum(low, row.min()), np.maximum(high, row.max())
        try:
            return peak_of(float(low), float(high))
        except ImageError as error:
            raise ImageError(f"array '{self.images.key}': {error}") from None


def read(container: Container) -> Iterator[Row]:
    with zipfile.ZipFile(container.file) as npz:
        for stack in stacks(stored_arrays(npz)):
            container.spend(npz.getinfo(stack.images.key + ".npy").file_size)
            labels = stack.label_names()
            for row, data in enumerate(stack.encoded()):
                label = (labels[row],) if labels and labels[row] else ()
                yield Row(f"{stack.images.key}/{row}", data, label)


def label_text(value: object) -> str:
    """A label as a class name: 3, 3.0 and b"3" are all "3". Empty where there is none."""
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    if isinstance(value, float):
        return "" if math.isnan(value) else str(int(value) if value.is_integer() else value)
    return "" if value is None else str(value).strip()


def stored_arrays(archive: zipfile.ZipFile) -> list[Stored]:
    arrays = []
    for member in archive.infolist():
        if not member.filename.endswith(".npy"):
            raise ImageError(f"damaged .npz: it holds {member.filename}, which is no array")
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ImageError("damaged .npz: NumPy does not compress in this way")
        with archive.open(member) as file:
            arrays.append(Stored(archive, member.filename.removesuffix(".npy"), *_header(file)))
    return arrays


def stacks(arrays: list[Stored]) -> list[Stack]:
    """The arrays that hold images, each paired with its labels."""
    names = next((a for a in arrays if a.key.lower() in _CLASS_NAMES and _is_text(a)), None)
    found = []
    for images in filter(_holds_images, arrays):
        fitting = [
            array
            for array in arrays
            if len(array.shape) in (1, 2)
            and array.shape[0] == images.shape[0]
            and array not in (images, names)
        ]
        named = [array for array in fitting if array.words & _LABEL_WORDS]
        # x_train goes with y_train, and images with labels rather than with coarse_labels.
        twins = [a for a in named if a.words - _LABEL_WORDS == images.words - _IMAGE_WORDS]
        choice = twins or named or [array for array in fitting if len(array.shape) == 1]
        found.append(Stack(images, choice[0] if len(choice) == 1 else None, names))
    return found


def _is_text(array: Stored) -> bool:
    return len(array.shape) == 1 and array.dtype.kind in "US"


def _holds_images(array: Stored) -> bool:
    named, shape = bool(array.words & _IMAGE_WORDS) or array.key == "arr_0", array.shape
    if array.dtype.hasobject:
        return named and bool(shape)  # so that it is refused, not overlooked
    if array.dtype.kind not in "buif" or array.words & {"mask", "masks"}:
        return False
    if len(shape) == 4:
        last = shape[3] in _CHANNELS and min(shape[1:3]) > 0
        return last or (shape[1] in _CHANNELS and min(shape[2:]) >= _MIN_SIDE)
    return len(shape) == 3 and min(shape[1:]) >= _MIN_SIDE and (named or array.dtype == np.uint8)


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    try:
        if np.lib.format.read_magic(file) == (1, 0):
            header = np.lib.format.read_array_header_1_0(file)
        else:
            header = np.lib.format.read_array_header_2_0(file)
    except (ValueError, TypeError, SyntaxError, TokenError):
        raise ImageError("damaged .npz: an array's header is broken") from None
    if min(header[0], default=0) < 0 or not header[2].itemsize:
        raise ImageError("damaged .npz: an array's header is broken")
    return header
