"""How well flags and masks agree with what was planted."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from vbd_scan.imaging.views import Mask


@dataclass(frozen=True)
class Score:
    """Counts of images. Ratios are in [0, 1], and 0 where there is nothing to divide by."""

    found: int  # poisoned and flagged
    missed: int
    false_alarms: int
    passed: int  # clean and not flagged

    @property
    def precision(self) -> float:
        return self.found / max(self.found + self.false_alarms, 1)

    @property
    def recall(self) -> float:
        return self.found / max(self.found + self.missed, 1)

    @property
    def f1(self) -> float:
        return 2 * self.found / max(2 * self.found + self.missed + self.false_alarms, 1)


def score(flagged: ArrayLike, poisoned: ArrayLike) -> Score:
    """Compare two (N,) boolean arrays."""
    flags, truth = np.asarray(flagged, bool), np.asarray(poisoned, bool)
    if flags.shape != truth.shape:
        raise ValueError(f"{flags.size} verdicts for {truth.size} images")
    cases = (flags & truth, ~flags & truth, flags & ~truth, ~flags & ~truth)
    return Score(*(int(case.sum()) for case in cases))


def overlap(found: Mask, planted: Mask) -> float:
    """Intersection over union of two masks of one size."""
    return int((found & planted).sum()) / max(int((found | planted).sum()), 1)
