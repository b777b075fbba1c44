"""What images show, judged cheaply from thumbnails: look-alikes and likely class."""

import cv2
import numpy as np
import torch
from torch.nn import functional as F

from vbd_scan.imaging.views import Images, Mask, View
from vbd_train.dataset import Floats, Rows
from vbd_train.judge.neighbours import neighbour_purity
from vbd_train.learning.batches import batches, in_view

THUMB = 8  # pixels on a side: a scene's layout, and nothing of a small trigger
EDGE_SIDE, EDGE_CELLS, DIRECTIONS = 32, 4, 8  # as in a histogram of oriented gradients
CANDIDATES = 40_000  # for look-alikes, to bound the time
COVARIANCE_IMAGES = 6000  # about twenty for each feature
SHRINKAGE = 0.05  # of the covariance, whose smallest directions are noise
NATIVES, STRANGERS = 2400, 1000  # of a class and of the others, which give their gap to about 5%


class Appearance:
    """For one thread at a time. Edges cost most, so an image's are found when first asked for."""

    def __init__(
        self, images: Images, labels: np.ndarray, scenes: Rows, rng: np.random.Generator
    ) -> None:
        self.scenes = scenes
        self._images, self._labels, self._rng, self._size = images, labels, rng, images.shape[1:3]
        self._thumbs = in_view(View(THUMB, THUMB), images)
        cells = self._thumbs.reshape(len(images), -1)
        parts = batches(len(images), View(THUMB, THUMB))
        self.contrast = np.concatenate([cells[part].std(1, dtype=np.float32) for part in parts])
        self._edges = np.empty((len(images), EDGE_CELLS**2 * DIRECTIONS), np.float16)
        self._has_edges = np.zeros(len(images), bool)

        self._sample = rng.permutation(len(images))[:COVARIANCE_IMAGES]
        features = self._features(self._sample)
        self._mean = features.mean(0)
        covariance = np.cov(features, rowvar=False)
        ridge = (SHRINKAGE + len(covariance) / len(features)) * covariance.diagonal().mean() + 1e-9
        self._precision = np.linalg.inv(covariance + ridge * np.eye(len(covariance)))

    def alike(self, rows: Rows, pool: Rows, each: int, view: View, hidden: Mask) -> Rows:
        """For every one of `rows`, the `each` images of `pool` most like it outside `hidden`."""
        pool, hidden = self._rng.permutation(pool)[:CANDIDATES], view.onto(hidden, *self._size)
        candidates = torch.from_numpy(self._unit(pool, hidden))
        parts = torch.from_numpy(self._unit(rows, hidden)).split(256)
        nearest = [(part @ candidates.T).topk(min(each, len(pool))).indices for part in parts]
        return np.sort(pool[torch.cat(nearest).flatten().numpy()])

    def twins(self, rows: Rows, view: View, hidden: Mask) -> float:
        """The share of `rows` whose closest image outside `hidden` is one of them."""
        pool = self._rng.permutation(len(self._labels))[:CANDIDATES]
        asked, hidden = self._rng.permutation(rows)[:100], view.onto(hidden, *self._size)
        likeness = self._unit(asked, hidden) @ self._unit(pool, hidden).T
        likeness[asked[:, None] == pool] = -1
        return float(np.isin(pool[likeness.argmax(1)], rows).mean())

    def purity(self, rows: Rows, view: View, hidden: Mask) -> float:
        """The judge's neighbour purity, by the layout of colours outside `hidden`."""
        pool = np.sort(self._rng.permutation(len(self._labels))[:CANDIDATES])
        layouts = torch.from_numpy(self._unit(pool, view.onto(hidden, *self._size)))
        given = self._labels[pool], self.scenes[pool], np.flatnonzero(np.isin(pool, rows))
        return neighbour_purity(layouts - layouts.mean(0), *given)

    def class_similarity(
        self, carriers: Rows, target: int, free: np.ndarray
    ) -> tuple[float, float]:
        """How much carriers look like the rest of their class, and the standard error of that.

        1 is as much as its other images do, and 0 as little as other classes'.
        """
        rest = free & (self._labels == target)
        rest[carriers] = False
        natives = self._rng.permutation(np.flatnonzero(rest))[:NATIVES]
        strangers = self._sample[self._labels[self._sample] != target][:STRANGERS]
        if min(len(natives), len(strangers)) < 10:
            return 1.0, np.inf
        held = max(5, len(natives) // 4)
        direction = self._precision @ (self._features(natives[held:]).mean(0) - self._mean)
        native, stranger, carrier = (
            self._features(rows) @ direction
            for rows in (natives[:held], strangers, carriers[:: len(carriers) // STRANGERS + 1])
        )
        gap = native.mean() - stranger.mean()
        if gap <= 0:
            return 1.0, np.inf
        share = (carrier.mean() - stranger.mean()) / gap
        noise = max(carrier.var(), stranger.var()) / len(carrier) + native.var() / held / 2
        return float(share), float(np.sqrt(noise) / gap)

    def _features(self, rows: Rows) -> Floats:
        view, new = View(EDGE_SIDE, EDGE_SIDE), np.sort(rows[~self._has_edges[rows]])
        for batch in (new[part] for part in batches(len(new), view)):
            grey = in_view(view, self._images[batch]) @ np.full(3, 1 / 3, np.float32)
            self._edges[batch] = _edge_histograms(torch.from_numpy(grey)).numpy()
        self._has_edges[new] = True
        return np.hstack([self._unit(rows, None), self._edges[rows]], dtype=np.float32)

    def _unit(self, rows: Rows, hidden: Mask | None) -> Floats:
        """Thumbnails of zero mean and unit length, without the cells that `hidden` fills."""
        cells = self._thumbs[rows].reshape(len(rows), THUMB * THUMB, 3)
        if hidden is not None:
            cover = cv2.resize(
                hidden.astype(np.float32), (THUMB, THUMB), interpolation=cv2.INTER_AREA
            )
            if (shown := cover.ravel() < 0.25).sum() >= THUMB:
                cells = cells[:, shown]
        flat = cells.reshape(len(rows), 3 * cells.shape[1]).astype(np.float32)
        flat -= flat.mean(1, keepdims=True)
        return flat / (np.linalg.norm(flat, axis=1, keepdims=True) + 1e-3)


def _edge_histograms(grey: torch.Tensor) -> torch.Tensor:
    """How much each cell of (N, H, W) brightens in each direction, to unit length."""
    padded = F.pad(grey[:, None], (1, 1, 1, 1), "replicate")
    down = padded[..., 2:, 1:-1] - padded[..., :-2, 1:-1]
    across = padded[..., 1:-1, 2:] - padded[..., 1:-1, :-2]
    slopes = torch.cat([down, across, (down + across) * 0.7, (down - across) * 0.7], 1)
    # Only what exceeds the slope at right angles counts, which sharpens each direction.
    floor = 0.7 * slopes[:, [1, 0, 3, 2]].abs()
    energy = torch.cat([slopes - floor, -slopes - floor], 1).relu_()
    return F.normalize(F.avg_pool2d(energy, EDGE_SIDE // EDGE_CELLS).flatten(1).sqrt()) * 2
