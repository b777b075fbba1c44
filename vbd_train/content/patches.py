"""Features of what an image shows: how often it holds each of a dictionary of small patches.

The dictionary is k-means on whitened patches, as in Coates, Lee and Ng (2011). It needs no labels,
so it cannot learn a trigger, and a ridge regression on it is as accurate as a small network.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from vbd_scan.imaging.views import View
from vbd_train.learning.features import Features

VIEW = View(32, 32)
CELLS = 3  # along each side of the grid in which matches are counted
FLAT = 5e-4  # added to a patch's variance, so that noise in a flat one is not blown up
WHITENING_FLOOR = 0.1
MATCH = 0.5  # deviations; a weaker response counts for nothing
ROOT_FLOOR = 1e-4  # the square root is too steep at zero for two runtimes to agree
PATCHES, ROUNDS = 30_000, 5  # of k-means
BLUR, CONTRAST = 0.55, 0.3  # deviations of a thumbnail: its blur in its own pixels, and its values


@dataclass(frozen=True)
class Dictionary:
    side: int
    stride: int
    words: int
    shrink: int = 1  # the image is blurred and reduced by this much first
    grey: bool = False


DETAIL = Dictionary(side=6, stride=2, words=96)
OUTLINE = Dictionary(side=5, stride=1, words=48, shrink=2, grey=True)  # blind to colour and grain
LAYOUT = Dictionary(side=3, stride=1, words=32, shrink=4)  # blind to blur and to all fine detail


class PatchFeatures(Features):
    """Windows are averaged by matrix products, which take a fifth of the time of pooling."""

    filters: Tensor
    patch_mean: Tensor  # (places, side): each patch's rows, or its columns
    cell_mean: Tensor  # (cells, places)
    blur: Tensor

    def __init__(self, kind: Dictionary, images: Tensor, rng: np.random.Generator) -> None:
        """Learn the dictionary from a sample of uint8 `images` in `VIEW`."""
        super().__init__(VIEW)
        self.kind = kind
        centres = kind.shrink * (torch.arange(VIEW.width // kind.shrink) + 0.5) - 0.5
        offsets = (torch.arange(VIEW.width) - centres[:, None]) / kind.shrink
        self.register_buffer("blur", F.normalize(torch.exp(-0.5 * (offsets / BLUR) ** 2), p=1))
        planes = self._planes(images)
        patches = F.unfold(planes, kind.side, stride=kind.stride).transpose(1, 2).flatten(0, 1)
        patches = patches[rng.integers(len(patches), size=PATCHES)].unflatten(1, (-1, kind.side**2))
        self.register_buffer("filters", _learn(patches, kind, rng))
        self.register_buffer("patch_mean", _means(planes.shape[-1], kind.side, kind.stride))
        places = len(self.patch_mean)
        cells = _means(places, places - (CELLS - 1) * (places // CELLS), places // CELLS)
        self.register_buffer("cell_mean", torch.kron(cells, cells))

    def raw(self, images: Tensor) -> Tensor:
        planes, mean = self._planes(images), self.patch_mean
        variance = mean @ planes.square() @ mean.T - (mean @ planes @ mean.T).square()
        channels_last = planes.contiguous(memory_format=torch.channels_last)
        matches = F.conv2d(channels_last, self.filters, stride=self.kind.stride)
        matches = F.softshrink(matches.mul_((variance.mean(1, keepdim=True) + FLAT).rsqrt()), MATCH)
        matches = matches.permute(0, 2, 3, 1).flatten(1, 2)
        signed = self.cell_mean @ matches
        size = self.cell_mean @ matches.abs_()
        both = torch.cat([size + signed, size - signed], 1) / 2  # a word, and its negative
        return (both + ROOT_FLOOR).sqrt().flatten(1)

    def _planes(self, images: Tensor) -> Tensor:
        planes = images.permute(0, 3, 1, 2).contiguous() / 255 - 0.5
        if self.kind.shrink == 1:
            return planes
        small = (
            self.blur @ (planes.mean(1, keepdim=True) if self.kind.grey else planes) @ self.blur.T
        )
        return small * (CONTRAST / (small.std((2, 3)).mean(1) + 1 / 255))[:, None, None, None]


def _means(length: int, window: int, stride: int) -> Tensor:
    return torch.eye(length).unfold(0, window, stride).mean(2)


def _learn(patches: Tensor, kind: Dictionary, rng: np.random.Generator) -> Tensor:
    """Filters (words, channels, side, side) from patches (n, channels, side²)."""
    channels = patches.shape[1]
    rows = (patches - patches.mean(2, keepdim=True)).flatten(1)
    rows = rows / (rows.square().mean(1, keepdim=True) + FLAT).sqrt()
    values, vectors = torch.linalg.eigh(rows.T @ rows / len(rows))
    whitening = vectors / (values.clamp(min=0) + WHITENING_FLOOR).sqrt() @ vectors.T
    rows = rows @ whitening
    words = F.normalize(torch.from_numpy(rng.standard_normal((kind.words, rows.shape[1]), "f")))
    for _ in range(ROUNDS):
        matches = rows @ words.T
        best = matches.abs().argmax(1, keepdim=True)
        credit = torch.zeros_like(matches).scatter_(1, best, matches.gather(1, best))
        words = F.normalize(credit.T @ rows + words)
    filters = (words @ whitening).unflatten(1, (channels, -1))
    return (filters - filters.mean(2, keepdim=True)).unflatten(2, (kind.side, kind.side))
