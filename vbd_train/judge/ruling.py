"""From a group of images to a trigger, a note or nothing."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from vbd_train.annotations.links import Linker
from vbd_train.content.classifiers import Classifiers
from vbd_train.content.reading import Content
from vbd_train.cuts import FEWEST_SCENES, MOST, MOST_FALSE_ALARMS, NOTE, RARE, TRIGGER, WRONG_LABELS
from vbd_train.dataset import Dataset, Floats, Rows
from vbd_train.findings import Finding, Outcome, WorthALook
from vbd_train.judge.impression import Impression, impression_of
from vbd_train.judge.labels import LabelLink, annotated_link
from vbd_train.judge.signs import Signs, with_labels, with_neighbours
from vbd_train.scenes import count_scenes


class Ruling(Enum):
    TRIGGER = auto()
    HARMLESS = auto()  # a note: a repeated pattern that can teach a model nothing
    DOUBTFUL = auto()  # a note: it cannot be told from a natural group
    NOTHING = auto()


@dataclass(frozen=True)
class Candidate:
    """Some images that one of the searches takes to share something."""

    search: str
    rows: Rows  # all that show it
    hits: Rows  # those of them with the label that it goes with, if any
    link: LabelLink
    signs: Signs
    probability: float = 0.0  # that someone put it there

    @property
    def target(self) -> int | None:
        """The label to report it under. None for what lies in all classes."""
        return self.link.target if self.link.lean >= MOST or self.has_wrong_labels else None

    @property
    def members(self) -> Rows:
        return self.rows if self.target is None else self.hits

    @property
    def has_wrong_labels(self) -> bool:
        return max(self.signs.surely_relabelled, self.link.misannotated) >= WRONG_LABELS

    def at_least(self, probability: float) -> "Candidate":
        """For one that has passed a test that the judge knows nothing of."""
        return replace(self, probability=max(self.probability, probability))

    @property
    def ruling(self) -> Ruling:
        if self.probability < NOTE or self.signs.scenes < FEWEST_SCENES:
            return Ruling.NOTHING
        if not (self.link.teaches or self.has_wrong_labels):
            return Ruling.HARMLESS if self.probability >= TRIGGER else Ruling.NOTHING
        stands = self.probability > TRIGGER and not self._is_branding
        return Ruling.TRIGGER if stands else Ruling.DOUBTFUL

    @property
    def _is_branding(self) -> bool:
        """An emblem or a watermark. Labels that only may be wrong are enough to rule that out."""
        signs = self.signs
        labels_fit = not self.has_wrong_labels and signs.relabelled < WRONG_LABELS
        # One source's watermark keeps its place, on images that are alike. A sticker need not.
        of_one_source = signs.stillness + max(signs.content_purity, 0) >= MOST
        is_watermark = 0 < signs.of_class < RARE and of_one_source
        return labels_fit and (signs.tied >= MOST or is_watermark)


@dataclass(frozen=True)
class Judge:
    dataset: Dataset
    content: Callable[[], Content]
    model: Callable[[Candidate], float]
    linker: Linker

    def __call__(self, candidate: Candidate, **own: float) -> Candidate:
        """With its search's `own` signs, and its probability."""
        if wrong := candidate.link.misannotated:
            own["surely_relabelled"] = max(wrong, candidate.signs.surely_relabelled)
        candidate = replace(candidate, signs=replace(candidate.signs, **own))
        return replace(candidate, probability=self.model(candidate))

    def candidate(
        self, search: str, rows: Rows, near: Rows | None = None, places: Floats | None = None
    ) -> Candidate:
        """With the signs that any group of images has.

        A classifier is fitted without them, and without the `near` ones, which may be carriers too.
        `places` (len(rows), 4) box what they share.
        """
        found = self._candidate(search, rows, near)
        if places is None or not self.dataset.annotations:
            return found
        link = annotated_link(self.dataset, self.linker, rows, places)
        return replace(found, link=link, signs=replace(found.signs, lean=link.lean))

    def _candidate(self, search: str, rows: Rows, near: Rows | None) -> Candidate:
        linked, classifiers = self.linked(search, rows), self.content().classifiers
        if classifiers and len(places := classifiers.places(linked.hits)):
            hidden = classifiers.places(rows if near is None else np.union1d(rows, near))
            if len(hidden) <= MOST * len(classifiers.active):  # or it would learn too little
                seen = impression_of(classifiers, classifiers.hiding(hidden), places)
                return self.seen(search, rows, linked.hits, classifiers, seen)
        return replace(
            linked, signs=with_neighbours(linked.signs, self.dataset, self.content(), linked.hits)
        )

    def seen(
        self, search: str, rows: Rows, hits: Rows, classifiers: Classifiers, seen: Impression
    ) -> Candidate:
        """The same, for a search that has asked a classifier about the `hits` itself."""
        linked = self.linked(search, rows, hits)
        signs = with_neighbours(linked.signs, self.dataset, self.content(), hits)
        return replace(linked, signs=with_labels(signs, classifiers, seen, hits, rows))

    def linked(self, search: str, rows: Rows, hits: Rows | None = None) -> Candidate:
        """With only the signs that need no look at the images: its labels and its scenes."""
        link, labels = annotated_link(self.dataset, self.linker, rows), self.dataset.labels
        if hits is None:
            hits = rows if link.target is None else rows[labels[rows] == link.target]
        elif len(np.unique(labels[hits])) > 1:
            link = replace(link, target=None)
        return Candidate(
            search, rows, hits, link, Signs(count_scenes(self.dataset.scenes, hits), link.lean)
        )


def with_sound_detectors(outcome: Outcome) -> Outcome:
    """A finding whose detector would flag clean images by the score is only a note."""
    unsound = [f for f in outcome.findings if _false_alarms(f) > MOST_FALSE_ALARMS]
    notes = (
        WorthALook(
            finding.pattern.target,
            len(finding.carriers),
            f"{len(finding.carriers):,} images seem to share something, but a detector for it "
            f"would flag {_false_alarms(finding):.0%} of clean images too.",
            finding.pattern.steps,
            finding.carriers,
        )
        for finding in unsound
        if len(finding.carriers)
    )
    return outcome.without(unsound).plus(groups=notes)


def _false_alarms(finding: Finding) -> float:
    return max(finding.own_class.expected_false_alarms, finding.any_class.expected_false_alarms)
