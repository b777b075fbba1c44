"""Two thresholds for each detector, from the dataset's own images."""

from collections.abc import Callable

import numpy as np
from scipy.special import logit

from vbd_scan.bundle.manifest import Threshold
from vbd_train.overlays.likelihood import poisoned_share

FALSE_ALARMS = 0.0005  # of clean images, over all triggers: half of the 0.1% that is promised
SPARE = 0.05  # of those, on top, for all the detectors that go under the common level
TAIL_SCORES = 12  # the highest scores, from which a rarer level is extrapolated
LOWEST_OWN = -1.0  # of an own-class threshold; a class that is all poison now may not be later
PLAIN_GAP = 3.0  # logits, or odds of 20 to 1
LEVELS = np.arange(0, 30, 0.25)  # tried above the lowest any-class threshold that is allowed


def own_level(logits: np.ndarray) -> float:
    """Where an image of the class is as likely to be a carrier as not."""
    return max(LOWEST_OWN, -float(logit(poisoned_share(logits))))


def without_strays(
    logits: np.ndarray, blended: np.ndarray, mirrored: Callable[[], np.ndarray]
) -> np.ndarray:
    """Other classes' `logits`, with −inf for the few that plainly carry the trigger.

    Taken as clean, they would lift the threshold over most carriers. They are plain if they score
    as blends do, and no mirrored image comes near.
    """
    level = np.quantile(blended, 0.02)
    if not (logits >= max(level, PLAIN_GAP)).any() or mirrored().max() > level - PLAIN_GAP:
        return logits
    return np.where(logits >= level - PLAIN_GAP / 2, -np.inf, logits)


def common_level(highest: np.ndarray, rate: float = FALSE_ALARMS) -> float:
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


def lowest_level(common: float, clean: np.ndarray, triggers: int) -> float:
    """`common`, or less for a detector that would add next to no false alarms there.

    A faint trigger needs a high level, which must not cost a plain one its carriers.
    """
    return min(common, common_level(clean, SPARE * FALSE_ALARMS / triggers))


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
