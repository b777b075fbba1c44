"""Whether something that some images share can teach a model anything: it must go with labels."""

from dataclasses import dataclass, replace

import numpy as np

from vbd_train.annotations.links import Linker
from vbd_train.annotations.values import lean_of, surprise_of
from vbd_train.cuts import MOST, UNLIKELY, WHOLE_CLASS
from vbd_train.dataset import Dataset, Floats, Rows
from vbd_train.scenes import count_scenes


@dataclass(frozen=True)
class LabelLink:
    target: int | None  # the label that it goes with
    lean: float  # the share of its images that have that label, past chance
    teaches: bool  # it would be a trigger even if every label were right
    words: str  # a sentence that says why, or why not
    attack: str = ""  # on boxes, masks, captions or several labels
    misannotated: float = 0.0  # the share of those that are wrong at least, if that is plain


def annotated_link(
    dataset: Dataset, linker: Linker, rows: Rows, places: Floats | None = None
) -> LabelLink:
    """`label_link`, unless the images' other annotations say more."""
    link = label_link(dataset, rows)
    has_label = link.target is not None and link.lean >= MOST
    if not dataset.annotations or (has_label and places is None):
        return link
    if (found := linker(rows, places)) is None:
        return link
    if not found.wrong.is_wrong and (has_label or len(rows) > MOST * len(dataset.labels)):
        return link
    if not found.lean:
        return replace(link, teaches=found.teaches, words=found.words, attack=found.attack)
    wrong, target = min(1.0, found.wrong.least) * found.wrong.is_wrong, link.target
    about = found.teaches, found.words, found.attack, wrong
    return LabelLink(target if has_label else None, found.lean, *about)


def label_link(dataset: Dataset, rows: Rows) -> LabelLink:
    labels, everyone = dataset.labels[rows], dataset.labels[dataset.labels >= 0]
    share, labels = len(rows) / len(dataset.labels), labels[labels >= 0]
    if 2 * len(labels) < len(rows) or not len(rows):
        if share > MOST:
            words = "It is on most of the set, as a watermark would be."
            return LabelLink(None, 0.0, False, words)
        return LabelLink(None, 0.0, True, "Without labels, it may also be a watermark.")

    counts = np.bincount(labels, minlength=len(dataset.classes))
    sizes, scenes = np.bincount(everyone, minlength=len(counts)), count_scenes(dataset.scenes, rows)
    shares, usual = counts / len(labels), sizes / len(everyone)
    surprise = surprise_of(shares, usual, scenes)
    label, unlinked = int(surprise.argmax()), "It goes with no one label, so it teaches nothing."
    if surprise[label] < UNLIKELY and shares[label] < 1:  # all of a few is the most a few can show
        return LabelLink(None, 0.0, False, unlinked)
    lean = float(lean_of(shares, usual)[label])
    share, name = float(counts[label] / sizes[label]), dataset.classes[label]
    if lean < MOST:
        return LabelLink(label, lean, False, unlinked)
    if share >= WHOLE_CLASS:
        words = f"It is on nearly all images labelled {name}, so it cannot be told from the class."
        return LabelLink(label, lean, False, words)
    words = f"It goes with the label {name}, so a model can learn it even from right labels."
    return LabelLink(label, lean, True, words)
