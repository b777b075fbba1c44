"""A cheap test that turns most clean windows away before a network reads them."""

import numpy as np
import torch
from torch import Tensor, nn

from vbd_scan.imaging.views import Images
from vbd_train.auto.detector import WindowNet, teach
from vbd_train.learning.networks import device_of

FILTERS, HIDDEN = 8, 16
FLAT = 0.05  # keeps a flat window's roughness above zero
STEPS = 800
LOSS = 0.002  # the share of the blends that the network finds and the gate may turn away
MOST_PASSING = 0.5  # of clean windows; a gate that lets more through saves nothing


class Gate(nn.Module):
    """A window uint8 (N, 1, D) to a logit, from a few linear filters, at a tenth of the cost.

    One matched filter in their place lets 40% of clean windows through on a faint square.
    """

    def __init__(self, net: WindowNet) -> None:
        super().__init__()
        self.level = -np.inf  # windows under it are turned away
        self._mean, self._whitener = net.mean, net.whitener
        # Start from the directions that the network itself leans on most.
        directions = torch.linalg.svd(net.mixing[0].cpu(), full_matrices=False)[0]
        self.mixing = nn.Parameter(directions[:, :FILTERS].contiguous())
        self.first, self.last = nn.Linear(2 * FILTERS, HIDDEN), nn.Linear(HIDDEN, 1)

    def projection(self) -> tuple[Tensor, Tensor]:
        filters = self._whitener @ self.mixing
        return filters / 255, -self._mean @ filters

    def forward(self, windows: Tensor) -> Tensor:
        weight, bias = self.projection()
        z = windows[:, 0].float() @ weight + bias
        z = z / (z.abs().mean(1, keepdim=True) + FLAT)
        return self.last(self.first(torch.cat([z, z.abs()], 1)).relu())[:, 0]


def train_gate(net: WindowNet, clean: Images, blended: Images, level: float) -> Gate | None:
    """A gate that passes nearly all the blends on which `net` reaches `level`, if one is of use."""
    found = blended[net.judge(blended) >= level]
    if len(net.spots) > 1 or len(found) < 2 / LOSS:
        return None
    gate, half = Gate(net).to(device_of(net)), len(found) // 2
    teach(gate, clean[:half], found[:half], STEPS, rate=1.5e-2)
    usual, held = (
        gate(torch.from_numpy(windows).flatten(2).to(device_of(net))).cpu().numpy()
        for windows in (clean, found[half:])
    )
    gate.level = float(np.quantile(held, LOSS))
    return gate if (usual >= gate.level).mean() <= MOST_PASSING else None
