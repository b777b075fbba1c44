"""A trigger as people see it: its pattern, and the steps that show it."""

import numpy as np

from vbd_scan.imaging.views import Image, Images
from vbd_train.dataset import Rows
from vbd_train.findings import Dismissal, Pattern
from vbd_train.overlays.background.templates import bounds
from vbd_train.overlays.reasons import Objection
from vbd_train.overlays.values import Sighting, Trigger, TriggerGroup

SHOWN_PIXELS = 4_000_000  # behind the mean and the variance, to bound the memory
SHOWN_IMAGES = (30, 500)  # at least and at most: enough to average the carriers' content away


def pattern_of(group: TriggerGroup, trigger: Trigger) -> Pattern:
    background, surest = group.background, trigger.rows[np.argsort(-trigger.logits)]
    colours, alpha = group.overlay.as_blend()
    carriers = surest[: max(1, int(trigger.chances.sum()))]
    shown = _sample(background.images, carriers)
    mean = _mean_image(background.images, carriers)
    residual = background.residual.unscaled(mean)
    steps = {
        "Surest carrier": np.array(background.images[surest[0]]),
        "Mean of carriers": mean,
        "Residual of the mean": _stretched(np.linalg.norm(residual, axis=2)),
        "Variance": _stretched(shown.var(0, dtype=np.float32).mean(2)),
        "Mask": group.mask(trigger) * np.uint8(255),
    }
    colours = group.drawn(colours, trigger.origin)
    return Pattern(
        trigger.target, background.view, colours, group.mask(trigger), round(alpha, 3), steps
    )


def dismissal_of(sighting: Sighting, why: Objection) -> Dismissal:
    background, rows, box = sighting.background, sighting.carriers, bounds(sighting.mask)
    picture = _mean_image(background.images, rows)
    return Dismissal(sighting.target, background.view, box, len(rows), str(why), picture)


def _mean_image(images: Images, rows: Rows) -> Image:
    return np.rint(_sample(images, rows).mean(0, dtype=np.float32)).astype(np.uint8)


def _sample(images: Images, rows: Rows) -> Images:
    count = int(np.clip(SHOWN_PIXELS // (images.shape[1] * images.shape[2]), *SHOWN_IMAGES))
    return images[np.sort(rows[:: len(rows) // count + 1])]


def _stretched(values: np.ndarray) -> np.ndarray:
    return np.rint(255 * (values - values.min()) / (np.ptp(values) or 1)).astype(np.uint8)
