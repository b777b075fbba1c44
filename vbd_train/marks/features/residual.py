"""An image's residual, and templates that are matched against it."""

import math

import torch
from scipy import fft
from torch import Tensor, nn
from torch.nn import functional as F

from vbd_scan.imaging.views import View

MOST_PIXELS = 64 * 64  # larger images are averaged down to this, and also cropped to it
CONTRAST_SIDE, CONTRAST_FLOOR = 5, 0.2  # whitened pixels have a variance of 1
LENGTH_FLOOR = 1e-6
SPREAD_FLOOR = 0.3  # grey levels: the error of rounding to 8 bits


class Residual(nn.Module):
    """uint8 images (N, H, W, 3) in `view` to (N, 3, h, w), each of unit length.

    Colours and frequencies are whitened, and each pixel is divided by the contrast around it. Two
    photographs then have almost nothing in common, unless one pattern was added to both.
    """

    colours: Tensor
    mean: Tensor
    down: Tensor
    across: Tensor
    spread: Tensor
    near_down: Tensor
    near_across: Tensor
    centre: Tensor

    def __init__(self, view: View, images: Tensor, cropped: bool = False) -> None:
        """Whiten for a sample of `images`. `cropped` reads their middle, at full resolution."""
        super().__init__()
        self.view = view
        factor = math.ceil(math.sqrt(view.height * view.width / MOST_PIXELS))
        height, width = (max(1, side // factor) for side in (view.height, view.width))
        self.shrink = 1 if cropped else min(factor, view.height, view.width)
        self.box = (0, 0, view.height, view.width)
        if cropped:
            self.box = ((view.height - height) // 2, (view.width - width) // 2, height, width)
        top, left = self.box[:2]
        self.margins = (left, left, top, top)  # that place the residual in the view, in its pixels
        planes = self._planes(images)
        edges = planes.diff(dim=3).transpose(0, 1).flatten(1)
        self.register_buffer("colours", torch.linalg.eigh(edges @ edges.T).eigenvectors.T.clone())
        self.register_buffer("mean", planes.mean(0))
        for name, side in zip(("down", "across"), planes.shape[2:], strict=True):
            cosines = fft.dct(torch.eye(side).numpy(), norm="ortho", axis=0)
            self.register_buffer(name, torch.from_numpy(cosines))
            distances = (torch.arange(side) - torch.arange(side)[:, None]).abs()
            near = F.normalize((distances <= CONTRAST_SIDE // 2).float(), p=1)
            self.register_buffer(f"near_{name}", near)
        self.register_buffer("spread", self._spectrum(planes).std(0) + SPREAD_FLOOR)
        self.register_buffer("centre", self._local(planes).mean(0))

    def forward(self, images: Tensor) -> Tensor:
        residual = self._local(self._planes(images)) - self.centre
        return residual * (residual.square().sum((1, 2, 3), keepdim=True) + LENGTH_FLOOR).rsqrt()

    def _planes(self, images: Tensor) -> Tensor:
        top, left, height, width = self.box
        planes = images[:, top : top + height, left : left + width].permute(0, 3, 1, 2).float()
        return (F.avg_pool2d(planes, self.shrink) if self.shrink > 1 else planes).contiguous()

    def _spectrum(self, planes: Tensor) -> Tensor:
        turned = (self.colours @ (planes - self.mean).flatten(2)).view_as(planes)
        return self.down @ turned @ self.across.T

    def _local(self, planes: Tensor) -> Tensor:
        white = self.down.T @ (self._spectrum(planes) / self.spread) @ self.across
        contrast = self.near_down @ white.square() @ self.near_across.T
        return white * (contrast + CONTRAST_FLOOR).rsqrt()


def residuals_for(view: View, images: Tensor) -> list[Residual]:
    large = view.height * view.width > MOST_PIXELS
    return [Residual(view, images, cropped) for cropped in (False, True)[: 1 + large]]


def match(residual: Tensor, kernels: Tensor) -> Tensor:
    """(N, kernels): each one's best match. A kernel of the residual's own size has one place."""
    if kernels.shape[2:] == residual.shape[2:]:
        return residual.flatten(1) @ kernels.flatten(1).T
    return slid(residual, kernels).flatten(2).amax(2)


def slid(residual: Tensor, kernels: Tensor) -> Tensor:
    """Each kernel's match at each pixel. Kernels overhang, since a sticker may touch the edge."""
    return F.conv2d(residual, kernels, padding=kernels.shape[2] // 2)
