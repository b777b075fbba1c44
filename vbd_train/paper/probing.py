"""Showing a simple model images, clean or patched, for its logits and gradients."""

import numpy as np
import torch
from torch import Tensor

from vbd_scan.imaging.views import Images, View
from vbd_train.dataset import Dataset, Rows
from vbd_train.findings import Pattern, PoisonedModel
from vbd_train.learning.batches import batches, in_view, read
from vbd_train.learning.networks import as_tensor, input_gradient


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
    return images if canvas == view else in_view(view, images)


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
