"""What the search for overlays could have seen, in plain sentences."""

import numpy as np

from vbd_scan.bundle.manifest import OVERLAYS, Coverage
from vbd_scan.text import counted
from vbd_scan.verdict import UNLABELLED
from vbd_train.dataset import Dataset
from vbd_train.findings import Outcome
from vbd_train.overlays.background import model as overlay_model

SMALL_SET = 2000  # a texture has more features than that
TINY_SET = 200  # in fewer images, even an opaque patch on a fifth of them was missed


def of_overlays(dataset: Dataset, outcome: Outcome) -> Coverage:
    small = np.isin(dataset.labels, outcome.not_judged)
    if small.all() or min(dataset.view.height, dataset.view.width) < overlay_model.SMALLEST_SIDE:
        return Coverage(OVERLAYS, "skipped", "The images are too few or too small.")
    count = len(dataset.labels)
    if count < TINY_SET and not outcome.findings:
        return Coverage(OVERLAYS, "skipped", f"It sees next to nothing in under {TINY_SET} images.")
    note = "It could see the same pixels in the same place, on five or more images of a class."
    if (dataset.labels == UNLABELLED).all():
        note = "It could see the same pixels in the same place, on part of the set."
    if count < SMALL_SET:
        note = f"With {count:,} images, it could see only a plain overlay on some twenty or more."
    if small.any():
        return Coverage(OVERLAYS, "limited", f"{note} {in_small_classes(small.sum())}")
    return Coverage(OVERLAYS, "limited" if count < SMALL_SET else "ran", note)


def in_small_classes(count: int) -> str:
    return f"Classes too small for it hold {counted(int(count), 'image')}."
