"""A network that says of every 2×2 cell whether something was pasted there. It knows no trigger."""

from functools import partial

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from vbd_scan.imaging.views import Images
from vbd_train.learning.loop import built, contrast_loss, minimise
from vbd_train.learning.threads import side_by_side
from vbd_train.overlays.background.residual import CHANNELS, RESIDUAL_REACH, Residual
from vbd_train.overlays.background.windows import cut_padded

CELL = 2  # pixels on a side; a logit for every pixel costs three times as much
NET_REACH = 3  # features that it reads on each side of a cell
RADIUS = NET_REACH + RESIDUAL_REACH + CELL - 1  # of the pixels that sway a pixel's cell
FIELD = 2 * RADIUS + 1
ANOMALY_FILTERS = (32, 8)  # with 16 in the first layer it sees half as many faint squares
ANOMALY_STEPS = (1300, 2500)  # at least and at most; the faintest stamps are learnt last
PIXELS_PER_STEP = 35_000  # of the dataset: training then takes as long as looking at it does
ANOMALY_RATE = 1.5e-2  # AdamW's, at its peak
STAMP_PAIRS = 64  # in a batch, which then stays in cache
SHOWINGS = 3.5  # of each stamp in training; more, and they are learnt by heart
AT_ONCE = 500  # stamps made in one go, to stay in cache
FAINTEST_STAMP = 0.07  # α; a fainter one is lost in a single image
LARGE = 0.08  # the share of stamps that are a texture larger than the network can see whole
AT_EDGE = 0.2  # the share of stamps, on each axis, that touch the image's edge


class AnomalyNet(nn.Module):
    """Residual features (N, 7, H, W) to a logit for each cell (N, H / 2, W / 2)."""

    def __init__(self) -> None:
        super().__init__()
        first, second = ANOMALY_FILTERS
        self.first = nn.Conv2d(CHANNELS, first, 2 * CELL, CELL, NET_REACH)
        self.second = nn.Conv2d(first, second, 3)
        self.third, self.last = nn.Conv2d(second, second, 1), nn.Conv2d(second, 1, 1)

    def forward(self, features: Tensor) -> Tensor:
        if any(odd := [length % CELL for length in features.shape[2:]]):
            features = F.pad(features, (0, odd[1], 0, odd[0]))
        x = self.first(features.contiguous(memory_format=torch.channels_last))
        x = self.second(x.relu_()).relu_()
        return self.last(self.third(x).relu_())[:, 0]

    def of_cells(self, fields: Tensor) -> Tensor:
        """The same for single cells (N, 8, 8, 7), where a matrix product beats a convolution."""
        patches = fields.unfold(1, 2 * CELL, CELL).unfold(2, 2 * CELL, CELL)
        x = patches.permute(0, 1, 2, 4, 5, 3).flatten(3)
        for layer in (self.first, self.second, self.third):
            weight = layer.weight.permute(0, 2, 3, 1).flatten(1)
            x = F.linear(x, weight, layer.bias).relu().flatten(1)
        return F.linear(x, self.last.weight.flatten(1), self.last.bias)[:, 0]


def train_anomaly_net(images: Images, residual: Residual, rng: np.random.Generator) -> AnomalyNet:
    """Learn from the dataset's own pixels, with and without random stamps."""
    steps = int(np.clip(images.size / 3 / PIXELS_PER_STEP, *ANOMALY_STEPS))
    lots = rng.spawn(int(steps * STAMP_PAIRS / SHOWINGS / AT_ONCE) + 1)
    features = torch.cat(side_by_side(partial(_examples, images, residual), lots), 1)
    net = built(AnomalyNet, rng).to(features.device, memory_format=torch.channels_last)  # type: ignore[call-overload]
    draws = torch.from_numpy(rng.integers(features.shape[1], size=(steps, STAMP_PAIRS)))

    def loss(step: int) -> Tensor:
        batch = features.index_select(1, draws[step].to(features.device)).flatten(0, 1)
        return contrast_loss(net.of_cells(batch.flip(1 + step // 2 % 2) if step % 2 else batch))

    minimise(net, loss, steps, ANOMALY_RATE)
    return net


def _examples(images: Images, residual: Residual, rng: np.random.Generator) -> Tensor:
    """The features (2, n, 8, 8, 7) round random cells, clean and stamped."""
    rows, each = np.sort(rng.integers(len(images), size=AT_ONCE)), np.arange(AT_ONCE)
    points = [_positions(length, rng) for length in images.shape[1:3]]
    clean = cut_padded(images, rows, points[0] - RADIUS, points[1] - RADIUS, FIELD, FIELD)
    reach, read, inside = NET_REACH + RESIDUAL_REACH, [], []
    for at, length in zip(points, images.shape[1:3], strict=True):
        span = (at - at % CELL)[:, None] + np.arange(-reach, CELL + reach)
        # A stamp that is cut by the image's edge is repeated past it, like any other pixel.
        read.append(span.clip(0, length - 1) - at[:, None] + RADIUS)
        inside.append(((span >= 0) & (span < length))[:, RESIDUAL_REACH:-RESIDUAL_REACH])
    pixels = (each[:, None, None] * FIELD + read[0][..., None]) * FIELD + read[1][:, None]
    fields = np.stack([clean, _stamp(clean, rng)]).reshape(2, -1, 3).take(pixels, axis=1)
    device = residual.kernel.device
    features = torch.stack([residual(part) for part in torch.from_numpy(fields).to(device)])
    shown = torch.from_numpy(inside[0][:, :, None, None] & inside[1][:, None, :, None])
    return (features.permute(0, 1, 3, 4, 2) * shown.to(device)).contiguous()


def _positions(length: int, rng: np.random.Generator) -> np.ndarray:
    at_edge = rng.choice([0, 1, 1, length - 2, length - 2, length - 1], AT_ONCE)
    return np.where(rng.random(AT_ONCE) < AT_EDGE, at_edge, rng.integers(length, size=AT_ONCE))


def _stamp(fields: Images, rng: np.random.Generator) -> Images:
    """Blend a block, a line or a scatter, plain or of many colours, over each field's middle."""
    count = len(fields)
    extents = rng.choice(
        [1, 2, 3, 4, 5, FIELD], (2, count, 1), p=[0.04, 0.16, 0.48, 0.15, 0.1, 0.07]
    )
    large = rng.random((count, 1)) < LARGE
    extents = np.where(large, rng.integers(6, FIELD, extents.shape), extents)
    offsets = np.arange(FIELD) - RADIUS + np.where(large, rng.integers(extents), extents // 2)
    lines, columns = (offsets >= 0) & (offsets < extents)
    mask = lines[:, :, None] & columns[:, None, :]
    # A plain stamp that fills the field would show nothing, so those always have holes.
    holed = (rng.random(count) < 0.3) | (extents == FIELD).all(0)[:, 0]
    mask &= ~holed[:, None, None] | (rng.random(mask.shape, np.float32) < 0.55)
    mask[:, RADIUS, RADIUS] = True

    which, y, x = np.nonzero(mask)
    plain, grey = rng.random((2, count, 1)) < 0.6
    plain &= ~large
    colours = np.where(plain[which], rng.random((count, 3))[which], rng.random((len(which), 3)))
    colours = (3 * colours - 1).clip(0, 1)  # attackers favour the extremes
    colours = 255 * np.where(grey[which], colours[:, :1], colours)
    alphas = FAINTEST_STAMP ** rng.random((count, 1))
    under, stamped = fields[which, y, x], fields.copy()
    stamped[which, y, x] = np.rint(under + alphas[which] * (colours - under))
    return stamped
