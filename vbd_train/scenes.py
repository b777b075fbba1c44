"""Scenes: video frames, bursts, augmented twins and duplicates, which are no fresh evidence.

Each scene is the near-copies of one leading image, so a chain of look-alikes never joins a class
into one. Only images in one cell of a coarse index are compared, so the cost grows as the set does.
"""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from vbd_scan.imaging.views import View
from vbd_train.dataset import Dataset, Rows
from vbd_train.embeddings import Embeddings
from vbd_train.learning.features import over
from vbd_train.learning.index import cells_of
from vbd_train.learning.threads import side_by_side

THUMBNAIL = View(16, 16)
FLAT = 2.0  # grey levels; a steeper slope counts little more, so a loud sticker joins no images
# Cosines of edges: enough alone, and enough where the encoder sees the same thing too.
SAME_EDGES, LIKE_EDGES, SAME_CONTENT = 0.75, 0.3, 0.88
WHOLE, CELL, ROUNDS = 4000, 400, 3  # images that are compared each with each; and in a larger set
SCATTERED = 4  # plain images of its scene, among which one more hit counts anew
TWINS = 12  # images; a larger scene is a camera's view, in which each frame has other objects
_Likeness = list[Tensor]  # the edges' mirror-even and mirror-odd halves, then the encoder's view


def group_scenes(dataset: Dataset, embeddings: Embeddings | None, rng: np.random.Generator) -> Rows:
    """(N,) the row of each image's leader."""
    leaders = np.arange(len(dataset.labels))
    edges = over(_edges, dataset, leaders, THUMBNAIL, "cpu")

    def encoded(rows: Rows) -> _Likeness:
        return [F.normalize(embeddings.centred(rows))] if embeddings else []

    def indexed(rows: Rows) -> Tensor:
        return (encoded(rows) or [F.normalize(edges[rows, 0].float())])[0]

    for _ in range(1 if len(leaders) <= WHOLE else ROUNDS):
        rows, joined = np.unique(leaders), np.arange(len(leaders))
        cells = [rows] if len(rows) <= WHOLE else cells_of(indexed, rows, CELL, WHOLE, rng)
        joined[np.concatenate(cells)] = np.concatenate(
            side_by_side(lambda at: _led([*edges[at].float().unbind(1), *encoded(at)], at), cells)
        )
        leaders = joined[leaders]
    return leaders


def count_scenes(scenes: Rows, rows: Rows) -> float:
    """How many independent sightings these images are.

    A scene counts once, unless the images are scattered among its others: what is on a few frames
    of a fixed camera is no part of its view.
    """
    named, hits = np.unique(scenes[rows], return_counts=True)
    rest = np.bincount(scenes)[named] - hits
    return float(np.clip(rest / SCATTERED, 1, hits).sum())


def spread(scenes: Rows, rows: Rows, peers: Rows) -> float:
    """The scenes among `rows`, for each that as many of their `peers` would show: at most 1."""
    sizes = np.unique(scenes[peers], return_counts=True)[1]
    expected = (1 - (1 - min(1, len(rows) / max(len(peers), 1))) ** sizes).sum()
    return min(1.0, len(np.unique(scenes[rows])) / max(float(expected), 1))


def one_of_each(scenes: Rows, rows: Rows) -> Rows:
    """The first of `rows` from each scene, in their order."""
    return rows[np.sort(np.unique(scenes[rows], return_index=True)[1])]


def _edges(images: Tensor) -> Tensor:
    """(N, 2, D): two halves whose cosines add for a copy, and subtract for a mirrored one."""
    grey = images.float().mean(3)
    down, across = grey[:, 2:, 1:-1] - grey[:, :-2, 1:-1], grey[:, 1:-1, 2:] - grey[:, 1:-1, :-2]
    edges = torch.stack([down, across], 1) / (down.hypot(across) + FLAT)[:, None]
    mirrored, half = edges.flip(3) * torch.tensor([1, -1]).view(2, 1, 1), edges.shape[3] // 2
    halves = torch.stack([edges + mirrored, edges - mirrored], 1)[..., :half].flatten(2)
    halves = F.pad(halves, (0, 1))
    halves[:, 0, -1] = 1  # blank images have no edge, and are all one scene
    return F.normalize(halves.flatten(1)).view_as(halves).half()


def _led(likeness: _Likeness, rows: Rows) -> Rows:
    """Each one's leader among `rows`. Those with the most near-copies lead first."""
    even, odd, *encoded = (part.numpy() @ part.numpy().T for part in likeness)
    even += np.abs(odd, out=odd)
    near = even >= SAME_EDGES
    for content in encoded:
        near |= (content >= SAME_CONTENT) & (even >= LIKE_EDGES)
    counts, leaders, free = near.sum(1), rows.copy(), np.ones(len(rows), bool)
    for first in np.argsort(-counts, kind="stable")[: (counts > 1).sum()]:
        if free[first]:
            leaders[near[first] & free] = rows[first]
            free &= ~near[first]
    return leaders
