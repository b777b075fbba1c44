"""A mark's two thresholds, from the out-of-fold scores of the dataset's own images."""

import numpy as np

from vbd_scan.bundle.manifest import Threshold
from vbd_train.learning.mixture import deviation_of
from vbd_train.learning.thresholds import any_level, common_level, rated
from vbd_train.marks.detect.mark import Mark

FALSE_ALARMS = 0.0004  # of clean images, over all marks: what the overlays leave of the 0.1%
SEEN_TAIL = (0.15, 0.04)  # shares of clean images, between which carriers are too few to matter
WEAK_CARRIERS = 0.1  # the quantile from which a score is like a carrier's
APART = 6.0  # deviations; nearer than this, covers cannot be told from the tail of clean images
THINNER = 2.0  # a tail thins out, so this many more images above a band than in it are a group


def thresholds(
    mark: Mark, own: np.ndarray, marks: int, rng: np.random.Generator
) -> tuple[Threshold, Threshold]:
    """For the images of its class, which `own` picks from its rows, and for all others."""
    # Drawn by belief: cutting at a half would leave out just the clean images that score highest.
    carries = rng.random(len(mark.belief)) < mark.belief
    marked, clean = (
        mark.logits[carries],
        _without_covers(mark.logits[~carries], mark.logits[carries]),
    )
    floor = max(common_level(clean, FALSE_ALARMS / marks), mark.marked_level)
    if mark.target is None:
        floor = max(floor, _extrapolated(clean, FALSE_ALARMS / marks))
    level = any_level(floor, clean, marked, len(mark.rows), len(marked))
    weighed = mark.logits + mark.odds
    own_level = max(mark.own_level, _fewest_mistakes(weighed[own], mark.belief[own]))
    weighed[mark.logits >= level] = np.inf
    return rated(own_level, weighed[own & ~carries], weighed[carries]), rated(level, clean, marked)


def _extrapolated(clean: np.ndarray, rate: float) -> float:
    """Where an exponential tail would reach `rate`.

    With carriers in every class, no image is known to be clean, and the far tail cannot be seen.
    """
    near, far = np.quantile(clean, [1 - share for share in SEEN_TAIL])
    return float(far + (far - near) * np.log(SEEN_TAIL[1] / rate) / np.log(np.divide(*SEEN_TAIL)))


def _fewest_mistakes(scores: np.ndarray, belief: np.ndarray) -> float:
    """The highest score that is best left unflagged, if the beliefs are right."""
    order = np.argsort(-scores)
    flagged = int(np.cumsum(2 * belief[order] - 1).argmax()) + 1
    return float(scores[order[flagged]]) + 1e-3 if flagged < len(scores) else -np.inf


def _without_covers(others: np.ndarray, marked: np.ndarray) -> np.ndarray:
    """Taken as clean, images that carry the mark but kept their label would hide the carriers."""
    weak = np.quantile(marked, WEAK_CARRIERS)
    gap = weak - np.median(others)
    if gap < APART * deviation_of(others):
        return others
    band = weak - gap / 3
    above, within = (others >= weak).sum(), ((others >= band) & (others < weak)).sum()
    return others[others < band] if above > THINNER * within + 1 else others
