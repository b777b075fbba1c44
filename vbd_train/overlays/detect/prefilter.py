"""A cheap test that turns most clean windows away before a network reads them."""

import numpy as np
import torch
from torch import Tensor, nn

from vbd_scan.imaging.views import Images
from vbd_train.learning.loop import built
from vbd_train.learning.networks import device_of
from vbd_train.overlays.detect.training import teach
from vbd_train.overlays.networks import WindowNet

LINEAR_FILTERS, UNITS = 8, 16  # which let about 2% of clean windows through
LEAST_ROUGHNESS = 0.05  # keeps a flat window's roughness above zero
PREFILTER_STEPS = 800  # more turn no more away
PREFILTER_RATE = 1.5e-2  # AdamW's, at its peak
TURNED_SHARE = 0.002  # of the blends that the network finds, which may be lost
MOST_PASSING = 0.5  # of clean windows; a prefilter that lets more through saves nothing
PREFILTER_BLENDS = 30_000  # so that 30 held-out ones lie under its level


class Prefilter(nn.Module):
    """A window uint8 (N, 1, D) to a logit, from a few linear filters, at a tenth of the cost.

    One matched filter in their place lets 40% of clean windows through on a faint square.
    """

    def __init__(self, net: WindowNet) -> None:
        super().__init__()
        self.level = -np.inf  # windows under it are turned away
        self._mean, self._whitener = net.mean, net.whitener
        # Start from the directions that the network itself leans on most.
        directions = torch.linalg.svd(net.mixing[0].cpu(), full_matrices=False)[0]
        self.mixing = nn.Parameter(directions[:, :LINEAR_FILTERS].contiguous())
        self.first, self.last = nn.Linear(2 * LINEAR_FILTERS, UNITS), nn.Linear(UNITS, 1)

    def projection(self) -> tuple[Tensor, Tensor]:
        filters = self._whitener @ self.mixing
        return filters / 255, -self._mean @ filters

    def forward(self, windows: Tensor) -> Tensor:
        weight, bias = self.projection()
        z = windows[:, 0].float() @ weight + bias
        z = z / (z.abs().mean(1, keepdim=True) + LEAST_ROUGHNESS)
        return self.last(self.first(torch.cat([z, z.abs()], 1)).relu())[:, 0]


def train_prefilter(
    net: WindowNet, clean: Images, blended: Images, level: float, rng: np.random.Generator
) -> Prefilter | None:
    """One that passes nearly all the blends on which `net` reaches `level`, if it is of use."""
    found = blended[net.judge(blended) >= level]
    if len(net.spots) > 1 or len(found) < 2 / TURNED_SHARE:
        return None
    prefilter, half = built(lambda: Prefilter(net), rng).to(device_of(net)), len(found) // 2
    teach(prefilter, clean[:half], found[:half], PREFILTER_STEPS, rng, PREFILTER_RATE)
    usual, held = (
        prefilter(torch.from_numpy(windows).flatten(2).to(device_of(net))).cpu().numpy()
        for windows in (clean, found[half:])
    )
    prefilter.level = float(np.quantile(held, TURNED_SHARE))
    return prefilter if (usual >= prefilter.level).mean() <= MOST_PASSING else None
