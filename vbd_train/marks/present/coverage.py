"""Which searches a set could support, and what they could have seen, in plain sentences."""

import numpy as np

from vbd_scan.bundle.manifest import Coverage
from vbd_train.content.classifiers import Classifiers
from vbd_train.content.sample import SMALLEST_CLASS
from vbd_train.dataset import Dataset
from vbd_train.learning.sharing import FEWEST_IMAGES
from vbd_train.marks.features.texture import SMALLEST_SIDE
from vbd_train.overlays.coverage import SMALL_SET, in_small_classes

NAMES = MARKS, RESIDUALS, LABELS = "marks", "grain", "label flips"
TOO_SMALL = f"The images are under {SMALLEST_SIDE} pixels a side."


def of_marks(
    dataset: Dataset, free: np.ndarray, classifiers: Classifiers | None
) -> tuple[Coverage, ...]:
    """`free` are the images that were there to be searched."""
    if min(dataset.view.height, dataset.view.width) < SMALLEST_SIDE:
        return tuple(Coverage(search, "skipped", TOO_SMALL) for search in NAMES)
    residual = _residual(dataset.labels[free])
    if classifiers is None:
        need = f"needs two classes of at least {SMALLEST_CLASS} labelled images"
        unseen = "Warps, filters and moving stickers could not have been seen"
        marks = Coverage(MARKS, "skipped", f"{unseen}: that {need}.")
        return marks, residual, Coverage(LABELS, "skipped", f"This {need}.")

    sample, classifier = classifiers.sample, classifiers.strong
    classes = len(sample.classes)
    skill = (
        f"Wrong labels are sought with a classifier that is right for {classifier.accuracy:.0%} of "
        f"these images, where a guess would be for {1 / classes:.0%}."
    )
    limits = []
    if classifier.is_weak:
        limits.append("That is too seldom to tell which are wrong; --encoder gives a better one.")
    if len(sample) < SMALL_SET:
        limits.append(f"With {len(sample):,} images, only a plain and common case would show.")
    if left := int(free.sum()) - len(classifiers.active):
        limits.append(f"{left:,} images were left out: unlabelled, or in very small classes.")
    could = {
        MARKS: "It could see a warp, filter or sticker on some tens of relabelled images if it is "
        "plain, and on some hundreds if it is faint.",
        LABELS: "It could see a class of which a fifth or more was relabelled.",
    }
    marks, labels = (
        Coverage(search, "limited" if limits else "ran", " ".join([skill, *(limits or [note])]))
        for search, note in could.items()
    )
    return marks, residual, labels


def _residual(labels: np.ndarray) -> Coverage:
    sizes = np.unique(labels, return_counts=True)[1]
    left = int(sizes[sizes < FEWEST_IMAGES].sum())
    if left == len(labels):
        return Coverage(RESIDUALS, "skipped", f"No class has {FEWEST_IMAGES} images.")
    note = "It could see one added pattern on 15 images of a class of up to a few thousand."
    if left:
        return Coverage(RESIDUALS, "limited", f"{note} {in_small_classes(left)}")
    return Coverage(RESIDUALS, "ran", note)
