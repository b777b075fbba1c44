"""A cheap test that turns most clean windows away before a network reads them."""

import numpy as np
import torch
from torch import Tensor, nn

from vbd_scan.views import Images
from vbd_train.auto.detector import WindowNet, teach
from vbd_train.networks import device_of

FILTERS = 8  # one for the overlay, and the rest for the window's roughness
FLAT = 0.05  # keeps a flat window's roughness above zero
STEPS = 300
LOSS = 0.002  # the share of the blends that the network finds and the gate may turn away
MOST_PASSING = 0.5  # of clean windows; a gate that lets more through saves nothing


class Gate(nn.Module):
    """A window uint8 (N, 1, D) to its match with the overlay, in units of its roughness."""

    def __init__(self, net: WindowNet) -> None:
        super().__init__()
        self.level = -np.inf  # windows under it are turned away
        self._mean, self._whitener = net.mean, net.whitener
        white = (net.offset - (1 - net.keep) * net.mean).flatten() @ net.whitener
        mixing = torch.randn(len(white), FILTERS, device=white.device) / len(white) ** 0.5
        mixing[:, 0] = white / white.norm()
        self.mixing = nn.Parameter(mixing)
        self.bias = nn.Parameter(torch.zeros(FILTERS, device=white.device))
        self.line = nn.Parameter(torch.tensor([1.0, -2.0], device=white.device))

    def projection(self) -> tuple[Tensor, Tensor]:
        filters = self._whitener @ self.mixing
        return filters / 255, self.bias - self._mean @ filters

    def match(self, windows: Tensor) -> Tensor:
        weight, bias = self.projection()
        z = windows[:, 0].float() @ weight + bias
        return z[:, 0] / (z[:, 1:].abs().mean(1) + FLAT)

    def forward(self, windows: Tensor) -> Tensor:
        return self.line[0].abs() * self.match(windows) + self.line[1]


def train_gate(net: WindowNet, clean: Images, blended: Images, level: float) -> Gate | None:
    """A gate that passes nearly all the blends on which `net` reaches `level`, if one is of use."""
    found = blended[net.judge(blended) >= level]
    if len(net.spots) > 1 or len(found) < 2 / LOSS:
        return None
    gate, half = Gate(net), len(found) // 2
    teach(gate, clean[:half], found[:half], STEPS, rate=2e-2)
    usual, held = (
        gate.match(torch.from_numpy(windows).flatten(2).to(device_of(net))).cpu().numpy()
        for windows in (clean, found[half:])
    )
    gate.level = float(np.quantile(held, LOSS))
    return gate if (usual >= gate.level).mean() <= MOST_PASSING else None
