"""A lead as people see it: its pattern, and the steps that show it."""

import numpy as np

from vbd_scan.imaging.views import Image, Images
from vbd_train.auto.family import Lead
from vbd_train.dataset import Rows
from vbd_train.findings import Pattern

SHOWN_PIXELS = 4_000_000  # behind the mean and the variance
SHOWN_IMAGES = (30, 500)


def pattern_of(lead: Lead) -> Pattern:
    scene, surest = lead.family.scene, lead.rows[np.argsort(-lead.logits)]
    colours, alpha = lead.family.overlay.as_blend()
    carriers = surest[: max(1, int(lead.chances.sum()))]
    shown = _sample(scene.images, carriers)
    mean = mean_image(scene.images, carriers)
    residual = scene.residual.unscaled(mean)
    steps = {
        "Surest carrier": np.array(scene.images[surest[0]]),
        "Mean of carriers": mean,
        "Residual of the mean": _stretched(np.linalg.norm(residual, axis=2)),
        "Variance": _stretched(shown.var(0, dtype=np.float32).mean(2)),
        "Mask": lead.mask * np.uint8(255),
    }
    colours = lead.family.drawn(colours, lead.origin)
    return Pattern(lead.target, scene.view, colours, lead.mask, round(alpha, 3), steps)


def mean_image(images: Images, rows: Rows) -> Image:
    return np.rint(_sample(images, rows).mean(0, dtype=np.float32)).astype(np.uint8)


def _sample(images: Images, rows: Rows) -> Images:
    count = int(np.clip(SHOWN_PIXELS // (images.shape[1] * images.shape[2]), *SHOWN_IMAGES))
    return images[np.sort(rows[:: len(rows) // count + 1])]


def _stretched(values: np.ndarray) -> np.ndarray:
    return np.rint(255 * (values - values.min()) / (np.ptp(values) or 1)).astype(np.uint8)
