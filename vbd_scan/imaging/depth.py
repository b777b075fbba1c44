"""From samples of any depth to 8 bits.

A 16-bit file seldom says how many of its bits are used, and an array of floats never says what
white is. So the value that stands for white, the peak, is inferred from the samples.
"""

from collections.abc import Sequence

import numpy as np

from vbd_scan.errors import ImageError
from vbd_scan.imaging.views import Image

PEAKS = (1, *((1 << bits) - 1 for bits in (8, 10, 12, 14, 16)))
# Hot pixels, burnt-in text or a trigger may lie above the peak that a trainer divides by.
OVERSHOOT_SHARE = 0.25  # of the samples that are not black
# Resampling and noise carry floats past both ends. Normalised ones lie much further under 0.
STRAY_SHARE = 0.2  # of the brightest value under 0, or of 1 over it
_NORMALISED_UP_TO = 16  # standard deviations
# A dataset's peak holds this share of its images whole. The rest may be poisoned ones.
DATASET_SHARE = 0.8
# Of neighbours that differ, the share that do so by half the range. Noise has a quarter.
PICTURE_JUMPS = 0.03


def to_rgb(samples: np.ndarray, peak: float = 255) -> Image:
    """(H, W) or (H, W, 1 to 4) samples to RGB uint8, without alpha. `peak` and more is white."""
    samples = _colours(samples)
    if peak > 0xFF and peak in PEAKS:
        shift = int(peak).bit_length() - 8  # as libpng and OpenCV do for 16 bits
        samples = (samples.clip(0, np.int32(peak)).astype(np.uint16) >> shift).astype(np.uint8)
    elif samples.dtype != np.uint8 or peak != 255:
        samples = np.rint(samples.astype(np.float32) * (255 / peak)).clip(0, 255).astype(np.uint8)
    return samples if samples.shape[2] == 3 else samples.repeat(3, axis=2)


def peak_of(low: float, high: float) -> int:
    """The lowest peak that holds these values."""
    for peak in PEAKS:
        if low >= 0 and high <= peak:
            return peak
    raise ImageError(f"values from {low:g} to {high:g} are not pixels; store them as 0 to 255")


def own_peak(samples: np.ndarray) -> int:
    """The peak of an image that is seen alone."""
    if samples.dtype == np.uint8:
        return 0xFF
    colours = _colours(samples)
    low, high = float(colours.min()), float(colours.max())
    if samples.dtype.kind == "f" and low >= -STRAY_SHARE * high:
        if high <= 1 + STRAY_SHARE:
            return 1
        if high >= _NORMALISED_UP_TO:
            low, high = 0, min(high, 0xFF) if high <= 0xFF * (1 + STRAY_SHARE) else high
    peak = peak_of(low, high)
    return max(peak, 0xFF) if _is_sixteen_bits(samples) else peak


def likely_peaks(samples: np.ndarray) -> list[int]:
    """Each peak that the image's dataset may have, in rising order. `own_peak` is among them."""
    if samples.dtype == np.uint8:
        return [0xFF]
    colours, own, sixteen_bits = _colours(samples), own_peak(samples), _is_sixteen_bits(samples)
    lowest = 0xFF if sixteen_bits else 1
    highest = 0xFFFF if sixteen_bits or own > 0xFF else own  # it may be a dark one of its set
    spare = OVERSHOOT_SHARE * np.count_nonzero(colours)
    return [
        peak
        for peak in PEAKS
        if lowest <= peak <= highest and (peak >= own or np.count_nonzero(colours > peak) <= spare)
    ]


def wrapped(samples: np.ndarray) -> list[Image]:
    """What a bare cast to 8 bits leaves of deeper whole numbers, if that is a picture.

    The low bytes of an honest deep image are noise or stripes, which detectors have never seen.
    """
    if samples.dtype.kind not in "iu" or samples.max() <= 0xFF:
        return []
    low = to_rgb(samples.astype(np.uint8))
    steps = np.abs(np.diff(low.astype(np.int16), axis=1))
    return [low] if np.count_nonzero(steps > 0x7F) < PICTURE_JUMPS * np.count_nonzero(steps) else []


def dataset_peak(own_peaks: Sequence[int]) -> int:
    """One peak for a dataset, so that a dark image is not brightened beside the others."""
    return sorted(own_peaks)[int(DATASET_SHARE * (len(own_peaks) - 1))] if own_peaks else 0xFF


def in_dataset(samples: np.ndarray, peak: int) -> Image:
    """The image at its dataset's `peak`, or at the nearest that a scan would also try."""
    likely = likely_peaks(samples)
    return to_rgb(samples, next((own for own in likely if own >= peak), likely[-1]))


def _colours(samples: np.ndarray) -> np.ndarray:
    if samples.ndim == 2:
        return samples[:, :, None]
    return samples[:, :, : 3 if samples.shape[2] >= 3 else 1]


def _is_sixteen_bits(samples: np.ndarray) -> bool:
    return samples.dtype.kind == "u" and samples.itemsize == 2
