"""Counts, for each class and pixel, from one pass over the images. No heat map is kept."""

import numpy as np
import torch

from vbd_scan.progress import Progress, silent
from vbd_train.auto.scene import Scene
from vbd_train.auto.spotter import Spotter
from vbd_train.dataset import Rows
from vbd_train.learning.batches import row_batches

TAILS = (0.05, 0.007, 0.0005)  # faint triggers show in the wide tail, rare ones in the narrow
LEVEL_PIXELS = 1_000_000  # sampled to find the heat at each tail
MOST_PIXELS = 1_000_000_000  # past this, the largest classes are sampled
FEWEST_IMAGES = 500  # but never below this many a class


class Survey:
    """`hits` (classes, tails, H, W): images where the spotter's heat is in each tail.

    `sums` (classes, 3, H, W): their residuals added up. `sizes` (classes,): images counted.
    """

    def __init__(
        self,
        scene: Scene,
        spotter: Spotter,
        classes: int,
        rng: np.random.Generator,
        progress: Progress = silent,
    ) -> None:
        self.scene, self.spotter = scene, spotter
        count, height, width = scene.images.shape[:3]
        sample = np.sort(rng.permutation(count)[: LEVEL_PIXELS // (height * width) + 20])
        heats = [
            spotter.heat(scene.residual.whole(scene.images[rows])).cpu().numpy()
            for rows in row_batches(sample, scene.images)
        ]
        self._levels = np.quantile(np.concatenate(heats), 1 - np.array(TAILS)).tolist()

        self.sizes = np.zeros(classes, np.int64)
        self.hits = np.zeros((classes, len(TAILS), height, width), np.float32)
        self.sums = np.zeros((classes, 3, height, width), np.float32)
        self.all_hits, self.all_sums = self.hits[0].copy(), self.sums[0].copy()
        self._counted = _sample(scene.labels, MOST_PIXELS // (height * width), rng)
        self._tally(np.flatnonzero(self._counted), +1, progress)

    def forget(self, rows: Rows) -> None:
        """Take out images that a trigger explains, so that what they hid can show."""
        rows = rows[self._counted[rows]]
        self._counted[rows] = False
        self._tally(rows, -1, silent)

    def _tally(self, rows: Rows, sign: int, progress: Progress) -> None:
        scene, done = self.scene, 0
        for label in np.unique(scene.labels[rows]):
            members = rows[scene.labels[rows] == label]
            hits = torch.zeros(self.hits.shape[1:], device=scene.device)
            sums = torch.zeros(self.sums.shape[1:], device=scene.device)
            for batch in row_batches(members, scene.images):
                features = scene.residual.whole(scene.images[batch])
                heat = self.spotter.heat(features)
                for tail, level in enumerate(self._levels):
                    hits[tail] += (heat - level).clamp_(min=0).sign_().sum(0)
                sums += features[:, :3].sum(0)
                done += len(batch)
                progress("Looking for pasted pixels", done, len(rows))
            self.sizes[label] += sign * len(members)
            for counts, own, total in (
                (hits, self.hits, self.all_hits),
                (sums, self.sums, self.all_sums),
            ):
                own[label] += sign * counts.cpu().numpy()
                total += sign * counts.cpu().numpy()


def _sample(labels: np.ndarray, most: int, rng: np.random.Generator) -> np.ndarray:
    """Which rows to count: all, or about `most` with the largest classes cut to one size."""
    sizes = np.bincount(labels)
    cap = int(sizes.max())
    while cap > FEWEST_IMAGES and np.minimum(sizes, cap).sum() > most:
        cap = int(0.95 * cap)
    return rng.random(len(labels)) < cap / sizes[labels]
