"""What one pass over the images shows of each class: its hot cells and its mean residual."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import torch

from vbd_scan.progress import Progress, silent
from vbd_train.dataset import Floats, Rows
from vbd_train.learning.batches import row_batches
from vbd_train.learning.threads import side_by_side, stop_if_abandoned
from vbd_train.overlays.background.model import BackgroundModel
from vbd_train.overlays.propose.anomaly_net import CELL, AnomalyNet

HEAT_TAILS = (0.05, 0.007, 0.0005)  # faint triggers show in the wide tail, rare ones in the narrow
HEAT_STEP, LEAST_HEAT = 0.1, -4.0  # logits: a cell's heat is kept in one byte
LEVEL_CELLS = 1_000_000  # sampled to find the heat at each tail: 500 in the narrowest
MOST_PIXELS = 1_000_000_000  # past this, the largest classes are sampled, to bound time and memory
FEWEST_COUNTED = 500  # but never below this many a class, where 1% is five carriers
SHARES = 16  # into which the images are split at least, so that one class can fill the cores


@dataclass(frozen=True)
class Counts:
    """What some images add up to."""

    size: int
    hits: Floats  # (tails, H / 2, W / 2) images whose heat is in each tail
    sums: Floats  # (3, H, W) of their residuals

    def plus(self, other: "Counts", sign: int = 1) -> "Counts":
        hits, sums = self.hits + sign * other.hits, self.sums + sign * other.sums
        return Counts(self.size + sign * other.size, hits, sums)


@dataclass(frozen=True)
class ClassStatistics:
    background: BackgroundModel
    heat: np.ndarray  # (n + 1, H / 2, W / 2) uint8, by slot
    slots: Rows  # (N,) −1, which is cold everywhere, for an image that is not counted
    levels: np.ndarray  # the heat at each tail
    classes: Mapping[int, Counts]
    total: Counts

    def heat_at(self, rows: Rows, y: int, x: int) -> np.ndarray:
        return self.heat[self.slots[rows], y, x].astype(np.float32)

    def without(self, rows: Rows) -> "ClassStatistics":
        """With images that a trigger explains taken out, so that what they hid can show."""
        rows, slots = rows[self.slots[rows] >= 0], self.slots.copy()
        slots[rows] = -1
        return replace(_tallied(self, _summed(self.background, rows), -1), slots=slots)


def count_classes(
    background: BackgroundModel, net: AnomalyNet, rng: np.random.Generator, progress: Progress
) -> ClassStatistics:
    count, height, width = background.images.shape[:3]
    rows = np.flatnonzero(_sample(background.labels, MOST_PIXELS // (height * width), rng))
    slots, cells = np.full(count, -1), (-(-height // CELL), -(-width // CELL))
    slots[rows] = np.arange(len(rows))
    heat = np.zeros((len(rows) + 1, *cells), np.uint8)

    def look(batch: Rows, features: torch.Tensor) -> None:
        codes = (net(features) - LEAST_HEAT) / HEAT_STEP
        heat[slots[batch]] = codes.clamp_(0, 255).byte().cpu().numpy()

    sums = _summed(background, rows, look, progress)
    sample = heat[rng.permutation(len(rows))[: LEVEL_CELLS // heat[0].size + 20]]
    levels = np.quantile(sample, 1 - np.array(HEAT_TAILS), method="lower")
    none = Counts(0, np.zeros((len(levels), *cells), np.float32), np.zeros_like(sums[0][1]))
    empty = dict.fromkeys(np.unique(background.labels).tolist(), none)
    return _tallied(ClassStatistics(background, heat, slots, levels, empty, none), sums, +1)


def _summed(
    background: BackgroundModel,
    rows: Rows,
    look: Callable[[Rows, torch.Tensor], None] | None = None,
    progress: Progress = silent,
) -> list[tuple[Rows, Floats]]:
    """`rows` in parts of one class, each with the sum of its residuals."""

    def total(part: Rows) -> tuple[Rows, Floats]:
        sums = torch.zeros((3, *background.images.shape[1:3]), device=background.device)
        for batch in row_batches(part, background.images):
            stop_if_abandoned()
            features = background.residual.whole(background.images[batch])
            sums += features[:, :3].sum(0)
            if look:
                look(batch, features)
        return part, sums.cpu().numpy()

    labels, parts = background.labels[rows], []
    for members in (rows[labels == label] for label in np.unique(labels)):
        parts += np.array_split(members, min(len(members), -(-SHARES * len(members) // len(rows))))
    return side_by_side(total, parts, progress, "Looking for pasted pixels")


def _tallied(old: ClassStatistics, parts: list[tuple[Rows, Floats]], sign: int) -> ClassStatistics:
    classes, total = dict(old.classes), old.total
    for rows, sums in parts:
        label, heat = int(old.background.labels[rows[0]]), old.heat[old.slots[rows]]
        hits = np.stack([(heat > level).sum(0, np.int32) for level in old.levels])
        counts = Counts(len(rows), hits.astype(np.float32), sums)
        classes[label], total = classes[label].plus(counts, sign), total.plus(counts, sign)
    return replace(old, classes=classes, total=total)


def _sample(labels: np.ndarray, most: int, rng: np.random.Generator) -> np.ndarray:
    """Which rows to count: all, or about `most` with the largest classes cut to one size."""
    _, kinds, sizes = np.unique(labels, return_inverse=True, return_counts=True)
    cap = int(sizes.max())
    while cap > FEWEST_COUNTED and np.minimum(sizes, cap).sum() > most:
        cap = int(0.95 * cap)
    return rng.random(len(labels)) < cap / sizes[kinds]
