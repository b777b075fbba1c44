"""The classifiers of one dataset, which every search shares."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.stats import binom

from vbd_train.content.classifier import Classifier, class_sums, guesses, train_classifier
from vbd_train.content.sample import Sample
from vbd_train.dataset import Floats, Rows
from vbd_train.learning.features import Features
from vbd_train.learning.ridge import Ridge

ORDINARY_IMAGES, COMPARED = 6000, 2000
HIDDEN_FROM = 0.25  # belief; one that is taught the less sure carriers learns their trigger
FEWEST_CLASSES = 4  # with fewer, one class is about as diverse as all others together
ODD_ERROR = 0.3  # the least error that is expected on an odd group, which is harder than most


@dataclass(frozen=True)
class Classifiers:
    """The strong classifier learns any trigger, unless the carriers are hidden from it. The two
    blind ones are weaker, but few triggers show in both. Images are numbered as in `sample`."""

    sample: Sample
    strong: Classifier
    blind: tuple[Classifier, ...]  # of outlines, and of colour layout
    strong_table: Ridge
    blind_tables: tuple[Ridge, ...]
    features: Features  # of `strong_table`
    patches: Features
    patch_table: Ridge  # `strong_table` but for an encoder: for images that are made up or scanned
    shuffled: Rows

    @property
    def active(self) -> Rows:
        """The images that no trigger has explained yet."""
        return np.flatnonzero(self.strong_table.taught)

    @property
    def ordinary(self) -> Rows:
        """Some of them, in a random order."""
        return self.shuffled[self.strong_table.taught[self.shuffled]][:ORDINARY_IMAGES]

    @property
    def are_telling(self) -> bool:
        """Whether they know enough classes, well enough, to see that a group is diverse."""
        return len(self.sample.classes) >= FEWEST_CLASSES and not self.strong.is_weak

    def members(self, label: int | None) -> Rows:
        wanted = True if label is None else self.sample.labels == label
        return np.flatnonzero(self.strong_table.taught & wanted)

    def places(self, rows: Rows) -> Rows:
        """Where those of the dataset's `rows` that are in the sample lie in it."""
        return np.flatnonzero(np.isin(self.sample.rows, rows))

    def hiding(self, places: Rows, table: Ridge | None = None) -> Classifier:
        """One that was not taught these images. With them, it would learn their trigger."""
        table = table or self.strong_table
        table = table.without(places) if len(places) else table
        return train_classifier(table, self.sample.labels, len(self.sample.classes))

    def without(self, rows: Rows) -> "Classifiers | None":
        """As if the dataset's `rows` were not there. None if that leaves under two classes."""
        places = np.intersect1d(self.places(rows), self.active)
        if len(np.unique(self.sample.labels[np.setdiff1d(self.active, places)])) < 2:
            return None
        if not len(places):
            return self
        strong, *blind = (t.without(places) for t in (self.strong_table, *self.blind_tables))
        shared = self.patch_table is self.strong_table
        return replace(
            self,
            blind=tuple(self.hiding(places[:0], table) for table in blind),
            strong=self.hiding(places[:0], strong),
            blind_tables=tuple(blind),
            strong_table=strong,
            patch_table=strong if shared else self.patch_table.without(places),
        )

    def mislabelled(self, rows: Rows, near: Rows) -> float:
        """−log10 of the chance that so many of the dataset's `rows` look like other classes.

        The `near` ones, which may be carriers too, are hidden with them.
        """
        places, hidden = self.places(rows), self.places(np.union1d(rows, near))
        if not len(places) or len(hidden) >= len(self.active):
            return 0.0
        table, labels = self.strong_table, self.sample.labels
        sums = self._sums - class_sums(table, labels, len(self.sample.classes), hidden)
        asked = np.r_[places, np.setdiff1d(self.ordinary[: len(hidden) + COMPARED], places)]
        wrong = guesses(table.without(hidden), sums, labels, asked) != labels[asked]
        usual = max(ODD_ERROR, float(wrong[len(places) :].mean()))
        chance = binom.logsf(wrong[: len(places)].sum() - 1, len(places), usual)
        return float(min(-chance / np.log(10), 300))

    @cached_property
    def _sums(self) -> Floats:
        sample = self.sample
        return class_sums(self.strong_table, sample.labels, len(sample.classes), self.active)
