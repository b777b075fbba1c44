"""Rows of an array as image files, so that they go through the one decoder like any other."""

import io
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from vbd_scan.datasets.sources.readers.stores.arrays import Array
from vbd_scan.datasets.sources.readers.stores.likeness import (
    as_numbers,
    difference,
    flat_shapes,
    sample_of,
)
from vbd_scan.errors import ImageError
from vbd_scan.imaging.depth import dataset_peak, in_dataset, likely_peaks, own_peak, to_rgb
from vbd_scan.imaging.headers import SNIFF_BYTES, check_length, check_size, image_format

CHANNELS = (1, 3, 4)
_PEAK_ROWS = 256  # the first rows, which tell what value is white
# A folding that is rougher than the best by less than this is scored as well. The wrong one of
# CIFAR-10's two is about twice as rough.
_CLOSE = 1.3
_SHAPE_UNCLEAR = "its rows are no square images, and their shape is not known; save (N, H, W, C)"

Encoded = bytes | ImageError
_Folding = tuple[int, int, int, bool]  # channels, height, width, and whether planes come whole


def rows_as_files(array: Array, flat: bool, known: list[tuple[int, ...]]) -> Iterator[Encoded]:
    """Raises `ImageError` if the array as a whole is no images. `known` are its file's shapes."""
    if not array.is_numeric:
        for run in array.runs():
            yield from (_tried(cell_as_file, cell) for cell in run.tolist())
        return
    peak = _peak(array)
    for number, run in enumerate(array.runs()):
        ways = _folded(run, array.key, known, number == 0) if flat else [_channels_last(run)]
        check_size(ways[0].shape[2], ways[0].shape[1])
        for row in zip(*ways, strict=True):
            if run.dtype == np.uint8:
                yield as_file([to_rgb(way) for way in row])
            else:
                yield _tried(lambda ways: as_file([in_dataset(way, peak) for way in ways]), row)


def cell_as_file(cell: Any, either_order: bool = False) -> bytes:
    """One image that stands alone: a file's bytes, or pixels. `either_order` adds BGR to RGB."""
    if cell is None:
        raise ImageError("null image")
    if data := file_in(cell):
        check_length(len(data))
        return data
    if isinstance(cell, bytes):
        return cell  # for the decoder to say what is wrong with it
    samples = as_numbers(cell)
    if samples is None or not samples.size or not 1 <= samples.ndim <= 3:
        raise ImageError("not an image in any format that is read")
    run = samples[None]
    ways = _folded(run, "", [], True) if samples.ndim == 1 else [_channels_last(run)]
    images = [way[0] for way in ways]
    if either_order and images[0].shape[2] > 1:
        images.append(images[0][:, :, 2::-1])
    check_size(images[0].shape[1], images[0].shape[0])
    own = own_peak(samples if samples.ndim == 2 else images[0])
    peaks = dict.fromkeys([own, *likely_peaks(images[0])])
    return as_file([to_rgb(image, peak) for peak in peaks for image in images])


def file_in(cell: Any) -> bytes | None:
    """The image file that a cell holds, as bytes or as an array of them."""
    if isinstance(cell, np.ndarray) and cell.ndim == 1 and cell.dtype == np.uint8:
        starts = image_format(cell[:SNIFF_BYTES].tobytes())
        return cell.tobytes() if starts in ("PNG", "JPEG", "WEBP", "GIF", "BMP", "TIFF") else None
    return cell if isinstance(cell, bytes) and image_format(cell) else None


def is_folded(run: np.ndarray) -> bool:
    """Whether flat rows repeat themselves as a square image's lines do."""
    rows = sample_of(run)
    lags = {side * step for c, side, _ in flat_shapes(run[0].size) for step in (1, c)}
    return any(difference(rows, lag) * _CLOSE < difference(rows, lag // 2) for lag in lags)


def _tried(convert: Any, value: Any) -> Encoded:
    try:
        return bytes(convert(value))
    except ImageError as error:
        return error


def _channels_last(run: np.ndarray) -> np.ndarray:
    if run.ndim == 3:
        return run[..., None]
    if run.shape[3] not in CHANNELS and run.shape[1] not in CHANNELS:
        raise ImageError(f"images of shape {run.shape[1:]} are not read; save 1, 3 or 4 channels")
    return run if run.shape[3] in CHANNELS else run.transpose(0, 2, 3, 1)


def _peak(array: Array) -> int:
    """The value that stands for white. It is most rows', so that one row cannot darken the rest."""
    if array.dtype == np.uint8:
        return 0xFF
    peaks, faults = [], []
    for run in array.runs():
        for row in run[:_PEAK_ROWS]:
            try:
                peaks.append(own_peak(row.reshape(1, -1)))
            except ImageError as error:
                faults.append(error)
        if len(peaks) + len(faults) >= _PEAK_ROWS:
            break
    if len(faults) > len(peaks):
        raise faults[0]
    return dataset_peak(peaks)


def _folded(
    run: np.ndarray, key: str, known: list[tuple[int, ...]], check: bool
) -> list[np.ndarray]:
    """Flat rows as (N, H, W, C) in the smoothest way, then in any that is nearly as smooth.

    CIFAR's rows hold one colour after another, and a flattened array's one pixel after another.
    """
    sample = sample_of(run)
    shapes = [s for s in known if np.prod(s) == run[0].size] or flat_shapes(run[0].size)
    if not shapes:
        raise ImageError(_SHAPE_UNCLEAR)
    as_cifar = key.rpartition("/")[2] == "data"
    foldings: list[_Folding] = [
        (channels, height, width, planar)
        for channels, height, width in dict.fromkeys(shapes)
        for planar in ((as_cifar, not as_cifar) if channels > 1 else (True,))
    ]
    steps = {folding: _steps(sample, folding) for folding in foldings}
    least = min(across + down for across, down, _ in steps.values())
    close = [folding for folding in foldings if sum(steps[folding][:2]) <= _CLOSE * least]
    across, down, far = steps[close[0] if close else foldings[0]]
    if check and down > 0.9 * far and 2 * across < down:  # lines that do not lie on each other
        raise ImageError(_SHAPE_UNCLEAR)
    return [_fold(run, folding) for folding in close or foldings]


def _steps(sample: np.ndarray, folding: _Folding) -> tuple[float, float, float]:
    """The mean difference to the next pixel, to the one below, and to a distant one."""
    channels, _, width, planar = folding
    pixel = 1 if planar else channels
    across, down, far = (difference(sample, pixel * lag) for lag in (1, width, width * 7 // 2))
    return across, down, far


def _fold(run: np.ndarray, folding: _Folding) -> np.ndarray:
    channels, height, width, planar = folding
    if planar:
        return run.reshape(-1, channels, height, width).transpose(0, 2, 3, 1)
    return run.reshape(-1, height, width, channels)


def as_file(readings: Iterable[np.ndarray]) -> bytes:
    """A PPM. Several readings are a TIFF's pages: training takes the first, and a scan all."""
    first, *others = readings
    others = [other for other in others if not np.array_equal(other, first)]
    if not others:
        return b"P6 %d %d 255\n" % (first.shape[1], first.shape[0]) + first.tobytes()
    import PIL.Image

    pages, file = [PIL.Image.fromarray(image) for image in (first, *others)], io.BytesIO()
    pages[0].save(file, "TIFF", save_all=True, append_images=pages[1:])
    return file.getvalue()
