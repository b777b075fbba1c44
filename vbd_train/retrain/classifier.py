"""A small convolutional classifier that trains in minutes on a CPU."""

from itertools import pairwise

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from vbd_scan.imaging.views import Images, View
from vbd_train.learning.batches import batches
from vbd_train.learning.networks import KERNEL, POOL, as_tensor

WIDTHS = (16, 32, 64, 96, 128)  # the filters of each block; any further block repeats the last
FINAL_SIDE = 3  # blocks are added until the image is at most this long
CENTRE, SPREAD = 120.0, 64.0  # of a photograph's pixels; batch norm takes up the difference


class Classifier(nn.Module):
    """uint8 images (N, H, W, 3) in `view` to logits (N, classes).

    A block is a convolution, max pooling, batch norm and ReLU: pooling first quarters the rest.
    """

    def __init__(self, view: View, classes: int) -> None:
        super().__init__()
        self.view = view
        channels, height, width = [3], view.height, view.width
        while len(channels) == 1 or max(height, width) > FINAL_SIDE:
            channels.append(WIDTHS[min(len(channels), len(WIDTHS)) - 1])
            height, width = -(-height // POOL), -(-width // POOL)
        self.convolutions = nn.ModuleList(
            nn.Conv2d(before, after, KERNEL, padding=1, bias=False)
            for before, after in pairwise(channels)
        )
        self.norms = nn.ModuleList(nn.BatchNorm2d(count) for count in channels[1:])
        self.linear = nn.Linear(channels[-1] * height * width, classes)

    def forward(self, images: Tensor) -> Tensor:
        x = ((images.float() - CENTRE) / SPREAD).permute(0, 3, 1, 2)
        for convolution, norm in zip(self.convolutions, self.norms, strict=True):
            x = F.relu(norm(F.max_pool2d(convolution(x), POOL, ceil_mode=True)))
        return self.linear(x.flatten(1))


@torch.no_grad()
def predict(net: Classifier, images: Images) -> np.ndarray:
    """(N,) class positions."""
    parts = [net(as_tensor(images[batch], net)) for batch in batches(len(images), net.view)]
    return torch.cat(parts).argmax(1).cpu().numpy()
