"""Whether something that some images share can teach a model anything: it must go with labels."""

from dataclasses import dataclass

import numpy as np
from scipy.stats import binom

from vbd_train.content.encoded import LabelCheck
from vbd_train.dataset import Dataset, Rows

GOES_WITH_LABEL = 2.0  # times its label's share of the set
UNLIKELY = 4.0  # −log10 of a chance. Among natural groups, wrong labels reached 1.2.
MOST = 0.5  # of a set without labels; what is on more than this is its watermark


@dataclass(frozen=True)
class LabelLink:
    target: int | None  # the label that it goes with
    mislabelled: float  # as `LabelCheck.mislabelled` gives it
    harmless: bool
    is_part: bool = False  # of what the images show

    @property
    def has_wrong_labels(self) -> bool:
        return self.mislabelled >= UNLIKELY

    def in_words(self, dataset: Dataset) -> str:
        if self.has_wrong_labels:
            return "Most of them look like another class than their label."
        if self.is_part:
            return "It keeps to a few surroundings, as a logo on a product does."
        if self.target is not None:
            name = dataset.classes[self.target]
            return f"It goes with the label {name}, so a model can learn it even from right labels."
        if not self.harmless:
            return "Without labels, it cannot be told from a watermark."
        if (dataset.labels < 0).all():
            return "It is on most of the set, as a watermark would be."
        return "It goes with no one label, so a model gains nothing by learning it."


def label_link(
    dataset: Dataset, rows: Rows, check: LabelCheck | None, near: Rows | None = None
) -> LabelLink:
    """Of the images in `rows`. `near` is as `LabelCheck.mislabelled` takes it."""
    labels, everyone = dataset.labels[rows], dataset.labels[dataset.labels >= 0]
    if 2 * (labels >= 0).sum() < len(labels) or not len(labels):
        return LabelLink(None, 0.0, len(rows) > MOST * len(dataset.labels))
    counts = np.bincount(labels[labels >= 0], minlength=len(dataset.classes))
    usual = np.bincount(everyone, minlength=len(counts)) / len(everyone)
    surprise = -binom.logsf(counts - 1, counts.sum(), usual) / np.log(10)
    label = int(surprise.argmax())
    enough = min(GOES_WITH_LABEL * usual[label], (1 + usual[label]) / 2) * counts.sum()
    # Every one of a few is as much as a few can show.
    leans = counts[label] >= enough and (surprise[label] >= UNLIKELY or counts[label] == len(rows))
    mislabelled, most = 0.0, counts[label] >= counts.sum() / 2
    if check:
        hidden = rows if near is None else np.union1d(rows, near)
        mislabelled = check.mislabelled(rows, hidden)
        if mislabelled >= UNLIKELY and not most:
            return LabelLink(None, mislabelled, False)
        if leans and counts[label] < len(rows):  # the others may be covers, with their own labels
            mislabelled = max(mislabelled, check.mislabelled(rows[labels == label], hidden))
        leans = leans and (most or mislabelled >= UNLIKELY)
    return LabelLink(label if leans else None, mislabelled, not leans and mislabelled < UNLIKELY)
