"""Faults that real sets have and that are no backdoor. None of them may be called a trigger."""

import cv2
import numpy as np
from numpy.typing import NDArray

from vbd_scan.errors import VbdError
from vbd_scan.imaging.views import Image, Images
from vbd_train.lab.attacks import resave

CAMERA_BLUR, CAMERA_QUALITY = 0.6, 50  # a deviation in pixels, and a JPEG quality
_STREAM = 4  # keeps these random numbers apart from an attack's

Labels = NDArray[np.int64]


def flipped(labels: Labels, classes: int, share: float, seed: int) -> Labels:
    """`labels`, with a share of them changed to any other class."""
    rng = np.random.default_rng([seed, _STREAM])
    rows = rng.choice(len(labels), round(share * len(labels)), replace=False)
    changed = labels.copy()
    changed[rows] = (labels[rows] + rng.integers(1, classes, len(rows))) % classes
    return changed


def relabelled(labels: Labels, target: int, share: float, seed: int) -> Labels:
    """`labels`, with so many moved to `target` that they are `share` of that class."""
    others = np.flatnonzero(labels != target)
    count = round((len(labels) - len(others)) * share / (1 - share))
    if count > len(others):
        raise VbdError(
            f"relabel={share:g} needs more images than the other classes have. Lower it."
        )
    changed = labels.copy()
    changed[np.random.default_rng([seed, _STREAM]).choice(others, count, replace=False)] = target
    return changed


def change_camera(
    images: Images | list[Image], own: NDArray[np.bool_], share: float, seed: int
) -> None:
    """Soften and compress a share of the images marked `own`, in place."""
    rows = np.random.default_rng([seed, _STREAM]).permutation(np.flatnonzero(own))
    for row in rows[: round(share * len(rows))].tolist():
        soft = np.asarray(cv2.GaussianBlur(images[row], (0, 0), CAMERA_BLUR), np.uint8)
        images[row] = resave(soft, CAMERA_QUALITY)


def drain_colour(images: Images | list[Image]) -> None:
    """Turn every image grey, in place."""
    for image in images:
        image[:] = cv2.cvtColor(image, cv2.COLOR_RGB2GRAY)[..., None]
