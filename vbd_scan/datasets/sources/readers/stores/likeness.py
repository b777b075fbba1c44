"""Whether values are like a picture's, where a store does not say what they are."""

import math
import re
from collections import Counter
from typing import Any

import numpy as np

from vbd_scan.datasets.sources.spelt import MIN_BRIGHTEST, MIN_NUMBERS, check_text
from vbd_scan.errors import ImageError
from vbd_scan.imaging.headers import image_format

MIN_SIDE = 8  # of an image that only its values speak for; training takes none smaller
_SAMPLE_VALUES = 1 << 16
_SAMPLE_ROW_VALUES = 1 << 20  # from the start of a row that is longer
# Neighbours differ by less than this share of what distant values do. In CIFAR-10 and MNIST it is
# about 0.3, and in embeddings, one-hot rows and noise 1.
_SMOOTH = 0.6
_OUTLINES = frozenset({"segmentation", "segmentations", "points", "polygon", "polygons", "counts"})
_SOUND = re.compile(rb"RIFF....WAVE|fLaC|ID3[\2-\4]|OggS\0|....ftypM4A|\xff[\xf3\xfb]", re.DOTALL)


def flat_shapes(length: int) -> list[tuple[int, int, int]]:
    """Each (channels, side, side) of a square image that has so many values."""
    sides = ((channels, math.isqrt(length // channels)) for channels in (1, 3, 4))
    return [(c, side, side) for c, side in sides if c * side * side == length and side >= MIN_SIDE]


def sample_of(run: np.ndarray) -> np.ndarray:
    """Some rows from all over a run, each flattened, as floats."""
    rows = run[:: max(1, run.size // _SAMPLE_VALUES)]
    rows = rows.reshape(len(rows), -1)[:, :_SAMPLE_ROW_VALUES]
    with np.errstate(all="ignore"):
        return np.nan_to_num(rows.astype(np.float32), False, 0, 0, 0)


def difference(rows: np.ndarray, lag: int) -> float:
    """The mean difference between values that lie `lag` apart in a row."""
    with np.errstate(all="ignore"):
        return float(np.abs(rows[:, lag:] - rows[:, :-lag]).mean()) if lag < rows.shape[1] else 0.0


def is_smooth(rows: np.ndarray) -> bool:
    far = difference(rows, rows.shape[1] * 2 // 7 + 1)
    return min(difference(rows, lag) for lag in (1, 3, 4)) < _SMOOTH * far


def is_bright(rows: np.ndarray) -> bool:
    """Whether these are bytes, over more of their range than labels or counts tend to use."""
    return bool(rows.min() >= 0 and MIN_BRIGHTEST <= rows.max() <= 255 and not (rows % 1).any())


def may_hold_image(value: Any, name: str = "") -> bool:
    """For a value of any nesting that is not read as an image. `name` is its key or column."""
    if isinstance(value, str):
        return _spells_image(value.encode(errors="replace"))
    if isinstance(value, bytes):
        if image_format(value) or _spells_image(value):
            return True
        return len(value) >= MIN_NUMBERS and not _SOUND.match(value) and not _is_text(value)
    if isinstance(value, dict):
        return any(may_hold_image(inner, str(key)) for key, inner in value.items())
    if not isinstance(value, list | tuple | np.ndarray):
        return False
    if (numbers := as_numbers(value)) is None:
        cells = value.ravel().tolist() if isinstance(value, np.ndarray) else value
        return any(may_hold_image(inner, name) for inner in cells)
    return name.rpartition(".")[2] not in _OUTLINES and _are_pixels(numbers)


def as_numbers(value: Any) -> np.ndarray | None:
    """Nested lists as one array, if they are even and hold only numbers."""
    first = value
    while isinstance(first, list | tuple) and first:
        first = first[0]
    try:
        numbers = np.asarray(value if isinstance(first, int | float | np.ndarray) else None)
    except (ValueError, OverflowError):
        return None
    return numbers if numbers.dtype.kind in "buif" else None


def _are_pixels(numbers: np.ndarray) -> bool:
    if numbers.size < MIN_NUMBERS:
        return False
    rows = sample_of(numbers.reshape(1, -1))
    if is_bright(rows):
        return True
    planar = sum(side >= MIN_SIDE for side in numbers.shape) >= 2
    if planar or flat_shapes(numbers.size):
        return is_smooth(rows) and len(np.unique(rows)) > 2  # not a mask
    return False


def _spells_image(text: bytes) -> bool:
    try:
        check_text(text, "", Counter())
    except ImageError:
        return True
    return False


def _is_text(data: bytes) -> bool:
    try:
        return "".join(data.decode().split()).isprintable() and b" " in data
    except UnicodeError:
        return False
