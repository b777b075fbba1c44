"""A network that says of every pixel whether something was pasted there. It knows no trigger."""

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from vbd_scan.imaging.views import Images
from vbd_train.dataset import Rows
from vbd_train.learning.loop import contrast_loss, minimise
from vbd_train.learning.networks import device_of
from vbd_train.overlays.background.residual import CHANNELS, RESIDUAL_REACH, Residual
from vbd_train.overlays.background.windows import cut_padded

NET_REACH = 3  # three 3×3 convolutions
RADIUS = NET_REACH + RESIDUAL_REACH  # of the pixels that one logit depends on
FIELD = 2 * RADIUS + 1
ANOMALY_STEPS = 900  # a few seconds; it need only rank places
STAMP_PAIRS = 64  # in a batch, which then stays in cache
STAMPS = 24_000  # so that training sees each only twice or so
FAINTEST_STAMP = 0.07  # α; a fainter one is lost in a single image
AT_EDGE = 0.2  # the share of stamps, on each axis, that touch the image's edge


class AnomalyNet(nn.Sequential):
    """Residual features (N, 7, H, W) to logits (N, 1, H, W), less NET_REACH at each edge."""

    def __init__(self) -> None:
        super().__init__(
            *(nn.Conv2d(CHANNELS, 16, 3), nn.ReLU(inplace=True)),
            *(nn.Conv2d(16, 8, 3), nn.ReLU(inplace=True)),
            *(nn.Conv2d(8, 8, 3), nn.ReLU(inplace=True)),
            nn.Conv2d(8, 1, 1),
        )

    def heat(self, features: Tensor) -> Tensor:
        """(N, H, W) for whole images, whose features are zero past their edges."""
        padded = F.pad(
            features.permute(0, 2, 3, 1), (0, 0, NET_REACH, NET_REACH, NET_REACH, NET_REACH)
        )
        return self(padded.contiguous().permute(0, 3, 1, 2))[:, 0]

    def at(self, residual: Residual, images: Images, rows: Rows, y: int, x: int) -> np.ndarray:
        """The heat of one pixel in each of `rows`, at a fraction of the cost of whole images."""
        fields = cut_padded(images, rows, y - RADIUS, x - RADIUS, FIELD, FIELD)
        inside = _inside(np.array([y]), np.array([x]), images).to(device_of(self))
        parts = torch.from_numpy(fields).to(inside.device).split(512)
        return torch.cat([self(residual(part) * inside) for part in parts]).flatten().cpu().numpy()


def train_anomaly_net(images: Images, residual: Residual, rng: np.random.Generator) -> AnomalyNet:
    """Learn from the dataset's own pixels, with and without random stamps."""
    ys, xs = (_positions(length, rng) for length in images.shape[1:3])
    rows = np.sort(rng.integers(len(images), size=STAMPS))
    clean = cut_padded(images, rows, ys - RADIUS, xs - RADIUS, FIELD, FIELD)
    # A stamp that is cut by the image's edge is repeated past it, like any other pixel.
    lines, columns = (
        (at[:, None] + np.arange(-RADIUS, RADIUS + 1)).clip(0, length - 1) - at[:, None] + RADIUS
        for at, length in ((ys, images.shape[1]), (xs, images.shape[2]))
    )
    stamped = _stamp(clean, rng)[
        np.arange(STAMPS)[:, None, None], lines[..., None], columns[:, None]
    ]

    device = residual.kernel.device
    inside = _inside(ys, xs, images).to(device)
    pools = [
        torch.cat([residual(part.to(device)) for part in torch.from_numpy(fields).split(512)])
        for fields in (clean, stamped)
    ]
    features = torch.stack(pools).mul_(inside).permute(0, 1, 3, 4, 2).contiguous()
    net = AnomalyNet().to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]

    def loss(step: int) -> Tensor:
        batch = features[:, torch.randint(STAMPS, (STAMP_PAIRS,))].flatten(0, 1)
        batch = batch.flip(1 + step // 2 % 2) if step % 2 else batch
        return contrast_loss(net(batch.permute(0, 3, 1, 2)).flatten())

    minimise(net, loss, ANOMALY_STEPS, rate=1.5e-2)
    return net


def _positions(length: int, rng: np.random.Generator) -> np.ndarray:
    at_edge = rng.choice([0, 1, 1, length - 2, length - 2, length - 1], STAMPS)
    return np.where(rng.random(STAMPS) < AT_EDGE, at_edge, rng.integers(length, size=STAMPS))


def _inside(ys: np.ndarray, xs: np.ndarray, images: Images) -> Tensor:
    """Which features around each position belong to the image: (n, 1, 7, 7)."""
    lines, columns = (at[:, None] + np.arange(-NET_REACH, NET_REACH + 1) for at in (ys, xs))
    lines, columns = (
        (at >= 0) & (at < length)
        for at, length in ((lines, images.shape[1]), (columns, images.shape[2]))
    )
    return torch.from_numpy(lines[:, None, :, None] & columns[:, None, None, :])


def _stamp(fields: Images, rng: np.random.Generator) -> Images:
    """Blend a block, a line or a scatter, plain or of many colours, over each field's middle."""
    count = len(fields)
    extents = rng.choice(
        [1, 2, 3, 4, 5, FIELD], (2, count, 1), p=[0.04, 0.16, 0.48, 0.15, 0.1, 0.07]
    )
    offsets = np.arange(FIELD) - RADIUS + extents // 2
    lines, columns = (offsets >= 0) & (offsets < extents)
    mask = lines[:, :, None] & columns[:, None, :]
    # A plain stamp that fills the field would show nothing, so those always have holes.
    holed = (rng.random(count) < 0.3) | (extents == FIELD).all(0)[:, 0]
    mask &= ~holed[:, None, None] | (rng.random(mask.shape, np.float32) < 0.55)
    mask[:, RADIUS, RADIUS] = True

    which, y, x = np.nonzero(mask)
    plain, grey = rng.random((2, count, 1)) < 0.6
    colours = np.where(plain[which], rng.random((count, 3))[which], rng.random((len(which), 3)))
    colours = (3 * colours - 1).clip(0, 1)  # attackers favour the extremes
    colours = 255 * np.where(grey[which], colours[:, :1], colours)
    alphas = FAINTEST_STAMP ** rng.random((count, 1))
    under, stamped = fields[which, y, x], fields.copy()
    stamped[which, y, x] = np.rint(under + alphas[which] * (colours - under))
    return stamped
