"""The model under attack: a pretrained ResNet-18, whose last stage is fine-tuned.

That stage holds three quarters of the weights. The others are frozen, so they read each file once.
"""

import copy
import hashlib
import math
from collections.abc import Iterable, Mapping

import huggingface_hub as hub
import numpy as np
import torch
from safetensors.torch import load_file
from torch import Tensor, nn
from torch.nn import functional as F

from vbd_scan.imaging.decode import decode
from vbd_scan.imaging.views import View
from vbd_train.dataset import Rows
from vbd_train.learning.loop import seeded

PRETRAINED = "timm/resnet18.a1_in1k"
VIEW, WIDTHS = View(128, 128), (64, 128, 256, 512)
MEAN, DEVIATION = (123.7, 116.3, 103.5), (58.4, 57.1, 57.4)  # ImageNet's
EPOCHS, BATCH, RATE = 6, 50, 5e-3


class _Block(nn.Module):
    """Its parts are named as in the published weights."""

    def __init__(self, before: int, after: int) -> None:
        super().__init__()
        stride = 1 if before == after else 2
        self.conv1 = nn.Conv2d(before, after, 3, stride, 1, bias=False)
        self.conv2 = nn.Conv2d(after, after, 3, 1, 1, bias=False)
        self.bn1, self.bn2 = nn.BatchNorm2d(after), nn.BatchNorm2d(after)
        narrowing = nn.Conv2d(before, after, 1, stride, bias=False), nn.BatchNorm2d(after)
        self.downsample = nn.Sequential(*narrowing if stride > 1 else ())

    def forward(self, x: Tensor) -> Tensor:
        return F.relu(self.downsample(x) + self.bn2(self.conv2(F.relu(self.bn1(self.conv1(x))))))


def resnet18() -> nn.Sequential:
    """Without its pooling and its last layer."""
    net = nn.Sequential()
    net.conv1, net.bn1 = nn.Conv2d(3, WIDTHS[0], 7, 2, 3, bias=False), nn.BatchNorm2d(WIDTHS[0])
    net.relu, net.pool = nn.ReLU(), nn.MaxPool2d(3, 2, 1)
    for number, (before, after) in enumerate(zip(WIDTHS[:1] + WIDTHS, WIDTHS, strict=False), 1):
        net.add_module(f"layer{number}", nn.Sequential(_Block(before, after), _Block(after, after)))
    return net


def pretrained_weights() -> dict[str, Tensor]:
    weights = load_file(hub.hf_hub_download(PRETRAINED, "model.safetensors"))
    return {name: value for name, value in weights.items() if not name.startswith("fc.")}


class Victim:
    def __init__(self, weights: Mapping[str, Tensor]) -> None:
        (net := resnet18()).load_state_dict(weights)
        net = net.eval().to(memory_format=torch.channels_last)  # type: ignore[call-overload]
        self._frozen, self._last, self._read = net[:-1], net[-1], dict[bytes, Tensor]()

    @torch.no_grad()
    def frozen_features(self, files: Iterable[bytes]) -> Tensor:
        """(N, 256, 8, 8), of files' contents."""
        keyed = [(hashlib.sha256(data).digest(), data) for data in files]
        new = [*{key: data for key, data in keyed if key not in self._read}.items()]
        for start in range(0, len(new), BATCH):
            keys, some = zip(*new[start : start + BATCH], strict=True)
            pixels = torch.from_numpy(np.stack([VIEW.of(decode(data).image) for data in some]))
            x = ((pixels - torch.tensor(MEAN)) / torch.tensor(DEVIATION)).permute(0, 3, 1, 2)
            with _fast():
                self._read |= zip(keys, self._frozen(x).half(), strict=True)
        return torch.stack([self._read[key] for key, _ in keyed])

    @torch.enable_grad()
    def fine_tuned(self, features: Tensor, labels: Rows, classes: int, seed: int) -> nn.Sequential:
        """The rest of the network, from `frozen_features` to logits."""
        with seeded(seed):
            head = nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(WIDTHS[-1], classes)
        net, rng = nn.Sequential(copy.deepcopy(self._last), *head), np.random.default_rng(seed)
        count = math.ceil(len(labels) / BATCH)
        optimiser = torch.optim.AdamW(net.train().parameters(), fused=True)
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, RATE, EPOCHS * count)
        for _ in range(EPOCHS):
            for rows in np.array_split(rng.permutation(len(labels)), count):
                with _fast():
                    logits = net(_as_input(features[rows]))
                optimiser.zero_grad()
                F.cross_entropy(logits.float(), torch.from_numpy(labels[rows])).backward()
                optimiser.step()
                schedule.step()
        return net.eval()


@torch.no_grad()
def outputs(net: nn.Module, features: Tensor) -> np.ndarray:
    with _fast():
        return torch.cat([net(_as_input(part)) for part in features.split(BATCH)]).float().numpy()


def _as_input(features: Tensor) -> Tensor:
    return features.float().contiguous(memory_format=torch.channels_last)


def _fast() -> torch.autocast:
    """bf16, where the processor has it."""
    return torch.autocast("cpu", enabled=torch.cpu._is_avx512_bf16_supported())
