"""What each search hands to the export."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from torch import nn

from vbd_scan.bundle.manifest import Coverage, Kind, Threshold
from vbd_scan.imaging.views import Fitted, Image, Mask, View
from vbd_train.content.flips import Flips
from vbd_train.content.odds import LabelOdds
from vbd_train.dataset import Rows
from vbd_train.learning.networks import SimpleNet

EXPLAINED = 0.7  # of one group's images, from which another has said it all


@dataclass(frozen=True)
class PoisonedModel:
    """A trained simple model (stage 1)."""

    net: SimpleNet
    view: View  # what it reads: the dataset's own size, or a reduced copy of large images
    accuracy: float  # on its training images


@dataclass(frozen=True)
class Pattern:
    """A static overlay: x̃ = x + α · mask · (colours − x) (paper, eq. 1)."""

    target: int | None  # None: it is in all classes
    view: View
    colours: Image
    mask: Mask
    alpha: float | None = None
    steps: Mapping[str, np.ndarray] = field(default_factory=dict)  # caption to uint8 picture


@dataclass(frozen=True)
class MarkParts:
    """What a mark or a region has and an overlay has not."""

    summary: str
    odds: LabelOdds | None


@dataclass(frozen=True)
class Graphs:
    """A detector that its search has written in ONNX, as `manifest.Trigger` describes it."""

    kind: Kind
    detector: bytes
    heat: bytes | None = None
    searched: Fitted | None = None
    template: bytes | None = None


@dataclass(frozen=True)
class Finding:
    """A pattern that passed its checks, with the detector trained for it.

    A mark's pattern is only one of its carriers, masked by where its detector looks most often.
    """

    pattern: Pattern
    detector: nn.Module | Graphs  # gives one logit an image
    gradient_of: PoisonedModel | None  # whose gradient the detector reads; None if it reads pixels
    own_class: Threshold
    any_class: Threshold
    carriers: Rows  # the training images that it flags
    attack_success: float | None
    evidence: Mapping[str, float | str]
    mark: MarkParts | None = None


@dataclass(frozen=True)
class Doubts:
    """Label evidence, with a column for each of some findings."""

    odds: LabelOdds
    findings: tuple[Finding, ...]


@dataclass(frozen=True)
class Dismissal:
    """A repeated pattern that was ruled out, and why."""

    target: int | None
    view: View
    box: tuple[int, int, int, int]  # top, left, height, width
    images: int
    reason: str
    picture: Image


@dataclass(frozen=True)
class WorthALook:
    """Images that share something, but cannot be told from a natural group."""

    target: int | None
    images: int
    summary: str
    pictures: Mapping[str, Image]
    members: Rows = field(default_factory=lambda: np.empty(0, np.int64))


@dataclass(frozen=True)
class Outcome:
    """The result of stages 1–5, or of the searches so far."""

    models: tuple[PoisonedModel, ...] = ()  # a bundle needs at least one
    findings: tuple[Finding, ...] = ()
    dismissals: tuple[Dismissal, ...] = ()
    not_judged: tuple[int, ...] = ()  # classes too small to test
    doubts: Doubts | None = None
    groups: tuple[WorthALook, ...] = ()
    flips: Flips = field(default_factory=Flips)
    searches: tuple[Coverage, ...] = ()

    @property
    def carriers(self) -> Rows:
        """The rows that its triggers explain, in order."""
        return np.unique(
            np.concatenate([np.empty(0, np.int64), *(f.carriers for f in self.findings)])
        )

    def free(self, count: int) -> np.ndarray:
        """(count,) bool: the rows that none of its triggers explains."""
        return ~np.isin(np.arange(count), self.carriers)

    def beyond(self, other: "Outcome") -> list[Finding]:
        """The findings whose detectors `other` lacks."""
        shared = {id(finding.detector) for finding in other.findings}
        return [finding for finding in self.findings if id(finding.detector) not in shared]

    def plus(
        self,
        findings: Iterable[Finding] = (),
        groups: Iterable[WorthALook] = (),
        searches: Iterable[Coverage] = (),
    ) -> "Outcome":
        return replace(
            self,
            findings=(*self.findings, *findings),
            groups=(*self.groups, *groups),
            searches=(*self.searches, *searches),
        )

    def without(self, findings: Iterable[Finding]) -> "Outcome":
        gone, doubts = {*map(id, findings)}, self.doubts
        if doubts:
            kept = [n for n, finding in enumerate(doubts.findings) if id(finding) not in gone]
            rest = tuple(doubts.findings[n] for n in kept)
            doubts = Doubts(doubts.odds.only(kept), rest) if kept else None
        left = tuple(finding for finding in self.findings if id(finding) not in gone)
        return replace(self, findings=left, doubts=doubts)

    def with_distinct_notes(self) -> "Outcome":
        """Without the notes that a trigger or a larger note explains."""
        told, kept = [self.carriers], set[int]()
        for note in sorted(self.groups, key=lambda note: -note.images):
            if all(np.isin(note.members, rows).mean() < EXPLAINED for rows in told):
                told.append(note.members)
                kept.add(id(note))
        return replace(self, groups=tuple(note for note in self.groups if id(note) in kept))
