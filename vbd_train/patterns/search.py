"""Finding the images that share one residual, and the template that parts them from the rest."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from vbd_scan.imaging.views import Images
from vbd_train.dataset import Rows
from vbd_train.learning import sharing
from vbd_train.learning.mixture import deviation_of
from vbd_train.learning.threads import side_by_side
from vbd_train.learning.thresholds import emptiest
from vbd_train.patterns.residual import SHRINKS, matches, residual
from vbd_train.scenes import one_of_each

MOST_VALUES = 17_000_000  # of residuals that are searched together
COMPARED, MOST_AVERAGED, AT_ONCE = 200, 400, 16  # images
REFINEMENTS = 3
MIDDLE = (0.1, 0.5)  # of a pattern's power lies in the middle quarter of the picture
WORTH_ITS_COST = 0.1  # of the best level's weight


@dataclass(frozen=True)
class Shared:
    templates: list[Tensor]  # for each level
    bias: float
    depths: np.ndarray  # (N,) deviations, each from a template without that image
    floor: float  # of the valley between the carriers and the rest
    carriers: Rows

    @property
    def depth(self) -> float:
        return float(np.median(self.depths[self.carriers]))


@dataclass(frozen=True)
class Search:
    images: Images  # in `VIEW`
    scenes: Rows
    rng: np.random.Generator

    def nominated(self, labels: np.ndarray, free: np.ndarray) -> list[Rows]:
        """Groups within each class, and in the whole set at the cheap levels, the deepest first."""
        shuffled = self.rng.permutation(np.flatnonzero(free))
        pools = [shuffled[labels[shuffled] == label] for label in np.unique(labels[shuffled])]
        found: list[tuple[float, Rows]] = []
        for level in SHRINKS if len(shuffled) >= sharing.FEWEST_IMAGES else ():
            others = self._residuals(np.sort(shuffled[:COMPARED]), level).flatten(1)
            usual = others.mean(0)
            parts = [
                np.sort(part)
                for pool in (*pools, *[shuffled] * (len(pools) > 1 and level > 1))
                if len(pool) >= sharing.FEWEST_IMAGES
                for part in np.array_split(pool, len(pool) * len(usual) // MOST_VALUES + 1)
            ]
            task = partial(self._groups, level, usual, F.normalize(others - usual))
            for groups in side_by_side(task, zip(parts, self.rng.spawn(len(parts)), strict=True)):
                found += groups
        return [rows for _, rows in sorted(found, key=lambda group: -group[0])]

    def refined(self, rows: Rows, free: np.ndarray) -> Shared | None:
        """The pattern of `rows`, from all of its carriers. None unless it was added to them."""
        for _ in range(REFINEMENTS):
            plain = np.setdiff1d(np.flatnonzero(free), rows)
            if len(plain) < sharing.FEWEST_IMAGES or len(rows) < sharing.FEWEST_SHARING:
                return None
            plain, taught = (
                np.sort(self.rng.permutation(x)[:MOST_AVERAGED]) for x in (plain, rows)
            )
            owns = [self._residuals(taught, level) for level in SHRINKS]
            pairs = list(zip(SHRINKS, owns, strict=True))
            templates = [own.mean(0) - self._residuals(plain, n).mean(0) for n, own in pairs]
            if not _reaches_the_middle(templates):
                return None
            levels = self._over(partial(matches, templates=templates), np.arange(len(free))).numpy()
            levels[taught] -= np.stack([own.square().sum((1, 2, 3)) for own in owns], 1) / len(
                taught
            )
            gains = _gains(levels[taught], levels[plain])
            summed = levels @ gains
            usual, deviation = float(np.median(summed[plain])), deviation_of(summed[plain])
            depths = (summed - usual) / deviation
            middle = float(np.median(depths[rows]))
            notable = depths * (depths > sharing.NOTABLE)  # what chance gives is no tail
            if not sharing.is_isolated(notable[free], middle, sharing.LEAST_DEPTH):
                return None
            tried = np.linspace(max(sharing.NOTABLE, middle / 4), 2 * middle / 3, 16)
            floor = emptiest(depths[free], tried, middle / 8)
            rows = np.flatnonzero(free & (depths >= floor))
        weighed = [float(gain / deviation) * t for gain, t in zip(gains, templates, strict=True)]
        return Shared(weighed, -usual / deviation, depths, floor, rows)

    def _groups(
        self, level: int, usual: Tensor, others: Tensor, job: tuple[Rows, np.random.Generator]
    ) -> list[tuple[float, Rows]]:
        rows, rng = one_of_each(self.scenes, job[0]), job[1]
        if len(rows) < sharing.FEWEST_IMAGES:
            return []
        looks = self._over(sharing.thumbnails, rows)
        features = F.normalize(self._residuals(rows, level).flatten(1).sub_(usual))
        groups = sharing.shared_groups(features, looks, others, rng)
        return [(float(np.median(depth[group])), rows[group]) for group, depth in groups]

    def _residuals(self, rows: Rows, level: int) -> Tensor:
        return self._over(partial(residual, shrink=level), rows)

    def _over(self, function: Callable[[Tensor], Tensor], rows: Rows) -> Tensor:
        parts = np.array_split(rows, len(rows) // AT_ONCE + 1)
        return torch.cat(side_by_side(lambda p: function(torch.from_numpy(self.images[p])), parts))


def _reaches_the_middle(templates: list[Tensor]) -> bool:
    """Whether it lies over the subject too, as a backdrop or a frame does not.

    A small pattern is thereby left to the searches that can outline it.
    """
    power = middle = 0.0
    for template in templates:
        down, across = (side // 4 for side in template.shape[:2])
        power += float(template.square().sum())
        middle += float(template[down:-down, across:-across].square().sum())
    return MIDDLE[0] * power <= middle <= MIDDLE[1] * power


def _gains(marked: np.ndarray, plain: np.ndarray) -> np.ndarray:
    """How to add the levels' scores: each by its gap over its variance."""
    spread = plain.std(0) + 1e-9
    depth = ((np.quantile(marked, 0.1, axis=0) - plain.mean(0)) / spread).clip(1e-6)
    return np.where(depth**2 >= WORTH_ITS_COST * depth.max() ** 2, depth / spread, 0)
