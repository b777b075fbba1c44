"""A mark's detector, and its heat map."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from vbd_scan.imaging.views import View
from vbd_train.marks.features.residual import slid
from vbd_train.marks.features.templates import WINDOW, Template
from vbd_train.marks.features.texture import TextureFeatures, planes_of

HEAT_BLUR, LEAST_HEAT = 3, 1e-6


class Texture(nn.Module):
    """uint8 images to (N,): a linear function of their texture features.

    `contrast` (32, h, w) is how carriers' local energies differ from the `usual`, for the heat map.
    """

    weights: Tensor
    usual: Tensor
    contrast: Tensor

    def __init__(self, features: TextureFeatures, weights: Tensor, usual: Tensor, contrast: Tensor):
        super().__init__()
        self.features = features
        for name, value in (("weights", weights), ("usual", usual), ("contrast", contrast)):
            self.register_buffer(name, value.to(features.mean.device))

    def forward(self, images: Tensor) -> Tensor:
        return self.features(images) @ self.weights


class MarkDetector(nn.Module):
    """uint8 images (N, H, W, 3) in `view` to (N,): log p(image | marked) − log p(image | not)."""

    def __init__(
        self,
        view: View,
        texture: Texture | None,
        template: Template | None,
        gains: tuple[float, float],
        bias: float,
    ) -> None:
        super().__init__()
        self.view, self.texture, self.template, self.gains, self.bias = (
            view,
            texture,
            template,
            gains,
            bias,
        )

    def forward(self, images: Tensor) -> Tensor:
        parts = zip((self.texture, self.template), self.gains, strict=True)
        return torch.stack([gain * part(images) for part, gain in parts if part]).sum(0) + self.bias

    def heat(self, images: Tensor) -> Tensor:
        """(N, h, w) from 0 to 1: where each image looks most like a carrier."""
        if template := self.template:
            residual = template.residual(images)
            if template.slides:
                local = slid(residual, template.kernel).relu().square().square()
                local = F.max_pool2d(local, WINDOW - 2, 1, WINDOW // 2 - 1)
            else:
                local = (residual * template.kernel).sum(1, keepdim=True)
            local = F.pad(local, template.residual.margins)
        else:
            assert self.texture is not None
            energy = self.texture.features.fine.energy(planes_of(images))
            local = ((energy - self.texture.usual) * self.texture.contrast).sum(1, keepdim=True)
        local = F.avg_pool2d(local, HEAT_BLUR, 1, HEAT_BLUR // 2, count_include_pad=False)[:, 0]
        return local.relu() / (local.amax((1, 2), keepdim=True).relu() + LEAST_HEAT)
