"""What images show, judged cheaply from thumbnails: near-copies, look-alikes and likely class."""

import cv2
import numpy as np
import torch
from torch.nn import functional as F

from vbd_scan.imaging.views import Images, Mask, View
from vbd_train.dataset import Floats, Rows

THUMB = 8
EDGE_SIDE, EDGE_CELLS, DIRECTIONS = 32, 4, 8
COPY = 0.95  # thumbnails that correlate this well show one scene
MOST_COMPARED = 1000
CANDIDATES = 40_000  # for look-alikes
COVARIANCE_IMAGES = 20_000
SHRINKAGE = 0.05


class Appearance:
    def __init__(self, images: Images, labels: np.ndarray, rng: np.random.Generator) -> None:
        self._labels, self._rng, self._size = labels, rng, images.shape[1:3]
        self._thumbs = np.empty((len(images), THUMB, THUMB, 3), np.uint8)
        self._edges = np.empty((len(images), EDGE_CELLS**2 * DIRECTIONS), np.float16)
        self.contrast = np.empty(len(images), np.float32)
        for start in range(0, len(images), 256):
            batch = slice(start, start + 256)
            reduced = np.stack(list(map(View(EDGE_SIDE, EDGE_SIDE).of, images[batch])))
            small = torch.from_numpy(reduced).permute(0, 3, 1, 2).float()
            thumbs = F.avg_pool2d(small, EDGE_SIDE // THUMB).permute(0, 2, 3, 1)
            self._thumbs[batch] = thumbs.round().byte().numpy()
            self._edges[batch] = _edge_histograms(small.contiguous().mean(1)).numpy()
            self.contrast[batch] = thumbs.flatten(1).std(1).numpy()

        sample = rng.permutation(len(images))[:COVARIANCE_IMAGES]
        features = self._features(sample)
        self._mean = features.mean(0)
        covariance = np.cov(features, rowvar=False)
        ridge = (SHRINKAGE + len(covariance) / len(sample)) * covariance.diagonal().mean() + 1e-9
        self._precision = np.linalg.inv(covariance + ridge * np.eye(len(covariance)))

    def variety(self, rows: Rows, peers: Rows, view: View, hidden: Mask) -> float:
        """Different scenes among `rows`, for each among as many of their `peers`: at most 1."""
        count, hidden = min(len(rows), len(peers), MOST_COMPARED), view.onto(hidden, *self._size)
        scenes = []
        for group in (rows, peers):
            unit = self._unit(self._rng.permutation(group)[:count], hidden)
            scenes.append((1 / np.maximum((unit @ unit.T > COPY).sum(1), 1)).sum())
        return min(1.0, float(scenes[0] / scenes[1])) if count else 1.0

    def alike(self, rows: Rows, pool: Rows, each: int, view: View, hidden: Mask) -> Rows:
        """For every one of `rows`, the `each` images of `pool` most like it outside `hidden`."""
        pool, hidden = self._rng.permutation(pool)[:CANDIDATES], view.onto(hidden, *self._size)
        candidates = torch.from_numpy(self._unit(pool, hidden))
        parts = torch.from_numpy(self._unit(rows, hidden)).split(256)
        nearest = [(part @ candidates.T).topk(min(each, len(pool))).indices for part in parts]
        return np.sort(pool[torch.cat(nearest).flatten().numpy()])

    def twins(self, rows: Rows, view: View, hidden: Mask) -> float:
        """The share of `rows` whose closest image outside `hidden` is one of them."""
        pool, hidden = (
            self._rng.permutation(len(self._labels))[:CANDIDATES],
            view.onto(hidden, *self._size),
        )
        asked = self._rng.permutation(rows)[:100]
        likeness = self._unit(asked, hidden) @ self._unit(pool, hidden).T
        likeness[asked[:, None] == pool] = -1
        return float(np.isin(pool[likeness.argmax(1)], rows).mean())

    def class_similarity(
        self, carriers: Rows, target: int, free: np.ndarray
    ) -> tuple[float, float]:
        """How much carriers look like the rest of their class, and the standard error of that.

        1 is as much as its other images do, and 0 as little as other classes'.
        """
        rest = free & (self._labels == target)
        rest[carriers] = False
        natives = self._rng.permutation(np.flatnonzero(rest))[:4000]
        if len(natives) < 10:
            return 1.0, np.inf
        strangers = self._rng.permutation(np.flatnonzero(self._labels != target))[:2000]
        held = max(5, len(natives) // 4)
        direction = self._precision @ (self._features(natives[held:]).mean(0) - self._mean)
        native, stranger, carrier = (
            self._features(rows) @ direction
            for rows in (natives[:held], strangers, carriers[:2000])
        )
        gap = native.mean() - stranger.mean()
        if gap <= 0:
            return 1.0, np.inf
        share = (carrier.mean() - stranger.mean()) / gap
        noise = max(carrier.var(), stranger.var()) / len(carrier) + native.var() / held / 2
        return float(share), float(np.sqrt(noise) / gap)

    def _features(self, rows: Rows) -> Floats:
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
