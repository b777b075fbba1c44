"""What a pixel's neighbours do not predict. Photographs are smooth, so a faint blend is loud."""

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from vbd_scan.imaging.views import Image, Images
from vbd_train.dataset import Floats, Rows
from vbd_train.learning.batches import row_batches
from vbd_train.overlays.background.windows import FLAT_POWER, WindowModel

RESIDUAL_SIDE = 5  # of the filter; pixels further off predict next to nothing
RESIDUAL_REACH = 2 * (RESIDUAL_SIDE // 2)  # of the filter, then of the contrast around it
CHANNELS = 7  # as `Residual` lists them


class Residual(nn.Module):
    """uint8 (N, H, W, 3) to (N, 7, H, W), less RESIDUAL_REACH pixels at each edge.

    The channels: three of residual in units of the local contrast, the log of that contrast, and
    the three of the pixel itself.
    """

    kernel: Tensor

    def __init__(self, images: Images, rng: np.random.Generator) -> None:
        super().__init__()
        whitener = WindowModel.of(images, RESIDUAL_SIDE, rng, shading=1).whitener
        centre = whitener.reshape(RESIDUAL_SIDE, RESIDUAL_SIDE, 3, RESIDUAL_SIDE, RESIDUAL_SIDE, 3)[
            RESIDUAL_SIDE // 2, RESIDUAL_SIDE // 2
        ]
        centre = (centre + centre[:, :, ::-1]) / 2  # so a mirrored image has a mirrored residual
        self.register_buffer("kernel", torch.from_numpy(centre / 255).permute(0, 3, 1, 2))

    def forward(self, images: Tensor) -> Tensor:
        centred = (images - 127.5).permute(0, 3, 1, 2)
        residual = F.conv2d(centred, self.kernel).contiguous()
        power = _box_mean(residual.square().sum(1, keepdim=True)) / 3 + FLAT_POWER
        half = RESIDUAL_SIDE // 2
        parts = (
            residual[..., half:-half, half:-half] * power.rsqrt(),
            power.log() / 2,
            centred[..., RESIDUAL_REACH:-RESIDUAL_REACH, RESIDUAL_REACH:-RESIDUAL_REACH] / 64,
        )
        return torch.cat(parts, 1)

    def whole(self, images: Images) -> Tensor:
        """The features of every pixel: (N, 7, H, W)."""
        padded = np.pad(
            images,
            ((0, 0), (RESIDUAL_REACH, RESIDUAL_REACH), (RESIDUAL_REACH, RESIDUAL_REACH), (0, 0)),
            "edge",
        )
        return self(torch.from_numpy(padded).to(self.kernel.device))

    def unscaled(self, image: Image) -> Floats:
        """One image's residual (H, W, 3), not divided by its contrast."""
        half = RESIDUAL_SIDE // 2
        padded = np.pad(image - np.float32(127.5), ((half, half), (half, half), (0, 0)), "edge")
        pixels = torch.from_numpy(padded).permute(2, 0, 1).to(self.kernel.device)
        return F.conv2d(pixels, self.kernel).permute(1, 2, 0).cpu().numpy()

    def of(self, images: Images, rows: Rows) -> Floats:
        """The residuals alone: (n, H, W, 3)."""
        parts = [self.whole(images[batch])[:, :3].cpu() for batch in row_batches(rows, images)]
        return torch.cat(parts).permute(0, 2, 3, 1).numpy()


def _box_mean(x: Tensor) -> Tensor:
    """Over boxes as large as the filter. Two passes of sums beat PyTorch's pooling on a CPU."""
    for axis in (2, 3):
        length = x.shape[axis] - RESIDUAL_SIDE + 1
        total = x.narrow(axis, 0, length).clone()
        for start in range(1, RESIDUAL_SIDE):
            total += x.narrow(axis, start, length)
        x = total
    return x / RESIDUAL_SIDE**2
