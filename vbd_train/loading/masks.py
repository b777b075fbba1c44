"""Masks as small maps of class numbers, whether their files hold numbers, a palette or colours."""

from collections import Counter
from collections.abc import Sequence
from contextlib import closing

import cv2
import numpy as np

from vbd_scan.datasets.sources import Source, Unreadable
from vbd_scan.imaging.decode import Decoded
from vbd_scan.progress import Progress
from vbd_scan.workers.ordered import Workers
from vbd_train.dataset import NO_CLASS, Masks
from vbd_train.loading.reading import read_all

SIDE = 96  # a car that covers a 200th of a frame keeps 46 cells
_GREY, _PLACES = 0x010101, np.array([1 << 16, 1 << 8, 1])
_DEEP = 1 << 24  # added to a value of over 8 bits, to keep it apart from colours
_MOST_VALUES = 128  # in one map; more are a depth, or shades that a resize has blended
_FRINGE, _CRISP = 48, 0.9  # a blurred mask has this share of its values so near to black or white

_Small = tuple[np.ndarray, np.ndarray]  # its values, and the place in those of each cell's


def masks_of(
    files: Sequence[Source | None], workers: Workers, progress: Progress
) -> tuple[Masks | None, dict[int, str]]:
    """`files` has each row's mask. Also gives, by row, why one cannot be read."""
    given = {row: file for row, file in enumerate(files) if file}
    if not given:
        return None, {}
    maps, faults = np.full((len(files), SIDE, SIDE), NO_CLASS, np.uint8), {}
    values: dict[int, list[int]] = {}
    with closing(read_all(list(given.values()), _small, workers)) as results:
        for done, (row, result) in enumerate(zip(given, results, strict=True), 1):
            if isinstance(result, Unreadable):
                faults[row] = f"{result.path}: {result.reason}"
            elif result:
                values[row], maps[row] = result[0].tolist(), result[1]
            progress("Reading masks", done, len(given))
    counts = Counter(value for some in values.values() for value in some)
    classes = sorted(value for value, _ in counts.most_common(NO_CLASS))
    number = {value: at for at, value in enumerate(classes)}
    for row, some in values.items():
        maps[row] = np.array([number.get(value, NO_CLASS) for value in some], np.uint8)[maps[row]]
    known = np.isin(np.arange(len(files)), list(values))
    return (Masks(tuple(map(_name, classes)), maps, known) if len(classes) > 1 else None), faults


def values_in(decoded: Decoded, side: int | None = None) -> np.ndarray:
    """(H, W), or sampled at (side, side): a number for each colour or stored value."""
    pixels = np.atleast_3d(decoded.image if decoded.samples is None else decoded.samples)
    if side:
        middles = (np.arange(side) + 0.5) / side
        down, across = ((middles * length).astype(int) for length in pixels.shape[:2])
        pixels = pixels[down[:, None], across]
    cells = pixels.astype(np.int64)
    if decoded.samples is not None:
        return cells[..., 0] + _DEEP
    exact = cells @ _PLACES
    blurred = decoded.jpeg_quality or len(np.unique(exact)) > _MOST_VALUES
    if blurred and (np.minimum(cells, 255 - cells) < _FRINGE).mean() >= _CRISP:
        return 255 * (cells > 127) @ _PLACES
    return exact


def value_of(name: str, deep: bool) -> int:
    """Of a class, in a file that is `deep` if it has over 8 bits."""
    if name.startswith("#"):
        return int(name[1:], 16)
    return int(name) + _DEEP if deep else int(name) * _GREY


def as_png(values: np.ndarray) -> bytes:
    if values.min() >= _DEEP:
        pixels: np.ndarray = (values - _DEEP).astype(np.uint16)
    elif (values % _GREY).any():
        pixels = (values[..., None] // _PLACES[::-1] % 256).astype(np.uint8)
    else:
        pixels = (values // _GREY).astype(np.uint8)
    return cv2.imencode(".png", pixels)[1].tobytes()


def _small(row: int, decoded: Decoded, data: bytes) -> _Small | None:
    """None for a map of something other than classes."""
    values, places = np.unique(values_in(decoded, SIDE), return_inverse=True)
    if len(values) > _MOST_VALUES:
        return None
    return values, places.reshape(SIDE, SIDE).astype(np.uint8)


def _name(value: int) -> str:
    if value >= _DEEP:
        return str(value - _DEEP)
    return f"#{value:06x}" if value % _GREY else str(value // _GREY)
