"""What images and parts of them show, with a suspected trigger painted out."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import cv2
import numpy as np

from vbd_scan.engine.encoding import Encoding, patch_grid
from vbd_scan.imaging.views import Image, View
from vbd_train.dataset import Dataset, Floats, Rows
from vbd_train.embeddings import Embeddings, directions, summarised
from vbd_train.learning.threads import side_by_side
from vbd_train.scenes import TWINS

CROP = 112  # pixels; a quarter of the cost of a whole image
MARGIN = 0.2  # of a hit's side, painted out around it
FOLDS, PENALTY = 5, 0.1
PLAIN_GRID, PLAIN_FEATURES = View(16, 16), 128  # for patches without an encoder


class Window(NamedTuple):
    """Edges are shares of the image."""

    row: int
    edges: np.ndarray
    hidden: np.ndarray | None = None


class Looks:
    """By the encoder, or else by colours and edges."""

    def __init__(self, dataset: Dataset, embeddings: Embeddings | None) -> None:
        self.dataset, self._embeddings = dataset, embeddings

    @cached_property
    def whole(self) -> Floats:
        """(N, D), about their mean and of unit length."""
        return _unit(self._uncentred - self._uncentred.mean(0))

    @cached_property
    def twins(self) -> Rows:
        """(N,) a number that copies of one photograph share."""
        scenes = self.dataset.scenes
        alone = len(scenes) + np.arange(len(scenes))
        return np.where(np.bincount(scenes)[scenes] <= TWINS, scenes, alone)

    def without(self, rows: Rows, places: Floats) -> Floats:
        """As `whole`, of images with a place painted out."""

        def read(job: tuple[int, np.ndarray]) -> Floats:
            image = _painted_out(self.dataset.photograph(job[0]), job[1])
            if not self._encodings:
                return _plain(image)
            return summarised(self._encodings[0].tokens(image)).numpy()

        found = np.stack(side_by_side(read, zip(rows.tolist(), places, strict=True)))
        return _unit(found - self._uncentred.mean(0))

    def of(self, windows: Sequence[Window]) -> Floats:
        """(len(windows), D), about their mean and of unit length."""
        found = np.stack(side_by_side(self._of_window, windows))
        return _unit(found - found.mean(0))

    def patches(self, row: int) -> Floats:
        """(rows, columns, D) over one image."""
        if self._embeddings:
            return directions(self._embeddings.patches(row)).numpy()
        places = np.indices((PLAIN_GRID.height, PLAIN_GRID.width)).transpose(1, 2, 0) / 12
        cells = np.dstack([PLAIN_GRID.of(self.dataset.photograph(row)) / 48, places])
        waves = cells @ np.random.default_rng(0).normal(size=(5, PLAIN_FEATURES // 2))
        return _unit(np.dstack([np.cos(waves), np.sin(waves)]))  # random Fourier features

    @cached_property
    def _uncentred(self) -> Floats:
        if self._embeddings:
            return self._embeddings.whole
        rows = range(len(self.dataset.labels))
        return np.stack(side_by_side(lambda row: _plain(self.dataset.photograph(row)), rows))

    @cached_property
    def _encodings(self) -> tuple[Encoding, ...]:
        """For whole images, and for crops."""
        if not self._embeddings:
            return ()
        model = self._embeddings.encoder
        sides = model.side, max(1, min(CROP, model.side) // model.step) * model.step
        return tuple(Encoding(model.graph, side, model.step) for side in sides)

    def _of_window(self, window: Window) -> Floats:
        image = self.dataset.photograph(window.row)
        size, corner = window.edges[2:] - window.edges[:2], np.tile(window.edges[:2], 2)
        crop = _cut(image, window.edges * np.tile(image.shape[1::-1], 2))
        if window.hidden is not None:
            crop = _painted_out(crop, (window.hidden - corner) / np.tile(size, 2))
        if not self._encodings:
            return _plain(crop)
        encoding = self._encodings[1]
        tokens = encoding.tokens(crop)
        grid = directions(patch_grid(tokens, encoding.shape_for(crop))).numpy()
        down, across = (side // 4 for side in grid.shape[:2])
        middle = grid[down : len(grid) - down, across : grid.shape[1] - across].mean((0, 1))
        return np.r_[summarised(tokens).numpy(), middle]


def scores_of(features: Floats, classes: Rows, twins: Rows) -> Floats:
    """Kernel ridge regression on the first len(`classes`) rows: (rows, classes).

    No row is scored by a fit that saw it or its twins.
    """
    kernel = np.exp(2 * (features @ features.T - 1).astype(np.float64))
    folds = np.unique(twins, return_inverse=True)[1] % FOLDS
    targets = np.eye(classes.max() + 1)[classes]
    scores = np.zeros((len(features), targets.shape[1]), np.float32)
    for fold in range(FOLDS):
        if len(taught := np.flatnonzero(folds[: len(classes)] != fold)):
            system, usual = kernel[np.ix_(taught, taught)], targets[taught].mean(0)
            weights = np.linalg.solve(
                system + PENALTY * np.eye(len(taught)), targets[taught] - usual
            )
            scores[folds == fold] = kernel[np.ix_(folds == fold, taught)] @ weights + usual
    return scores


def purity_of(features: Floats, first: int, twins: Rows) -> float:
    """How far past chance the rows from `first` on are each other's nearest: 1 for a cluster."""
    likeness = np.where(twins[first:, None] == twins, -1, features[first:] @ features.T)
    chance = 1 - first / len(features)
    return float(((likeness.argmax(1) >= first).mean() - chance) / (1 - chance))


def _cut(image: Image, edges: np.ndarray) -> Image:
    """The image's edge is repeated where the window runs past it."""
    start = np.floor(edges[:2]).astype(int)
    size = np.maximum(np.ceil(edges[2:]).astype(int) - start, 1)
    cut = cv2.getRectSubPix(image, size.tolist(), (start + (size - 1) / 2).tolist())
    return View(CROP, CROP).of(np.asarray(cut, np.uint8))


def _painted_out(image: Image, place: np.ndarray) -> Image:
    """Filled in from around it, since a plain patch would be a likeness of its own."""
    margin = MARGIN * (place[2:] - place[:2])
    edges = np.r_[place[:2] - margin, place[2:] + margin].clip(0, 1)
    left, top, right, bottom = np.rint(edges * np.tile(image.shape[1::-1], 2)).astype(int)
    hole = np.zeros(image.shape[:2], np.uint8)
    hole[top:bottom, left:right] = 1
    if hole.all():
        return np.full_like(image, 128)
    return np.asarray(cv2.inpaint(np.ascontiguousarray(image), hole, 2, cv2.INPAINT_TELEA))


def _plain(image: Image) -> Floats:
    """Histograms of colours in all of it and in its middle, and the strength of its edges."""
    small = View(32, 32).of(image)
    bins = (small // 64) @ np.array([16, 4, 1])
    colours = [np.bincount(b.ravel(), minlength=64) / b.size for b in (bins, bins[8:-8, 8:-8])]
    edges = np.abs(np.stack(np.gradient(small.mean(2)))).reshape(2, 4, 8, 4, 8).mean((2, 4)) / 512
    return np.sqrt(np.concatenate([*colours, edges.ravel()]), dtype=np.float32)


def _unit(features: np.ndarray) -> Floats:
    lengths = np.linalg.norm(features, axis=-1, keepdims=True)
    return np.asarray(features / (lengths + 1e-9), np.float32)
