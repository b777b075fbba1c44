"""Counts, for each class and pixel, from one pass over the images. No heat map is kept."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import torch

from vbd_scan.progress import Progress, silent
from vbd_train.dataset import Floats, Rows
from vbd_train.learning.batches import row_batches
from vbd_train.overlays.background.model import BackgroundModel
from vbd_train.overlays.propose.anomaly_net import AnomalyNet

HEAT_TAILS = (0.05, 0.007, 0.0005)  # faint triggers show in the wide tail, rare ones in the narrow
LEVEL_PIXELS = 1_000_000  # sampled to find the heat at each tail: 500 in the narrowest
MOST_PIXELS = 1_000_000_000  # past this, the largest classes are sampled, to bound the time
FEWEST_COUNTED = 500  # but never below this many a class, where 1% is five carriers


@dataclass(frozen=True)
class Counts:
    """What some images add up to."""

    size: int
    hits: Floats  # (tails, H, W) images whose heat is in each tail
    sums: Floats  # (3, H, W) of their residuals

    def plus(self, other: "Counts", sign: int) -> "Counts":
        hits, sums = self.hits + sign * other.hits, self.sums + sign * other.sums
        return Counts(self.size + sign * other.size, hits, sums)


@dataclass(frozen=True)
class ClassStatistics:
    background: BackgroundModel
    net: AnomalyNet
    levels: list[float]  # the heat at each tail
    counted: np.ndarray  # (N,) bool
    classes: Mapping[int, Counts]
    total: Counts

    def without(self, rows: Rows) -> "ClassStatistics":
        """With images that a trigger explains taken out, so that what they hid can show."""
        counted = self.counted.copy()
        counted[rows] = False
        return _tallied(replace(self, counted=counted), rows[self.counted[rows]], -1, silent)


def count_classes(
    background: BackgroundModel, net: AnomalyNet, rng: np.random.Generator, progress: Progress
) -> ClassStatistics:
    images = background.images
    count, height, width = images.shape[:3]
    sample = np.sort(rng.permutation(count)[: LEVEL_PIXELS // (height * width) + 20])
    heats = [net.heat(background.residual.whole(images[r])) for r in row_batches(sample, images)]
    levels = np.quantile(torch.cat(heats).cpu().numpy(), 1 - np.array(HEAT_TAILS)).tolist()
    counted = _sample(background.labels, MOST_PIXELS // (height * width), rng)
    none = Counts(0, *(np.zeros((n, height, width), np.float32) for n in (len(HEAT_TAILS), 3)))
    empty = dict.fromkeys(np.unique(background.labels).tolist(), none)
    statistics = ClassStatistics(background, net, levels, counted, empty, none)
    return _tallied(statistics, np.flatnonzero(counted), +1, progress)


def _tallied(old: ClassStatistics, rows: Rows, sign: int, progress: Progress) -> ClassStatistics:
    background, classes, total, done = old.background, dict(old.classes), old.total, 0
    for label in np.unique(background.labels[rows]).tolist():
        members = rows[background.labels[rows] == label]
        hits = torch.zeros(total.hits.shape, device=background.device)
        sums = torch.zeros(total.sums.shape, device=background.device)
        for batch in row_batches(members, background.images):
            features = background.residual.whole(background.images[batch])
            heat = old.net.heat(features)
            for tail, level in enumerate(old.levels):
                hits[tail] += (heat - level).clamp_(min=0).sign_().sum(0)
            sums += features[:, :3].sum(0)
            done += len(batch)
            progress("Looking for pasted pixels", done, len(rows))
        counts = Counts(len(members), hits.cpu().numpy(), sums.cpu().numpy())
        classes[label], total = classes[label].plus(counts, sign), total.plus(counts, sign)
    return replace(old, classes=classes, total=total)


def _sample(labels: np.ndarray, most: int, rng: np.random.Generator) -> np.ndarray:
    """Which rows to count: all, or about `most` with the largest classes cut to one size."""
    sizes = np.bincount(labels)
    cap = int(sizes.max())
    while cap > FEWEST_COUNTED and np.minimum(sizes, cap).sum() > most:
        cap = int(0.95 * cap)
    return rng.random(len(labels)) < cap / sizes[labels]
