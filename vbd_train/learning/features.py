"""A table of standardised features, a row for each image."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from vbd_scan.imaging.views import Images, View
from vbd_scan.progress import Progress
from vbd_train.dataset import Dataset, Floats, Rows
from vbd_train.learning.batches import batches, read
from vbd_train.learning.threads import side_by_side

SCALE_IMAGES, SCALE_PIXELS = (
    (250, 2000),
    10_000_000,
)  # from which each feature's mean and deviation are taken
LEAST_DEVIATION = 0.01  # a constant feature must not have its rounding error blown up
LARGEST = 8.0  # deviations; one odd image should not steer a least-squares fit
TASK = 512  # images
AT_ONCE = 64 * 32 * 32  # pixels; with half as many, two threads queue for the interpreter's lock

OfImages = Callable[[Tensor], Tensor]
Device = torch.device | str


class Features(nn.Module):
    """uint8 images (N, H, W, 3) in `view` to (N, D), each of mean 0 and deviation 1."""

    mean: Tensor
    deviation: Tensor

    def __init__(self, view: View) -> None:
        super().__init__()
        self.view = view
        self.register_buffer("mean", torch.zeros(1))
        self.register_buffer("deviation", torch.ones(1))

    def raw(self, images: Tensor) -> Tensor:
        raise NotImplementedError

    def forward(self, images: Tensor) -> Tensor:
        return ((self.raw(images) - self.mean) / self.deviation).clamp(-LARGEST, LARGEST)


Kind = TypeVar("Kind", bound=Features)
_Held = TypeVar("_Held", bound=Features, covariant=True)


@dataclass(frozen=True)
class Table(Generic[_Held]):
    """`features` of some of a dataset's images."""

    features: _Held
    rows: Rows  # in order
    values: Tensor  # (len(rows), D) float16

    def centred(self) -> Tensor:
        """The values with mean 0. To save memory, they are changed in place."""
        values = self.values
        total = torch.stack([part.sum(0, dtype=torch.float32) for part in values.split(TASK)]).sum(
            0
        )
        # A mean that is a little off would give every regression a hidden intercept.
        mean, features = total / len(values), self.features
        features.mean += mean.to(features.mean.device) * features.deviation
        return values.sub_(mean.half())  # in float32, it would copy the table


def tabulate(
    features: Kind, dataset: Dataset, rows: Rows, progress: Progress, step: str
) -> Table[Kind]:
    """This also sets the features' scale, which the images decide."""
    view, device = features.view, features.mean.device
    count = int(np.clip(SCALE_PIXELS // view.pixels, *SCALE_IMAGES))
    some = over(features.raw, dataset, rows[:: len(rows) // count + 1], view, device)
    features.mean = some.mean(0).to(device)
    features.deviation = some.std(0).clamp(min=LEAST_DEVIATION).to(device)
    values = torch.empty((len(rows), some.shape[1]), dtype=torch.float16)

    def fill(start: int) -> None:
        part = rows[start : start + TASK]
        values[start : start + TASK] = _over(features, dataset, part, view, device)

    side_by_side(fill, range(0, len(rows), TASK), progress, step)
    return Table(features, rows, values)


def over(function: OfImages, dataset: Dataset, rows: Rows, view: View, device: Device) -> Tensor:
    """`function` of these rows' images, brought to the CPU. There must be at least one."""
    first = _over(function, dataset, rows[:1], view, device)
    results = first.new_empty((len(rows), *first.shape[1:]))

    def fill(start: int) -> None:
        results[start : start + TASK] = _over(
            function, dataset, rows[start : start + TASK], view, device
        )

    side_by_side(fill, range(0, len(rows), TASK))
    return results


@torch.no_grad()
def of_images(features: Features, images: Images) -> Floats:
    """The features of images that are not the dataset's own."""
    parts = (images[part] for part in batches(len(images), features.view, AT_ONCE))
    device = features.mean.device
    return torch.cat([features(torch.from_numpy(part).to(device)).cpu() for part in parts]).numpy()


@torch.no_grad()
def _over(function: OfImages, dataset: Dataset, rows: Rows, view: View, device: Device) -> Tensor:
    slices = batches(len(rows), view, AT_ONCE)
    parts = (np.ascontiguousarray(read(dataset, rows[part], view)) for part in slices)
    return torch.cat([function(torch.from_numpy(part).to(device)).cpu() for part in parts])
