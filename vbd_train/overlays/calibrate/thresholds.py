"""What is particular to an overlay's two thresholds."""

from collections.abc import Callable

import numpy as np
from scipy.special import logit

from vbd_train.learning.thresholds import common_level
from vbd_train.overlays.likelihood import poisoned_share

FALSE_ALARMS = 0.0005  # of clean images, over all triggers: half of the 0.1% that is promised
SPARE = 0.05  # of those, on top, for all the detectors that go under the common level
LOWEST_OWN = -1.0  # of an own-class threshold; a class that is all poison now may not be later
PLAIN_GAP = 3.0  # logits, or odds of 20 to 1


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


def lowest_level(common: float, clean: np.ndarray, triggers: int) -> float:
    """`common`, or less for a detector that would add next to no false alarms there.

    A faint trigger needs a high level, which must not cost a plain one its carriers.
    """
    return min(common, common_level(clean, SPARE * FALSE_ALARMS / triggers))
