"""The paper's two networks (its figure 2), and the input gradient that links them."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from vbd_scan.imaging.views import Images

KERNEL, POOL = 3, 2  # the paper's
PATCH = 3 * KERNEL * KERNEL  # the numbers that a first filter reads
NORM_MOMENTUM, NORM_EPSILON = 0.1, 1e-5  # PyTorch's, named since the export needs them


@dataclass(frozen=True)
class Architecture:
    """`blocks` of a 3×3 convolution, batch norm and ReLU, each with `filters` channels."""

    filters: int
    blocks: int

    @property
    def smallest_side(self) -> int:
        return self.blocks * (KERNEL - 1) + POOL

    def pooled(self, side: int) -> int:
        """The length of an image's side once it reaches the linear layer."""
        return (side - self.blocks * (KERNEL - 1)) // POOL


class SimpleNet(nn.Module):
    """The simple poisoned model: uint8 images (N, H, W, 3) to logits (N, classes).

    `mean` and `deviation` are the dataset's, by channel, on the scale of 0 to 255.
    """

    mean: Tensor
    deviation: Tensor

    def __init__(
        self,
        architecture: Architecture,
        height: int,
        width: int,
        classes: int,
        mean: np.ndarray,
        deviation: np.ndarray,
    ) -> None:
        super().__init__()
        self.architecture, self.height, self.width = architecture, height, width
        self.register_buffer("mean", torch.tensor(mean, dtype=torch.float32))
        self.register_buffer("deviation", torch.tensor(deviation, dtype=torch.float32))
        filters = architecture.filters
        self.convolutions = nn.ModuleList(
            nn.Conv2d(filters if block else 3, filters, KERNEL, bias=False)
            for block in range(architecture.blocks)
        )
        self.norms = nn.ModuleList(
            nn.BatchNorm2d(filters, NORM_EPSILON, NORM_MOMENTUM) for _ in self.convolutions
        )
        features = filters * architecture.pooled(height) * architecture.pooled(width)
        self.linear = nn.Linear(features, classes)  # reads its features in (H, W, C) order

    def forward(self, images: Tensor) -> Tensor:
        return self.classify(self.normalise(images))

    def normalise(self, images: Tensor) -> Tensor:
        """(N, H, W, 3) in [0, 255] to (N, 3, H, W), stored channels last."""
        return ((images.float() - self.mean) / self.deviation).permute(0, 3, 1, 2)

    def classify(self, x: Tensor) -> Tensor:
        for block, (convolution, norm) in enumerate(
            zip(self.convolutions, self.norms, strict=True)
        ):
            if block == 0 and self.training and self.architecture.filters > PATCH:
                x = _first_block(x, convolution.get_parameter("weight"), norm)
            else:
                x = norm(convolution(F.relu(x) if block else x))
        # Pooling commutes with the ReLU, and leaves it a quarter of the work.
        return self.linear(F.relu(F.max_pool2d(x, POOL)).permute(0, 2, 3, 1).flatten(1))


class GradientDetector(nn.Module):
    """The pattern detector of stage 5: input gradients (N, 3, H, W) to logits (N,).

    Gradients are multiplied by `gain` first, so that one learning rate suits every model.
    """

    def __init__(self, height: int, width: int, filters: int, dropout: float, gain: float) -> None:
        super().__init__()
        self.height, self.width, self.dropout, self.gain = height, width, dropout, gain
        shape = Architecture(filters, blocks=1)
        self.convolution = nn.Conv2d(3, filters, KERNEL)
        self.linear = nn.Linear(filters * shape.pooled(height) * shape.pooled(width), 1)

    def forward(self, gradient: Tensor) -> Tensor:
        x = (gradient * self.gain).contiguous(memory_format=torch.channels_last)
        x = F.relu(F.max_pool2d(self.convolution(x), POOL)).permute(0, 2, 3, 1).flatten(1)
        return self.linear(_dropout(x, self.dropout) if self.training else x)[:, 0]


def _dropout(x: Tensor, share: float) -> Tensor:
    """`F.dropout` from eight random bytes a draw. Its draw for each number took half of a step."""
    words = torch.randint(-(2**63), 2**63 - 1, (x.numel() // 8 + 1,)).to(x.device)
    kept = words.view(torch.uint8)[: x.numel()].view(x.shape) >= round(256 * share)
    return x * kept.to(x.dtype).div_(1 - share)


def _first_block(x: Tensor, weight: Tensor, norm: nn.Module) -> Tensor:
    """`norm(conv2d(x, weight))` in training, without a pass of batch norm over the activations.

    A filter's mean and variance follow from those of the image's patches, which are far fewer
    numbers. So the norm can be folded into the filter, which takes a quarter off a step.
    """
    patches = x.unfold(2, KERNEL, 1).unfold(3, KERNEL, 1).permute(1, 4, 5, 0, 2, 3)
    patches = patches.reshape(PATCH, -1)
    centre = patches.mean(1)
    patches = patches - centre[:, None]
    count, filters = patches.shape[1], weight.flatten(1)
    mean = filters @ centre
    variance = ((filters @ (patches @ patches.T / count)) * filters).sum(1).clamp(min=0)
    with torch.no_grad():
        norm.get_buffer("running_mean").lerp_(mean, NORM_MOMENTUM)
        norm.get_buffer("running_var").lerp_(variance * count / (count - 1), NORM_MOMENTUM)
    scale = norm.get_parameter("weight") * (variance + NORM_EPSILON).rsqrt()
    return F.conv2d(
        x, weight * scale[:, None, None, None], norm.get_parameter("bias") - scale * mean
    )


def margin(logits: Tensor, classes: Tensor) -> Tensor:
    """How far each image's logit for its class lies above the best other one (paper, eq. 6)."""
    own = classes[:, None]
    rival = logits.scatter(1, own, -torch.inf).argmax(1, keepdim=True)  # itself, if it is alone
    return (logits.gather(1, own) - logits.gather(1, rival))[:, 0]


def input_gradient(net: SimpleNet, images: Tensor, classes: Tensor) -> Tensor:
    """∂ margin / ∂ normalised image (paper, eq. 5), by autograd: (N, 3, H, W) float32."""
    with torch.enable_grad():
        x = net.normalise(images).requires_grad_()
        return torch.autograd.grad(margin(net.classify(x), classes).sum(), x)[0]


def device_of(module: nn.Module) -> torch.device:
    return next(module.parameters()).device


def as_tensor(images: Images, module: nn.Module) -> Tensor:
    """`images` on `module`'s device. It is a copy, since a memory map may be read-only."""
    return torch.from_numpy(np.array(images)).to(device_of(module))
