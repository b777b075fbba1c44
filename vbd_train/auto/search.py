"""Steps 1 to 4 in rounds. Each round sets aside what it has explained, and looks again."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from scipy.ndimage import binary_dilation

from vbd_scan.progress import Progress
from vbd_train.auto import nominate
from vbd_train.auto.develop import Workshop
from vbd_train.auto.family import Lead
from vbd_train.auto.judge import CODEC, STRONG, is_certain, objection
from vbd_train.auto.nominate import Nomination
from vbd_train.auto.pictures import mean_image
from vbd_train.auto.signs import Signs
from vbd_train.auto.survey import Survey
from vbd_train.auto.template import bounds
from vbd_train.auto.verify import Case, weigh
from vbd_train.content.appearance import Appearance
from vbd_train.findings import Dismissal

MOST_ROUNDS = 8
CONTENT_ROUNDS = 3  # for a class in which only content turns up
RELATIVES = 3  # classes that must share a shape before it is looked for in the rest


class Search:
    def __init__(
        self,
        surveys: Sequence[Survey],
        workshop: Workshop,
        looks: Appearance,
        rng: np.random.Generator,
        progress: Progress,
    ) -> None:
        self._surveys, self._workshop, self._looks = surveys, workshop, looks
        self._rng, self._progress = rng, progress
        self._tried: set[tuple] = set()
        self._dismissed: list[tuple[Case, str]] = []

    def run(self, classes: Sequence[int], hints: Sequence[Nomination]) -> None:
        """Search each class, and then the whole set. The leads are left in the workshop."""
        self._rounds(classes, hints)
        self._rounds(self._settle(self._verify(list(self._relatives(classes)))), [])
        self._rounds([None], [])

    def dismissals(self) -> list[Dismissal]:
        """What was ruled out, unless a trigger has explained it since."""
        standing = [(case, why) for case, why in self._dismissed if not self._explained(case)]
        standing.sort(key=lambda pair: -pair[0].evidence)
        marks = [case for case, why in standing if why == CODEC][1:]  # one speaks for them all
        return [
            Dismissal(
                case.target,
                case.scene.view,
                bounds(case.mask),
                len(case.carriers),
                why,
                mean_image(case.scene.images, case.carriers),
            )
            for case, why in standing
            if case not in marks
        ]

    def _rounds(self, pending: Iterable[int | None], extra: Sequence[Nomination]) -> None:
        for done in range(1, MOST_ROUNDS + 1):
            before = len(self._dismissed)
            pending = self._settle(self._verify([*self._nominations(pending), *extra]))
            if done < CONTENT_ROUNDS:  # loud content may have drawn every nomination
                pending = list(dict.fromkeys([*pending, *_loud(self._dismissed[before:])]))
            if not pending:
                return

    def _nominations(self, targets: Iterable[int | None]) -> Iterator[Nomination]:
        for target in targets:
            for survey in self._surveys:
                open_ = np.ones(survey.hits.shape[2:], bool)
                for case, _ in self._dismissed:
                    if (case.scene, case.target) == (survey.scene, target):
                        open_ &= ~case.mask
                if target is None:
                    yield from nominate.in_all_classes(survey, open_)
                else:
                    yield from nominate.in_class(survey, target, open_)

    def _relatives(self, classes: Sequence[int]) -> Iterator[Nomination]:
        for family in self._workshop.families:
            scene, shape = family.scene, family.overlay.shift
            targets = {lead.target for lead in family.leads}
            if len(targets) >= RELATIVES and max(shape.shape[:2]) <= scene.side:
                for target in sorted(set(classes) - targets):
                    rows = np.flatnonzero(self._workshop.free & (scene.labels == target))
                    if len(rows):
                        yield from nominate.from_family(
                            scene, target, rows, shape, 2 * len(targets) > len(classes)
                        )

    def _verify(self, nominations: Sequence[Nomination]) -> list[Case]:
        cases: list[Case] = []
        for done, nomination in enumerate(nominations, 1):
            key = (nomination.scene, nomination.target, nomination.place, nomination.source)
            repeats = key in self._tried or any(_covers(case, nomination) for case in cases)
            if nomination.template is not None or not repeats:
                self._tried.add(key)
                if case := weigh(nomination, self._workshop.free, self._rng):
                    cases.append(case)
            self._progress("Testing nominations", done, len(nominations))
        return sorted(cases, key=lambda case: -case.evidence)

    def _settle(self, cases: Sequence[Case]) -> list[int | None]:
        """Develop the cases, strongest first. Gives the classes in which a trigger was found."""
        workshop, free, found = self._workshop, self._workshop.free.copy(), list[Lead]()
        for done, case in enumerate(cases, 1):
            if not self._explained(case) and not self._ruled_out(case):
                signs = Signs(case, self._looks, free, self._rng)
                if why := objection(case, signs, self._crowded(case.target)):
                    self._dismissed.append((case, why))
                elif lead := workshop.develop(case, is_certain(case, signs)):
                    # A shape is looked for once in a class, so a second match is likely content.
                    second = case.known and any(old.target == case.target for old in found)
                    if not second:
                        lead.evidence = _evidence(case, signs)
                        workshop.accept(lead)
                        found.append(lead)
            self._progress("Fitting triggers", done, len(cases))
        for survey in self._surveys if found else ():
            survey.forget(np.unique(np.concatenate([lead.carriers for lead in found])))
        return list(dict.fromkeys(lead.case.target for lead in found))

    def _explained(self, case: Case) -> bool:
        """Whether the case is a known trigger again: on the same images, or on those it missed."""
        mask = case.mask
        if (
            binary_dilation(self._workshop.taken(case.scene, case.carriers), iterations=2) & mask
        ).any():
            return True
        for lead in self._workshop.leads:
            kin = lead.family.scene is case.scene and lead.target in (case.target, None)
            if kin and (binary_dilation(lead.mask, iterations=2) & mask).any():
                logits = lead.detector.logits(case.scene.images, case.carriers)
                rest = lead.logits[lead.chances < 0.5]
                if not len(rest) or np.median(logits) > np.quantile(rest, 0.85):
                    return True
        return False

    def _crowded(self, target: int | None) -> bool:
        return _loud(self._dismissed).count(target) >= 2

    def _ruled_out(self, case: Case) -> bool:
        """Whether the same images were dismissed for the same pixels."""
        return not case.known and any(
            (old.scene, old.target) == (case.scene, case.target)
            and (old.mask & case.mask).any()
            and np.isin(case.carriers, old.carriers).mean() >= 0.5
            for old, _ in self._dismissed
        )


def _loud(dismissed: Iterable[tuple[Case, str]]) -> list[int | None]:
    """The class of each strong case that was ruled out as content."""
    return [case.target for case, why in dismissed if case.evidence >= STRONG and why != CODEC]


def _evidence(case: Case, signs: Signs) -> dict[str, float | str]:
    evidence: dict[str, float | str] = {
        "nominated by": case.source,
        "log-likelihood ratio of the held-out test": round(case.evidence, 1),
        "wander (0 for an overlay)": round(max(0.0, float(signs.wander.value)), 2),
        "fade with contrast (0 for an overlay)": round(signs.fade.value, 2),
    }
    if signs.belonging.error < 0.5:
        evidence["likeness to its class (0 if relabelled, 1 if not)"] = round(
            signs.belonging.value, 2
        )
    return evidence


def _covers(case: Case, nomination: Nomination) -> bool:
    """Whether testing the nomination would only repeat a strong case."""
    near = max(abs(a - b) for a, b in zip(case.place, nomination.place, strict=True)) <= 2
    same = (case.scene, case.target) == (nomination.scene, nomination.target)
    return same and near and case.evidence >= 30
