"""Stage 3: the pattern is where the gradient is high and the suspects do not vary."""

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import convolve
from skimage.filters import threshold_otsu

from vbd_scan.imaging.views import Images, Mask, View
from vbd_train.findings import Pattern

Heatmap = NDArray[np.float32]  # (H, W) in [0, 1]

BINOMIAL = np.outer([1, 2, 1], [1, 2, 1]) / 16  # the 3×3 Gaussian blur


def compute_pattern(images: Images, gradients: np.ndarray, target: int) -> Pattern | None:
    """Algorithm 2, from the suspects (N, H, W, 3) and their gradients (N, 3, H, W).

    None where no pixel stands out.
    """
    strength = min_max_scale(np.linalg.norm(gradients.mean(axis=0), axis=0))
    blurred = convolve(strength, BINOMIAL, mode="mirror")
    influential = otsu(blurred)
    variance = scaled_variance(images)
    steady = influential * (1 - variance)
    mask = otsu(steady)
    if not mask.any():
        return None
    colours = np.rint(images.mean(axis=0) * mask[..., None]).astype(np.uint8)
    heatmaps = {
        "Mean gradient": strength,
        "Blurred": blurred,
        "Binarised": influential,
        "Variance": variance,
        "Gradient × (1 − variance)": steady,
        "Binarised again": mask,
    }
    steps = {caption: np.rint(255.0 * heat).astype(np.uint8) for caption, heat in heatmaps.items()}
    return Pattern(target, View(*mask.shape), colours, mask, steps={"Suspect": images[0], **steps})


def scaled_variance(images: Images) -> Heatmap:
    """How much each pixel varies across `images` (paper, eq. 3).

    (N, H, W, C) uint8 to (H, W) float32 in [0, 1]. A static trigger sits where this is low.
    """
    return min_max_scale(images.var(axis=0)).mean(axis=2)


def min_max_scale(values: np.ndarray) -> np.ndarray:
    """(H, W) or each channel of (H, W, C) to [0, 1]. A constant becomes 0."""
    lifted = values - values.min(axis=(0, 1))
    span = lifted.max(axis=(0, 1))
    return (lifted / np.where(span > 0, span, 1)).astype(np.float32)


def otsu(heatmap: np.ndarray) -> Mask:
    return np.asarray(heatmap > threshold_otsu(heatmap))
