"""Feeding a dataset's rows to a simple model, a batch at a time, clean or patched."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from vbd_scan.imaging.views import Images, View
from vbd_train.dataset import Dataset, Rows
from vbd_train.findings import Pattern, PoisonedModel
from vbd_train.networks import as_tensor, input_gradient

BATCH_PIXELS = 32 * 32 * 32  # a batch of this many pixels keeps its activations in a CPU's cache


def read(dataset: Dataset, rows: Rows, view: View) -> Images:
    """These rows as `view` shows them."""
    if view in dataset.views:
        return np.asarray(dataset.views[view][rows])
    return _through(view, dataset.images[rows])


def read_patched(
    dataset: Dataset, rows: Rows, view: View, pattern: Pattern, alphas: np.ndarray
) -> Images:
    """These rows with `pattern` blended in (paper, eq. 1) at (N,) `alphas`, as `view` shows them.

    A pattern of another view is blended at the dataset's own size, before the images are reduced.
    """
    canvas = view if pattern.view == view else dataset.view
    mask = pattern.view.onto(pattern.mask, canvas.height, canvas.width)
    colours = View(canvas.height, canvas.width, pattern.view.anchor).of(pattern.colours)
    images = read(dataset, rows, canvas)
    under = images[:, mask].astype(np.float32)
    images[:, mask] = np.rint(under + alphas[:, None, None] * (colours[mask] - under))
    return images if canvas == view else _through(view, images)


def batches(count: int, view: View) -> Iterator[slice]:
    size = max(1, BATCH_PIXELS // (view.height * view.width))
    return (slice(start, start + size) for start in range(0, count, size))


def logits(model: PoisonedModel, images: Images) -> Tensor:
    """(N, classes) on the CPU."""
    with torch.no_grad():
        return model.net(as_tensor(images, model.net)).cpu()


def gradients(model: PoisonedModel, images: Images, target: int) -> Tensor:
    """Each image's gradient towards `target` (paper, eq. 5): (N, 3, H, W) on the model's device."""
    parts = []
    for batch in batches(len(images), model.view):
        pixels = as_tensor(images[batch], model.net)
        classes = torch.full((len(pixels),), target, device=pixels.device)
        parts.append(input_gradient(model.net, pixels, classes))
    return torch.cat(parts)


def _through(view: View, images: Images) -> Images:
    shown = np.empty((len(images), view.height, view.width, 3), np.uint8)
    for index, image in enumerate(images):
        shown[index] = view.of(image)
    return shown
