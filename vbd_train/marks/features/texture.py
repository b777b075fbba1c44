"""Features of how an image was processed: statistics of its whitened 3×3 patches.

Whitening makes faint noise as loud as edges. A warp shows as less fine energy in some places, a
sticker as an extreme response somewhere, a filter in the colours, quantising in the histogram, a
vignette in the gentle slopes of brightness, and a collage in lines that are steep from end to end.
"""

import math
from enum import Enum, auto

import numpy as np
import torch
from scipy import fft
from torch import Tensor, nn
from torch.nn import functional as F

from vbd_scan.imaging.views import View
from vbd_train.learning.features import Features

WHITENED = 27  # a 3×3 patch has this many directions
# The centre pixel's colours and their two contrasts. With them there are 32 channels, which a
# processor's vectors read thirty times faster than 27.
COLOURS = ((4, 0, 0), (0, 4, 0), (0, 0, 4), (8, -8, 0), (-4, -4, 8))
VARIANCE_FLOOR = 1e-6  # about that of rounding to 8 bits
UNUSED_VARIANCE = 1e-3  # for colour in a grey set, where whitening would blow up rounding errors
ENERGY_FLOOR = 0.02  # of a response whose deviation is 1
POOL = 2
GRID, STRONGEST = 8, 12  # cells along a side for the strongest filters; the rest get half as many
COARSE_SIDE = 32
LEVELS = 256
DARKEST = 0.03  # added to brightness, so that its log is not all noise in the shadows
GENTLE = 0.05  # a step in log brightness; a steeper one is an edge, and counts for no more
SLOPE_GRID = 4
LEVEL_SLOPE = 0.5  # of a gentle one; added to slopes, so that their log is not all noise
SLOPES = (((-1, 0), (1, 0)), ((-1, 1), (0, 0)))  # kernels: downwards, and to the right
BLOCK, SPECTRUM_SIDE, LUMA = 8, 256, (76.2, 149.7, 29.1)  # JPEG's block, and its brightness to 255
SMALLEST_SIDE = 12  # the coarse scale must leave 2×2 energies
PLACES_IN_ALL, PLACES = 6e7, (1024, 6000)  # of one image: a small set can afford more


def stride_for(view: View, images: int) -> int:
    """Large images are read at their own resolution, but not at every place."""
    places = min(max(PLACES_IN_ALL / images, PLACES[0]), PLACES[1])
    stride = math.ceil(math.sqrt(view.height * view.width / places))
    return min(stride, max(1, min(view.height, view.width) // SMALLEST_SIDE))


class Scale(nn.Module):
    """The filters for images that are averaged over `shrink` pixels and read every `stride`."""

    filters: Tensor
    pairs: Tensor

    def __init__(self, planes: Tensor, shrink: int, stride: int) -> None:
        super().__init__()
        self.shrink, self.stride = shrink, stride
        patches = F.unfold(self.shrunk(planes), 3, stride=stride + 1).transpose(1, 2).flatten(0, 1)
        patches = patches.cpu().double()
        values, vectors = torch.linalg.eigh(patches.T @ patches / len(patches))
        values[values < VARIANCE_FLOOR / 100] = UNUSED_VARIANCE
        whitened = (vectors / (values + VARIANCE_FLOOR).sqrt()).T.flip(0)
        colours = F.pad(torch.tensor(COLOURS, dtype=torch.float32)[..., None, None], (1,) * 4)
        self.register_buffer("filters", torch.cat([whitened.float().view(-1, 3, 3, 3), colours]))
        first, second = torch.triu_indices(WHITENED, WHITENED, 1)
        self.register_buffer("pairs", first * len(self.filters) + second)

    def shrunk(self, planes: Tensor) -> Tensor:
        return F.avg_pool2d(planes, self.shrink) if self.shrink > 1 else planes

    def energy(self, planes: Tensor) -> Tensor:
        """Local log energy (N, 32, h, w)."""
        return _energy(self._responses(planes))

    def forward(self, planes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The responses' correlations, their extremes and sizes, and their local log energy."""
        responses = self._responses(planes)
        flat = responses.permute(0, 2, 3, 1).flatten(1, 2)
        products = flat.transpose(1, 2) @ flat / flat.shape[1]
        strength = (products.diagonal(dim1=1, dim2=2) + ENERGY_FLOOR**2).sqrt()
        correlations = products / (strength[:, :, None] * strength[:, None])
        highest, lowest, mean = flat.amax(1), flat.amin(1), flat.mean(1)
        peak = (torch.maximum(highest, -lowest) + ENERGY_FLOOR).log()
        sizes = torch.cat([highest, lowest, mean, peak, strength.log()], 1)
        return correlations.flatten(1)[:, self.pairs], sizes, _energy(responses)

    def _responses(self, planes: Tensor) -> Tensor:
        return F.conv2d(self.shrunk(planes), self.filters, stride=self.stride)


class Part(Enum):
    """The kinds of feature, the dearest to scan for first."""

    CORRELATIONS = auto()
    ENERGY = auto()
    HISTOGRAM = auto()
    COARSE = auto()
    SIZES = auto()
    SEAMS = auto()
    SHADING = auto()
    SPECTRUM = auto()  # of photographs alone


class TextureFeatures(Features):
    slopes: Tensor
    cosines: Tensor

    def __init__(self, view: View, images: Tensor, stride: int, spectrum: bool = False) -> None:
        """Whiten for a sample of uint8 `images` in `view`."""
        super().__init__(view)
        planes = planes_of(images)
        self.fine = Scale(planes, 1, stride)
        self.coarse = Scale(planes, max(2, min(view.height, view.width) // COARSE_SIDE), 1)
        height, width = (((side - 3) // stride + 1) // POOL for side in planes.shape[2:])
        self.cell = (math.ceil(height / GRID), math.ceil(width / GRID))
        self.shading_shrink = max(1, min(view.height, view.width) // COARSE_SIDE)
        self.shading_cell = tuple(
            math.ceil((side // self.shading_shrink - 1) / SLOPE_GRID) for side in planes.shape[2:]
        )
        self.register_buffer("slopes", torch.tensor(SLOPES)[:, None] / GENTLE)
        self.spectrum = spectrum and min(view.height, view.width) >= 2 * BLOCK
        cosines = torch.from_numpy(fft.dct(np.eye(BLOCK), norm="ortho", axis=0)).float()
        self.register_buffer("cosines", torch.kron(cosines, cosines).view(-1, 1, BLOCK, BLOCK))
        parts = self._parts(images[:1])
        widths = [part.shape[1] for part in parts.values()]
        columns = np.split(np.arange(sum(widths)), np.cumsum(widths)[:-1])
        self.columns = dict(zip(parts, columns, strict=True))

    def raw(self, images: Tensor) -> Tensor:
        return torch.cat(list(self._parts(images).values()), 1)

    def _parts(self, images: Tensor) -> dict[Part, Tensor]:
        planes = planes_of(images)
        correlations, sizes, energy = self.fine(planes)
        cells = F.avg_pool2d(energy, self.cell, ceil_mode=True)
        placed = (cells[:, :STRONGEST], F.avg_pool2d(cells[:, STRONGEST:], 2, ceil_mode=True))
        *coarse, coarse_energy = self.coarse(planes)
        slopes = self._slopes(planes)
        shading = F.avg_pool2d(slopes.clamp(-1, 1), self.shading_cell, ceil_mode=True)
        return {
            Part.CORRELATIONS: correlations,
            Part.ENERGY: torch.cat([_anywhere(energy), *(part.flatten(1) for part in placed)], 1),
            Part.HISTOGRAM: self._histogram(images),
            Part.COARSE: torch.cat([*coarse, _anywhere(coarse_energy)], 1),
            Part.SIZES: sizes,
            Part.SEAMS: _seams(slopes),
            Part.SHADING: shading.flatten(1),
        } | ({Part.SPECTRUM: self._spectrum(planes)} if self.spectrum else {})

    def _spectrum(self, planes: Tensor) -> Tensor:
        """Each frequency's log size in JPEG's blocks, and its excess over blocks half a step off.

        A photograph's first compression leaves that excess, and moving its pixels takes it away.
        """
        grey = (
            planes[..., :SPECTRUM_SIDE, :SPECTRUM_SIDE]
            * torch.tensor(LUMA).view(3, 1, 1).to(planes)
        ).sum(1, True)
        on, off = (
            F.conv2d(grey[..., start:, start:], self.cosines, stride=BLOCK)
            .abs_()
            .log1p_()
            .mean((2, 3))
            for start in (0, BLOCK // 2)
        )
        return torch.cat([on, on - off], 1)

    def _slopes(self, planes: Tensor) -> Tensor:
        grey = (planes[:, :1] + planes[:, 1:2] + planes[:, 2:]) / 3
        grey = F.avg_pool2d(grey, self.shading_shrink) if self.shading_shrink > 1 else grey
        return F.conv2d(grey.add_(0.5 + DARKEST).log_(), self.slopes)

    def _histogram(self, images: Tensor) -> Tensor:
        values = images[:, :: self.fine.stride, :: self.fine.stride].flatten(1).long()
        offsets = LEVELS * torch.arange(len(values), device=values.device)[:, None]
        counts = torch.bincount((values + offsets).flatten(), minlength=LEVELS * len(values))
        return (counts.view(-1, LEVELS) * (LEVELS / values.shape[1])).sqrt()


def planes_of(images: Tensor) -> Tensor:
    return (images / 255 - 0.5).permute(0, 3, 1, 2)


def _energy(responses: Tensor) -> Tensor:
    return F.avg_pool2d(responses.abs_(), POOL).add_(ENERGY_FLOOR).log_()


def _seams(slopes: Tensor) -> Tensor:
    """How much steeper each row and column is than its two neighbours, and the most of each."""
    steepness = slopes.abs().add_(LEVEL_SLOPE).log_()
    lines = (steepness[:, 0].mean(2), steepness[:, 1].mean(1))
    ridges = [2 * line[:, 1:-1] - line[:, :-2] - line[:, 2:] for line in lines]
    return torch.cat([part for ridge in ridges for part in (ridge, ridge.amax(1, True))], 1)


def _anywhere(energy: Tensor) -> Tensor:
    local = energy.permute(0, 2, 3, 1).flatten(1, 2)
    level = local.mean(1)
    spread = (local - level[:, None]).abs_().mean(1)
    return torch.cat([level, spread, local.amax(1), local.amin(1)], 1)
