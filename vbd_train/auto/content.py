"""Label evidence: how much more an image looks like a trigger's source classes than its own."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from vbd_scan.imaging.views import Images, View
from vbd_scan.progress import Progress
from vbd_train.auto.learning import minimise
from vbd_train.dataset import Dataset, Rows
from vbd_train.networks import device_of
from vbd_train.paper.batches import read
from vbd_train.paper.training import shuffled

VIEW = View(32, 32)
WIDTHS = (32, 64, 96)  # each layer halves the image
BATCH = 64
EPOCHS, MOST_STEPS = 3, 1000  # too few to learn single images by heart
MOST_IMAGES = 100_000
RATE = 4e-3
LIMIT = 4.0  # the most that content may add to a logit, or take from it
UNSURE = 0.02  # the share of any class that is taken to look like any other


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


class Doubter(nn.Module):
    """Images to doubts (N, T): for each trigger, log p(image | carrier) / p(image | its class).

    `sources` (classes, T) are the shares of each trigger's carriers that came from each class.
    """

    sources: Tensor
    natives: Tensor

    def __init__(self, net: ContentNet, sources: np.ndarray, targets: Sequence[int]) -> None:
        super().__init__()
        self.net, classes = net, len(sources)
        for name, shares in (("sources", sources), ("natives", np.eye(classes)[:, targets])):
            softened = (1 - UNSURE) * shares + UNSURE / classes
            self.register_buffer(name, torch.from_numpy(softened).float().to(device_of(net)))

    def forward(self, images: Tensor) -> Tensor:
        likeness = self.net(images).softmax(1)
        return ((likeness @ self.sources) / (likeness @ self.natives)).log().clamp(-LIMIT, LIMIT)


def train_content(
    dataset: Dataset, rows: Rows, device: torch.device, rng: np.random.Generator, progress: Progress
) -> ContentNet:
    """A classifier of these rows, which should carry no trigger."""
    rows = np.sort(rng.permutation(rows)[:MOST_IMAGES])
    images, labels = _thumbnails(dataset, rows), torch.from_numpy(dataset.labels[rows])
    sizes = torch.bincount(labels, minlength=len(dataset.classes))
    prior = (sizes + 0.5).log().to(device)
    net = ContentNet(len(dataset.classes)).to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]
    steps = min(MOST_STEPS, EPOCHS * len(rows) // BATCH + 1)
    order = shuffled(np.arange(len(rows)), BATCH, rng)

    def loss(step: int) -> Tensor:
        batch = next(order)
        progress("Learning what each class looks like", step + 1, steps)
        logits = net(torch.from_numpy(images[batch]).to(device))
        return F.cross_entropy(logits + prior, labels[batch].to(device))

    minimise(net, loss, steps, RATE)
    return net


def outputs(net: nn.Module, dataset: Dataset, rows: Rows) -> np.ndarray:
    """What a `ContentNet` or a `Doubter` gives for these rows."""
    parts = torch.from_numpy(_thumbnails(dataset, rows)).split(256)
    return torch.cat([net(part.to(device_of(net))) for part in parts]).cpu().numpy()


def source_shares(logits: np.ndarray) -> np.ndarray:
    """The mix of classes that best explains carriers with these logits (n, classes), by EM."""
    likeness = np.exp(logits - logits.max(1, keepdims=True), dtype=np.float64)
    shares = even = np.full(logits.shape[1], 1 / logits.shape[1])
    for _ in range(30):
        credit = likeness * shares
        shares = ((credit / credit.sum(1, keepdims=True)).sum(0) + 3 * even) / (len(logits) + 3)
    return shares


def _thumbnails(dataset: Dataset, rows: Rows) -> Images:
    return np.concatenate(
        [read(dataset, p, VIEW) for p in np.array_split(rows, len(rows) // 256 + 1)]
    )
