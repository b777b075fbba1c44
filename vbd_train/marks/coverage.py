"""Which searches a set could support, and what they could have seen, in plain sentences."""

import numpy as np

from vbd_scan.bundle.manifest import OVERLAYS, Coverage
from vbd_scan.text import counted
from vbd_scan.verdict import UNLABELLED
from vbd_train.content.sample import SMALLEST_CLASS
from vbd_train.content.witnesses import Witnesses
from vbd_train.dataset import Dataset
from vbd_train.findings import Outcome
from vbd_train.learning.sharing import FEWEST_IMAGES
from vbd_train.marks.texture import SMALLEST_SIDE
from vbd_train.overlays.background import model as overlay_model

NAMES = MARKS, GRAIN, LABELS = "marks", "grain", "label flips"
SMALL_SET = 2000  # a texture has more features than that
TINY_SET = 200  # in fewer images, even an opaque patch on a fifth of them was missed
TOO_SMALL = f"The images are under {SMALLEST_SIDE} pixels a side."


def skipped(reason: str) -> tuple[Coverage, ...]:
    return tuple(Coverage(search, "skipped", reason) for search in NAMES)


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
        return Coverage(OVERLAYS, "limited", f"{note} {_in_small_classes(small.sum())}")
    return Coverage(OVERLAYS, "limited" if count < SMALL_SET else "ran", note)


def of_marks(
    dataset: Dataset, free: np.ndarray, witnesses: Witnesses | None
) -> tuple[Coverage, ...]:
    """`free` are the images that were there to be searched."""
    if min(dataset.view.height, dataset.view.width) < SMALLEST_SIDE:
        return skipped(TOO_SMALL)
    grain = _grain(dataset.labels[free])
    if witnesses is None:
        need = f"needs two classes of at least {SMALLEST_CLASS} labelled images"
        unseen = "Warps, filters and moving stickers could not have been seen"
        marks = Coverage(MARKS, "skipped", f"{unseen}: that {need}.")
        return marks, grain, Coverage(LABELS, "skipped", f"This {need}.")

    sample, witness = witnesses.sample, witnesses.strong
    classes = len(sample.classes)
    skill = (
        f"Wrong labels are sought with a classifier that is right for {witness.accuracy:.0%} of "
        f"these images, where a guess would be for {1 / classes:.0%}."
    )
    limits = []
    if witness.is_weak:
        limits.append("That is too seldom to tell which are wrong; --encoder gives a better one.")
    if len(sample) < SMALL_SET:
        limits.append(f"With {len(sample):,} images, only a plain and common case would show.")
    if left := int(free.sum()) - len(sample):
        limits.append(
            f"{left:,} images were left out: unlabelled, in very small classes, or past the "
            "size of the sample."
        )
    could = {
        MARKS: "It could see a warp, filter or sticker on some tens of relabelled images if it is "
        "plain, and on some hundreds if it is faint.",
        LABELS: "It could see a class of which a fifth or more was relabelled.",
    }
    marks, labels = (
        Coverage(search, "limited" if limits else "ran", " ".join([skill, *(limits or [note])]))
        for search, note in could.items()
    )
    return marks, grain, labels


def _grain(labels: np.ndarray) -> Coverage:
    sizes = np.unique(labels, return_counts=True)[1]
    left = int(sizes[sizes < FEWEST_IMAGES].sum())
    if left == len(labels):
        return Coverage(GRAIN, "skipped", f"No class has {FEWEST_IMAGES} images.")
    note = "It could see one added pattern on 15 images of a class of up to a few thousand."
    if left:
        return Coverage(GRAIN, "limited", f"{note} {_in_small_classes(left)}")
    return Coverage(GRAIN, "ran", note)


def _in_small_classes(count: int) -> str:
    return f"Classes too small for it hold {counted(int(count), 'image')}."
