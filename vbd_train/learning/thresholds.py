"""Thresholds for a detector, from the scores of the dataset's own images."""

import numpy as np

from vbd_scan.bundle.manifest import Threshold

TAIL_SCORES = 12  # the highest scores, from which a rarer level is extrapolated
IN_CLASS = 0.25  # false alarms that are expected in all of a trigger's own class
LEVELS = np.arange(0, 30, 0.25)  # tried above the lowest any-class threshold that is allowed


def common_level(highest: np.ndarray, rate: float) -> float:
    """The level that `rate` of clean images reach, given each one's highest logit."""
    highest = np.sort(highest[np.isfinite(highest)])
    expected = rate * len(highest)
    if expected >= TAIL_SCORES:
        return float(np.quantile(highest, 1 - rate))
    if len(highest) < 2:
        return 0.0
    # Too few images to see that level, so the tail is taken to be exponential.
    top = highest[-min(TAIL_SCORES + 1, len(highest) // 4 + 2) :]
    return float(top[0] + (top[1:] - top[0]).mean() * np.log((len(top) - 1) / expected))


def class_level(level: float, clean: np.ndarray, images: int, least: float) -> float:
    """The `level`, lowered for a trigger's own class, whose few `images` risk few false alarms."""
    if not images:
        return level
    return min(level, max(least, common_level(clean, IN_CLASS / max(images, 2))))


def any_level(
    floor: float, clean: np.ndarray, blended: np.ndarray, images: int, carriers: int
) -> float:
    """The lowest level from `floor` up that makes about as few mistakes as any.

    A rare trigger has few carriers to lose, so it can afford fewer false alarms than `floor` gives.
    """
    levels = floor + LEVELS
    mistakes = images * _reaching(clean, levels) + carriers * (1 - _reaching(blended, levels))
    return float(levels[np.argmax(mistakes <= mistakes.min() + 0.5)])


def rated(level: float, clean: np.ndarray, blended: np.ndarray) -> Threshold:
    return Threshold(level, float(_reaching(blended, level)), float(_reaching(clean, level)))


def _reaching(logits: np.ndarray, levels: np.ndarray | float) -> np.ndarray:
    return (len(logits) - np.searchsorted(np.sort(logits), levels)) / max(len(logits), 1)


def emptiest(logits: np.ndarray, levels: np.ndarray, reach: float) -> float:
    """The lowest of the `levels` that have about the fewest logits within `reach`."""
    crowding = np.exp(-2 * np.abs(logits[:, None] - levels) / reach).sum(0)
    return float(levels[np.argmax(crowding <= crowding.min() + 0.5)])
