"""Nominating regions by the encoder's patches: things that look alike, without being copies.

Each image offers the patches that its look-alikes explain worst. Offers that gather tightly seed a
linear detector, which is refined on its own hits.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from vbd_train.dataset import Dataset, Rows
from vbd_train.embeddings import Embeddings, directions
from vbd_train.learning.index import best_unlike
from vbd_train.learning.threads import side_by_side

WHITENING_IMAGES, DIMENSIONS = 300, 160
OFFERS, LOOK_ALIKES = 3, 4
NEIGHBOURS, SAME_SEED = 4, 0.35
REFINEMENTS, FEWEST = 3, 6
ASKED, SHARED_SEEDS = 16, 2  # images whose every patch is tried, and the patches that are kept
STRAY = 3  # images of its label that one of another outweighs
AT_ONCE = 128  # images


@dataclass(frozen=True)
class Whitening:
    mean: Tensor
    basis: Tensor

    def __call__(self, tokens: np.ndarray | Tensor) -> Tensor:
        """int8 (..., D) to (..., DIMENSIONS), of unit length."""
        return F.normalize((directions(tokens) - self.mean) @ self.basis, dim=-1)


def whitening_for(embeddings: Embeddings, rng: np.random.Generator) -> Whitening:
    rows = rng.permutation(len(embeddings.tokens))[:WHITENING_IMAGES]
    patches = directions(np.concatenate([embeddings.tokens[row][1:] for row in rows]))
    values, vectors = torch.linalg.eigh(patches.T.cov())
    basis = vectors / (values.clamp(min=0) + values.mean() / 100 + 1e-12).sqrt()
    return Whitening(patches.mean(0), basis[:, -DIMENSIONS:].contiguous())


class Patches:
    """The whitened patches of some images, numbered from 0. A shorter image's last one repeats."""

    def __init__(
        self, dataset: Dataset, embeddings: Embeddings, whitening: Whitening, rows: Rows
    ) -> None:
        most = max(len(embeddings.tokens[row]) for row in rows) - 1
        self.rows, self.scenes = rows, torch.from_numpy(dataset.scenes[rows])
        self.values = torch.empty((len(rows), most, whitening.basis.shape[1]))
        self.whole = torch.from_numpy(embeddings.whole[rows, : embeddings.whole.shape[1] // 2])

        def fill(place: int) -> None:
            tokens = embeddings.tokens[rows[place]][1:]
            self.values[place] = whitening(tokens[np.arange(most).clip(max=len(tokens) - 1)])

        side_by_side(fill, range(len(rows)))

    def best(self, detectors: Tensor) -> tuple[Tensor, Tensor]:
        """(images, detectors): each one's highest score in each image, and the patch with it."""
        parts = side_by_side(lambda part: (part @ detectors.T).max(1), self.values.split(AT_ONCE))
        return torch.cat([part[0] for part in parts]), torch.cat([part[1] for part in parts])

    def offers(self) -> Tensor:
        """(images, OFFERS, DIMENSIONS)"""
        likeness = self.whole @ self.whole.T
        likeness[self.scenes[:, None] == self.scenes] = -1
        nearest = likeness.topk(min(LOOK_ALIKES, len(likeness))).indices

        def offered(place: int) -> Tensor:
            own = self.values[place]
            explained = (self.values[nearest[place]] @ own.T).amax(1).mean(0)
            return own[explained.topk(min(OFFERS, len(own)), largest=False).indices]

        return torch.stack(side_by_side(offered, range(len(self.rows))))


def seeds(offers: Tensor, scenes: Tensor, count: int) -> Tensor:
    """The offers that recur most closely in other scenes, and are unlike each other."""
    flat, each = offers.flatten(0, 1), offers.shape[1]

    def density(start: int) -> Tensor:
        own = offers[start : start + AT_ONCE]
        near = (own.flatten(0, 1) @ flat.T).unflatten(1, (-1, each)).amax(2)
        same = scenes[start : start + AT_ONCE, None] == scenes
        near[same.repeat_interleave(each, 0)] = -1
        return near.topk(min(NEIGHBOURS, len(offers))).values.mean(1)

    densities = torch.cat(side_by_side(density, range(0, len(offers), AT_ONCE)))
    return flat[best_unlike(flat, densities, count, SAME_SEED, -1)]


def shared_by(patches: Patches, suspects: Rows, others: Rows) -> Tensor:
    """The patches that recur most in the `suspects`, and least in the `others`.

    This is diverse density (Maron and Lozano-Pérez 1998). It sees a faint thing, which is never an
    image's oddest, and so is not offered.
    """
    some, scenes = suspects[:ASKED], patches.scenes[suspects]

    def density(place: int) -> Tensor:
        apart = suspects[(scenes != patches.scenes[place]).numpy()]
        inside, outside = (
            (patches.values[rows] @ patches.values[place].T).amax(1).sort(0).values
            for rows in (apart, others)
        )
        return inside[len(inside) // 2 :].mean(0) - outside[len(outside) // 2 :].mean(0)

    left, flat = torch.cat(side_by_side(density, some)), patches.values[some].flatten(0, 1)
    return flat[best_unlike(flat, left, SHARED_SEEDS, SAME_SEED, -1)]


def refined(
    patches: Patches, detectors: Tensor, labels: Tensor, gains: Tensor | None
) -> list[tuple[Rows, Rows, Rows]]:
    """For each detector: the images that it ends with, the best first, their patches, and half as
    many runners-up.

    A group ends at its scores' widest gap, or where the sum of its images' `gains` is highest.
    Things that vary leave no gap, so it also goes on for as long as its images keep to one label.
    """
    for _ in range(REFINEMENTS + 1):
        scores, places = patches.best(detectors)
        ranked, order = scores.topk(max(len(scores) // 4, 2 * FEWEST), dim=0)
        if gains is None:
            sizes = (ranked[FEWEST - 3 : -6] - ranked[FEWEST + 3 :]).argmax(0) + FEWEST
        else:
            sizes = (gains[order].cumsum(0).argmax(0) + 1).clamp(min=FEWEST)
        label = labels[order[:FEWEST]].mode(0).values
        run = torch.where(labels[order] == label, 1, -STRAY).cumsum(0).argmax(0) + 1
        most = (labels[:, None] == label).sum(0) * (label >= 0) // 4
        sizes = sizes.maximum(run.minimum(most))
        found = [(order[:size, n], places[order[:size, n], n]) for n, size in enumerate(sizes)]
        detectors = F.normalize(torch.stack([patches.values[where].mean(0) for where in found]))
    return [
        (images.numpy(), at.numpy(), order[len(images) :, n][: len(images) // 2].numpy())
        for n, (images, at) in enumerate(found)
    ]
