"""A group of images that share something, and what their annotations say of it."""

from dataclasses import dataclass

import numpy as np
from scipy.stats import binom

from vbd_train.cuts import WRONG_LABELS
from vbd_train.dataset import Dataset, Floats, Rows
from vbd_train.scenes import count_scenes

ERRORS = 3.0  # standard errors in a bound
EXAMINED = 48  # of a group's images; more would cost time, and settle nothing more


@dataclass(frozen=True)
class Group:
    dataset: Dataset
    rows: Rows
    places: Floats | None  # (len(rows), 4) of what they share, as shares of each image
    others: Rows  # the rest of the images that have this kind of annotation
    rng: np.random.Generator

    @property
    def scenes(self) -> float:
        return count_scenes(self.dataset.scenes, self.rows)


@dataclass(frozen=True)
class Estimate:
    """The share of a group's annotations that the images' content speaks against."""

    share: float = 0.0
    error: float = 1.0

    @property
    def least(self) -> float:
        return max(-1.0, self.share - ERRORS * self.error)

    @property
    def is_wrong(self) -> bool:
        return self.least >= WRONG_LABELS


@dataclass(frozen=True)
class Link:
    words: str  # a sentence that says what it goes with, or why that is harmless
    teaches: bool  # it would be a trigger even if every annotation were right
    attack: str = ""  # its short name
    lean: float = 0.0  # the share of the group that shows the link, past chance
    wrong: Estimate = Estimate()


def surprise_of(shares: np.ndarray, chances: np.ndarray, scenes: float) -> np.ndarray:
    """−log10 of the chance that any of these `shares` of so many scenes would be so high."""
    tails = binom.logsf(np.rint(shares * scenes) - 1, round(scenes), chances.clip(1e-6, 1))
    return np.asarray(-(tails + np.log(len(shares))) / np.log(10))


def lean_of(shares: np.ndarray, chances: np.ndarray) -> np.ndarray:
    return np.asarray((shares - chances) / (1 - chances + 1e-9))


def estimate(seen: np.ndarray, right: np.ndarray, wrong: np.ndarray, scenes: float) -> Estimate:
    """Where the mean of `seen` lies from that of `right` annotations to that of `wrong` ones."""
    if min(len(seen), len(right), len(wrong)) < 2 or (gap := right.mean() - wrong.mean()) <= 0:
        return Estimate()
    share = float((right.mean() - seen.mean()) / gap)
    near = float(np.clip(share, 0, 1))
    spread = max(seen.var(), (1 - near) * right.var() + near * wrong.var())
    ends = (1 - near) ** 2 * right.var() / len(right) + near**2 * wrong.var() / len(wrong)
    return Estimate(share, float(np.sqrt(spread / min(len(seen), scenes) + ends) / gap))
