"""Whether some images show one loose object, or only like parts of larger things."""

import cv2
import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from vbd_train.regions.object_fit import Fit
from vbd_train.regions.patches import Patches
from vbd_train.scenes import one_of_each

COMPARED = 60  # scenes
INNER, OUTER = 3, 5  # patches across the brushes; an object colours the patches that touch it


def looks_of(patches: Patches, fit: Fit, shown: np.ndarray) -> dict[str, float]:
    """The signs `sameness` and `attachment`. `shown` (carriers, patches) is where it lies."""
    carriers = np.flatnonzero(fit.belief > 0.5)
    some = one_of_each(patches.scenes[carriers].numpy(), np.arange(len(carriers)))[:COMPARED]
    values, masks = patches.values[carriers[some]], []
    for number in some:
        rows, columns = patches.grids[carriers[number]]
        masks.append(shown[number, : rows * columns].reshape(rows, columns).astype(np.uint8))
    best = values[np.arange(len(some)), (values @ fit.weights).argmax(1)]

    def rings(shift: int) -> Tensor:
        """In each image, round the place that the object has in the image `shift` before it."""
        means = []
        for number, own in enumerate(masks):
            place = cv2.resize(
                masks[number - shift], own.shape[::-1], None, 0, 0, cv2.INTER_NEAREST
            )
            ring = _grown(place, OUTER) & ~_grown(np.maximum(place, own), INNER)
            means.append(values[number, np.flatnonzero(ring)].sum(0))
        return torch.stack(means)

    return {"sameness": _cosine(best), "attachment": _cosine(rings(0)) - _cosine(rings(1))}


def _grown(mask: np.ndarray, brush: int) -> np.ndarray:
    return np.asarray(cv2.dilate(mask, np.ones((brush, brush), np.uint8))) > 0


def _cosine(vectors: Tensor) -> float:
    """The mean over all pairs."""
    units, count = F.normalize(vectors), len(vectors)
    return float(units.sum(0).square().sum() - units.square().sum()) / (count * (count - 1))
