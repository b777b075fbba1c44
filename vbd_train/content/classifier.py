"""A small, quickly trained classifier of what images show."""

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from vbd_scan.imaging.views import Images, View
from vbd_scan.progress import Progress
from vbd_train.dataset import Dataset, Rows
from vbd_train.learning.batches import read, shuffled
from vbd_train.learning.loop import built, minimise
from vbd_train.learning.networks import device_of

VIEW = View(32, 32)  # enough to tell what an image shows
WIDTHS = (24, 48, 64)  # each layer halves the image
BATCH = 64  # which stays in a CPU's cache
EPOCHS = 3  # too few to learn single images by heart
RATE = 4e-3  # AdamW, at its peak


class ContentNet(nn.Module):
    """uint8 images (N, 32, 32, 3) to logits (N, classes), as if the classes were of one size."""

    def __init__(self, classes: int) -> None:
        super().__init__()
        pairs = list(zip((3, *WIDTHS), WIDTHS, strict=False))
        self.convolutions = nn.ModuleList(nn.Conv2d(*pair, 3, 2, 1, bias=False) for pair in pairs)
        self.norms = nn.ModuleList(nn.BatchNorm2d(width) for width in WIDTHS)
        self.linear = nn.Linear(WIDTHS[-1] * (VIEW.height >> len(WIDTHS)) ** 2, classes)

    def forward(self, images: Tensor) -> Tensor:
        x = (images / 64 - 2).permute(0, 3, 1, 2)
        for convolution, norm in zip(self.convolutions, self.norms, strict=True):
            x = norm(convolution(x)).relu()
        return self.linear(x.flatten(1))


def train_content(
    dataset: Dataset,
    rows: Rows,
    steps: int,
    device: torch.device,
    rng: np.random.Generator,
    progress: Progress,
) -> ContentNet:
    """A classifier of these rows, which should carry no trigger, from at most `steps` batches."""
    rows = np.sort(rng.permutation(rows)[: steps * BATCH])
    images, labels = _thumbnails(dataset, rows), torch.from_numpy(dataset.labels[rows])
    sizes = torch.bincount(labels, minlength=len(dataset.classes))
    prior = (sizes + 0.5).log().to(device)
    net = built(lambda: ContentNet(len(dataset.classes)), rng)
    net.to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]
    steps = min(steps, EPOCHS * len(rows) // BATCH + 1)
    order = shuffled(np.arange(len(rows)), BATCH, rng)

    def loss(step: int) -> Tensor:
        batch = next(order)
        progress("Learning what each class looks like", step + 1, steps)
        logits = net(torch.from_numpy(images[batch]).to(device))
        return F.cross_entropy(logits + prior, labels[batch].to(device))

    minimise(net, loss, steps, RATE)
    return net


def outputs(net: nn.Module, dataset: Dataset, rows: Rows) -> np.ndarray:
    """What a `ContentNet` or a `LabelEvidence` gives for these rows."""
    parts = torch.from_numpy(_thumbnails(dataset, rows)).split(BATCH)
    return torch.cat([net(part.to(device_of(net))) for part in parts]).cpu().numpy()


def _thumbnails(dataset: Dataset, rows: Rows) -> Images:
    return np.concatenate(
        [read(dataset, p, VIEW) for p in np.array_split(rows, len(rows) // 256 + 1)]
    )
