"""What an array is, by its name, shape and first values: images, something else, or unclear."""

from enum import Enum, auto

import numpy as np

from vbd_scan.datasets.sources.readers.stores import names
from vbd_scan.datasets.sources.readers.stores.arrays import Array
from vbd_scan.datasets.sources.readers.stores.likeness import (
    MIN_SIDE,
    difference,
    flat_shapes,
    is_bright,
    is_smooth,
    may_hold_image,
    sample_of,
)
from vbd_scan.datasets.sources.readers.stores.pixels import CHANNELS, file_in, is_folded
from vbd_scan.datasets.sources.spelt import MIN_NUMBERS, WAY_OUT
from vbd_scan.errors import ImageError

_MIN_STACK_SIDE = 5  # a shorter side holds boxes or points; it also tells NCHW from NHWC
_MAX_MASK_VALUES = 64  # different ones, in a sample of masks or labels; photographs have 200
_MAX_ASPECT = 4  # of one image. An array that is longer holds a row for each of many
_MAX_GRAIN = 3  # times rougher downwards than across, in one image. CIFAR-10's flat rows are 5


class Role(Enum):
    STACK = auto()  # an image in each row
    FLAT = auto()  # the same, flattened
    SINGLE = auto()  # one image
    OTHER = auto()


def is_plain_stack(array: Array) -> bool:
    """Whether its shape alone says that it holds an image in each row."""
    shape = array.shape
    if len(shape) != 4 or not array.is_numeric or not array.size:
        return False
    last = shape[3] in CHANNELS and shape[1:3] != (1, 1)
    return last or (shape[1] in CHANNELS and min(shape[2:]) >= _MIN_STACK_SIDE)


def role_of(array: Array, name: str, labelled: bool, beside_images: bool) -> Role:
    """Raises `ImageError` if it may hold images that cannot be read.

    `labelled` and `beside_images` say whether labels, or images, have as many rows as it has.
    """
    words = names.words_of(name)
    named = bool(words & names.IMAGES) or array.key == "arr_0"
    if array.fault:
        raise ImageError(array.fault)
    if not array.size:
        return Role.OTHER
    if not array.is_numeric:
        return _of_cells(array, name)
    if len(array.shape) < 2:
        return _of_line(array, words, beside_images)
    if (words & names.STATISTICS and _fits_one_image(array.shape)) or _is_annotation(array, words):
        return Role.OTHER
    if words & names.LATENTS and _are_latents(array):
        return Role.OTHER
    if is_plain_stack(array):
        return Role.STACK
    if sum(side >= _MIN_STACK_SIDE for side in array.shape) < 2 and not _flat(array):
        return (
            _of_line(array, words, True) if array.size > array.count * MIN_NUMBERS else Role.OTHER
        )
    return _by_shape(array, labelled, beside_images) if _is_pictorial(array, named) else Role.OTHER


def _is_pictorial(array: Array, named: bool) -> bool:
    """Whether numbers in a shape that could be images' are not embeddings, flags or the like."""
    if len(array.shape) > 2 and (named or array.dtype == np.uint8):
        return True
    rows = sample_of(array.head())
    if (is_bright(rows) and array.size >= MIN_NUMBERS) or is_smooth(rows):
        return True
    if len(array.shape) > 2:
        return not rows.any()
    dim_bytes = array.dtype == np.uint8 and rows.max() > 1
    return _flat(array) and bool((named and rows.min() >= 0) or dim_bytes or not rows.any())


def _by_shape(array: Array, labelled: bool, beside_images: bool) -> Role:
    shape = array.shape
    if len(shape) == 3 and min(shape[1:]) >= _MIN_STACK_SIDE:
        if shape[0] == 3 and not labelled:
            raise ImageError("may be one colour image or three grey ones; save it as (N, H, W, C)")
        if shape[0] != shape[1] or shape[1] == shape[2] or labelled or beside_images:
            return Role.STACK
    elif len(shape) == 2 or (len(shape) == 3 and shape[2] in CHANNELS):
        # Labels or images may have as many rows as one image has lines, by chance.
        colour = len(shape) == 3 and array.dtype == np.uint8 and not flat_shapes(shape[1])
        alone = not (labelled or beside_images) or shape[0] == shape[1] or colour
        if alone and _is_one_image(array):
            return Role.SINGLE
        if _flat(array) and (len(shape) == 2 or flat_shapes(shape[1])):
            return Role.FLAT
        if array.size < array.count * MIN_NUMBERS or (beside_images and len(shape) == 3):
            return Role.OTHER  # boxes or points
    elif len(shape) == 3 and shape[1] in CHANNELS and flat_shapes(shape[2]):
        return Role.FLAT
    elif sum(side >= MIN_SIDE for side in shape[beside_images:]) < 2:
        return Role.OTHER
    raise ImageError(f"may hold images, in the shape {shape}; save it as (N, H, W, C)")


def _flat(array: Array) -> bool:
    return bool(flat_shapes(array.size // array.count))


def _fits_one_image(shape: tuple[int, ...]) -> bool:
    if len(shape) == 2:
        return shape[0] in (1, shape[1])
    return len(shape) == 3 and (shape[0] in CHANNELS or shape[2] in CHANNELS)


def _is_annotation(array: Array, words: frozenset[str]) -> bool:
    """Masks or maps of labels. The colour target of an image-to-image set is an image."""
    shape = array.shape
    colour = len(shape) > 2 and (shape[-1] == 3 or (len(shape) == 4 and shape[1] == 3))
    if colour or not words & names.MAPS or (words & names.PICTURES and not words & names.MASKS):
        return False
    return len(np.unique(sample_of(array.head()))) <= _MAX_MASK_VALUES


def _are_latents(array: Array) -> bool:
    """An autoencoder's codes are smooth like pictures, but signed and in four planes or more."""
    planes = len(array.shape) > 2 and array.shape[-3] >= 4 and array.shape[-1] not in CHANNELS
    return planes and array.dtype.kind == "f" and bool(sample_of(array.head()).min() < 0)


def _is_one_image(array: Array) -> bool:
    """For (H, W) and (H, W, C), which may as well be H flat rows."""
    short, long = sorted(array.shape[:2])
    if short < MIN_SIDE or long > _MAX_ASPECT * short:
        banner = len(array.shape) == 3 and not flat_shapes(array.shape[1])
        return short >= MIN_SIDE and banner
    line = array.size // array.count
    if _flat(array) and (len(array.shape) == 2 or flat_shapes(array.shape[1])):
        return not is_folded(array.head())
    if len(array.shape) == 3 or line < MIN_NUMBERS:
        return True
    values = sample_of(array.head().reshape(1, -1))
    return difference(values, line) <= _MAX_GRAIN * difference(values, 1)


def _of_line(array: Array, words: frozenset[str], beside_images: bool) -> Role:
    """Numbers in one dimension are labels or the like, unless they are a file or raw pixels."""
    if array.size < MIN_NUMBERS and array.dtype != np.uint8:
        return Role.OTHER
    head = array.head()
    if file_in(head):
        return Role.SINGLE
    if words & (names.LABELS | names.BOOKKEEPING) or (beside_images and len(array.shape) == 1):
        return Role.OTHER
    if may_hold_image(head[0] if head.ndim > 1 else head):
        raise ImageError(f"may hold images, in the shape {array.shape}; save it as (N, H, W, C)")
    return Role.OTHER


def _of_cells(array: Array, name: str) -> Role:
    """Text, bytes, records or objects. All are looked at, since each is a thing of its own."""
    hidden = False
    for run in array.runs():
        cells = run.ravel().tolist()
        if len(array.shape) < 2 and not array.dtype.names and any(map(_is_image, cells)):
            return Role.STACK if array.shape else Role.SINGLE
        texts = [cell for cell in cells if isinstance(cell, str)]
        rest = (cell for cell in cells if not isinstance(cell, str))
        hidden = hidden or may_hold_image("\0".join(texts))
        hidden = hidden or any(may_hold_image(cell, name) for cell in rest)
    if hidden:
        raise ImageError(f"may hold images, in a form that is not read; {WAY_OUT}")
    return Role.OTHER


def _is_image(cell: object) -> bool:
    if isinstance(cell, np.ndarray) and cell.ndim in (2, 3) and cell.dtype.kind in "buif":
        shaped = sum(side >= MIN_SIDE for side in cell.shape) >= 2
        return shaped and (cell.dtype == np.uint8 or may_hold_image(cell))
    return bool(file_in(cell))
