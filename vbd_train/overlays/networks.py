"""The pixel detector: a small network that reads a few windows of pixels.

It sees each window twice: as it is, and with the overlay taken off again. Taking it off makes a
carrier smoother and a clean image rougher.
"""

from collections.abc import Sequence
from copy import deepcopy

import numpy as np
import torch
from scipy.ndimage import binary_dilation
from torch import Tensor, nn
from torch.nn import functional as F

from vbd_scan.imaging.views import Images
from vbd_train.dataset import Rows
from vbd_train.learning.networks import device_of
from vbd_train.overlays.background.windows import Place, WindowModel, cut
from vbd_train.overlays.overlay import Overlay

FILTERS, FEWEST_FILTERS = 48, 12  # shared out among the windows
PLAIN = 16  # features of the pixels as they are: white is likelier on a bright window
HIDDEN = (48, 32)  # small enough that decoding, not this, bounds a scan
LEAST_KEEP = 0.3  # of 1 − α; what a nearly opaque overlay hides cannot be brought back
LEAST_POWER = 0.005  # keeps a flat window's gain finite
SCORED_AT_ONCE = 2048  # windows scored at once, to stay in cache


class WindowNet(nn.Module):
    """Windows uint8 (N, K, D) to log-likelihood ratios (N,), for one overlay.

    `spots` are the windows' places, counted from the overlay's box.
    """

    mean: Tensor
    whitener: Tensor
    offset: Tensor
    keep: Tensor

    def __init__(self, model: WindowModel, overlay: Overlay, spots: Sequence[Place]) -> None:
        super().__init__()
        self.side, self.spots = model.side, tuple(spots)
        count, size = len(spots), len(model.mean)
        self.register_buffer("mean", torch.from_numpy(model.mean))
        self.register_buffer("whitener", torch.from_numpy(model.whitener))
        self.register_buffer("offset", torch.zeros(count, 1, size))
        self.register_buffer("keep", torch.ones(count, 1, size))
        self.aim(overlay)

        filters = max(FEWEST_FILTERS, FILTERS // count)
        masks = [overlay.crop(overlay.mask, *spot, self.side, self.side) for spot in spots]
        near = np.stack([binary_dilation(mask, np.ones((3, 3))) for mask in masks])
        focus = torch.from_numpy(np.repeat(near.reshape(count, -1), 3, 1) * 0.8 + 0.2).float()
        focus /= focus.norm(dim=1, keepdim=True)
        self.mixing = nn.Parameter(torch.randn(count, size, filters) * focus[..., None])
        self.plain = nn.Parameter(torch.randn(count, size, PLAIN) / size**0.5)
        features = 3 * filters + PLAIN + 3
        scale = (3 * features * count) ** -0.5
        self.first = nn.Parameter(torch.randn(count, features, HIDDEN[0]) * scale)
        self.bias = nn.Parameter(torch.zeros(HIDDEN[0]))
        self.second, self.last = nn.Linear(*HIDDEN), nn.Linear(HIDDEN[1], 1)

    def aim(self, overlay: Overlay) -> "WindowNet":
        """Take this overlay off from now on."""
        for index, spot in enumerate(self.spots):
            offset, cover = overlay.terms(*spot, self.side, self.side)
            self.offset[index, 0] = torch.from_numpy(offset.ravel())
            self.keep[index, 0] = torch.from_numpy(1 - cover.ravel())
        return self

    def moved(self, overlay: Overlay, spots: Sequence[Place]) -> "WindowNet":
        """A copy for windows a pixel or two off, which then has little left to learn."""
        net = deepcopy(self)
        for index, (old, new) in enumerate(zip(self.spots, spots, strict=True)):
            down, across = old[0] - new[0], old[1] - new[1]
            for weights in (net.mixing, net.plain):
                grid = weights.data[index].view(self.side, self.side, -1)
                grid[:] = F.pad(grid, (0, 0, across, -across, down, -down))
        net.spots = tuple(spots)
        return net.aim(overlay)

    def projection(self) -> tuple[Tensor, Tensor]:
        """The weight (K, D, ·) and bias that give the seen, unblended and plain features."""
        filters = self.whitener @ self.mixing
        keep = self.keep.clamp(min=LEAST_KEEP)
        weight = torch.cat([filters, filters / keep.mT, self.plain], 2) / 255
        centres = (self.mean[None, None], self.mean + self.offset / keep)
        bias = [*(centre @ filters for centre in centres), self.plain.sum(1, keepdim=True) / 2]
        return weight, -torch.cat(bias, 2)

    def reach(self) -> tuple[Tensor, Tensor]:
        """The least and greatest value, of 0 to 255, that a carrier can have: each (K, 1, D)."""
        return 255 * self.offset.clamp(0, 1), 255 * (self.offset + self.keep).clamp(0, 1)

    def forward(self, windows: Tensor) -> Tensor:
        pixels = windows.transpose(0, 1).float()
        weight, bias = self.projection()
        filters = self.mixing.shape[2]
        seen, bare, plain = torch.baddbmm(bias, pixels, weight).split([filters, filters, PLAIN], 2)
        power, bare_power = (z.square().mean(2, keepdim=True) + LEAST_POWER for z in (seen, bare))
        gain = (2 / (power + bare_power)).sqrt()
        beyond = (pixels - pixels.clamp(*self.reach())).abs().sum(2, keepdim=True)
        bare = bare * gain
        features = (
            *(bare, bare.abs(), (seen * gain).abs(), plain),
            *(power.log() / 2, 4 * (power / bare_power).log(), beyond.log1p() / 2),
        )
        hidden = (torch.cat(features, 2) @ self.first).sum(0) + self.bias
        return self.last(self.second(hidden.relu()).relu())[:, 0]

    def judge(self, windows: Images) -> np.ndarray:
        """The logits of windows (n, K, side, side, 3)."""
        flat = torch.from_numpy(windows).flatten(2)
        return (
            torch.cat([self(part.to(device_of(self))) for part in flat.split(SCORED_AT_ONCE)])
            .cpu()
            .numpy()
        )


class PixelDetector(nn.Module):
    """A network and the places where it reads an image. Triggers of one shape share a network."""

    def __init__(self, net: WindowNet, places: Sequence[Place], prefilter: nn.Module | None = None):
        super().__init__()
        self.net, self.places, self.prefilter = net, tuple(places), prefilter

    def windows(self, images: Images, rows: Rows) -> Images:
        return np.stack([cut(images, rows, *place, self.net.side) for place in self.places], 1)

    def logits(self, images: Images, rows: Rows) -> np.ndarray:
        parts = np.array_split(rows, len(rows) // (8 * SCORED_AT_ONCE) + 1)
        return np.concatenate([self.net.judge(self.windows(images, part)) for part in parts])
