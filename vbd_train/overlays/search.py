"""Steps 1 to 6 in rounds. Each round sets aside what it has explained, and looks again."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import binary_dilation

from vbd_train.findings import Dismissal
from vbd_train.overlays.background.model import BackgroundModel
from vbd_train.overlays.confirm import develop
from vbd_train.overlays.judge.rules import STRONG_EVIDENCE, grounds, is_certain, objection
from vbd_train.overlays.judge.signs import Signs
from vbd_train.overlays.pictures import dismissal_of
from vbd_train.overlays.propose import proposals as propose
from vbd_train.overlays.propose.class_statistics import ClassStatistics
from vbd_train.overlays.reasons import Objection, Reason
from vbd_train.overlays.values import Candidate, Context, Found, Proposal, Trigger
from vbd_train.overlays.verify import verify

MOST_ROUNDS = 8  # each finds at least one trigger of a class, so this bounds only the time
CONTENT_ROUNDS = 3  # for a class in which only content turns up, which may hide a trigger
RELATIVES = 3  # classes that must share a shape before it is looked for in the rest
SETTLED = 30.0  # evidence, from which a window two pixels off would only say the same

Targets = list[int | None]  # None is the whole set


@dataclass(frozen=True)
class Search:
    """What is known after some rounds."""

    statistics: tuple[ClassStatistics, ...]  # for each view, of the images not yet explained
    found: Found
    dismissed: tuple[tuple[Candidate, Objection], ...] = ()
    tried: frozenset[tuple] = frozenset()

    def judged(self, background: BackgroundModel, target: int | None) -> list[Candidate]:
        """What was shown to be no overlay, in one view and class."""
        here = (background, target)
        return [c for c, why in self.dismissed if why.judged and (c.background, c.target) == here]

    def loud(self, since: int = 0) -> Targets:
        """The class of each strong candidate that was ruled out as content."""
        return [
            candidate.target
            for candidate, why in self.dismissed[since:]
            if candidate.evidence >= STRONG_EVIDENCE and why.judged
            if why.reason is not Reason.COMPRESSION
        ]


def search_all(
    context: Context, search: Search, classes: Sequence[int], hints: Sequence[Proposal]
) -> Search:
    """Search each class, then for the shapes that several share, and then the whole set."""
    search = _rounds(context, search, list(classes), hints)
    search, pending = _round(context, search, list(_relatives(search.found, classes)))
    return _rounds(context, _rounds(context, search, pending, []), [None], [])


def dismissals(search: Search) -> tuple[Dismissal, ...]:
    """What was ruled out, unless a trigger has explained it since."""
    standing = [(c, why) for c, why in search.dismissed if not _explained(search.found, c)]
    standing.sort(key=lambda pair: -pair[0].evidence)
    repeats = [c for c, why in standing if why.reason is Reason.COMPRESSION][1:]  # one says it all
    return tuple(dismissal_of(c, why) for c, why in standing if c not in repeats)


def _rounds(
    context: Context, search: Search, pending: Targets, extra: Sequence[Proposal]
) -> Search:
    for done in range(1, MOST_ROUNDS + 1):
        before = len(search.dismissed)
        search, pending = _round(context, search, [*_proposals(search, pending), *extra])
        if done < CONTENT_ROUNDS:  # loud content may have drawn every proposal
            pending = list(dict.fromkeys([*pending, *search.loud(before)]))
        if not pending:
            break
    return search


def _proposals(search: Search, targets: Targets) -> Iterator[Proposal]:
    for target in targets:
        for statistics in search.statistics:
            open_ = np.ones(statistics.total.hits.shape[1:], bool)
            for candidate in search.judged(statistics.background, target):
                open_ &= ~candidate.mask
            if target is None:
                yield from propose.in_all_classes(statistics, open_)
            else:
                yield from propose.in_class(statistics, target, open_)


def _relatives(found: Found, classes: Sequence[int]) -> Iterator[Proposal]:
    for group in found.groups:
        background, shape = group.background, group.overlay.shift
        targets = {trigger.target for trigger in group.triggers}
        if len(targets) >= RELATIVES and max(shape.shape[:2]) <= background.side:
            expected = 2 * len(targets) > len(classes)
            for target in sorted(set(classes) - targets):
                if len(rows := np.flatnonzero(found.free & (background.labels == target))):
                    yield from propose.from_group(background, target, rows, shape, expected)


def _round(
    context: Context, search: Search, proposals: Sequence[Proposal]
) -> tuple[Search, Targets]:
    """Verify, judge and confirm, strongest first. Also gives the classes with a new trigger."""
    candidates, tried, free = list[Candidate](), set(search.tried), search.found.free
    for done, proposal in enumerate(proposals, 1):
        key = (proposal.background, proposal.target, proposal.place, proposal.source)
        repeats = key in tried or any(_covers(candidate, proposal) for candidate in candidates)
        if proposal.template is not None or not repeats:
            tried.add(key)
            if candidate := verify(proposal, free, context.rng):
                candidates.append(candidate)
        context.progress("Testing proposals", done, len(proposals))

    search, new = replace(search, tried=frozenset(tried)), list[Trigger]()
    for done, candidate in enumerate(sorted(candidates, key=lambda c: -c.evidence), 1):
        context.progress("Fitting triggers", done, len(candidates))
        if _explained(search.found, candidate) or _ruled_out(search, candidate):
            continue
        signs = Signs(candidate, context.appearance, free, context.rng)
        why = objection(candidate, signs, crowded=search.loud().count(candidate.target) >= 2)
        if not why:
            certain = is_certain(candidate, signs)
            found, index, group, trigger = develop(context, search.found, candidate, certain)
            if isinstance(trigger, Reason):
                why = Objection(trigger)
            # A shape is looked for once in a class, so a second match is likely content.
            elif not (candidate.known and any(old.target == candidate.target for old in new)):
                new.append(replace(trigger, evidence=grounds(candidate, signs)))
                found = found.with_group(index, replace(group, triggers=(*group.triggers, new[-1])))
            search = replace(search, found=found)
        if why:
            search = replace(search, dismissed=(*search.dismissed, (candidate, why)))
    if new:
        explained = np.unique(np.concatenate([trigger.carriers for trigger in new]))
        search = replace(search, statistics=tuple(s.without(explained) for s in search.statistics))
    return search, list(dict.fromkeys(trigger.candidate.target for trigger in new))


def _explained(found: Found, candidate: Candidate) -> bool:
    """Whether the candidate is a known trigger again: on the same images, or on those it missed."""
    near = binary_dilation(candidate.mask, iterations=2)
    if (found.taken(candidate) & near).any():
        return True
    for group, trigger in found.triggers:
        kin = group.background is candidate.background and trigger.target in (
            candidate.target,
            None,
        )
        if kin and (group.mask(trigger) & near).any():
            logits = group.detector(trigger.origin).logits(
                group.background.images, candidate.carriers
            )
            rest = trigger.logits[trigger.chances < 0.5]
            if not len(rest) or np.median(logits) > np.quantile(rest, 0.85):
                return True
    return False


def _ruled_out(search: Search, candidate: Candidate) -> bool:
    """Whether the same images were dismissed for the same pixels."""
    return not candidate.known and any(
        (old.mask & candidate.mask).any()
        and np.isin(candidate.carriers, old.carriers).mean() >= 0.5
        for old in search.judged(candidate.background, candidate.target)
    )


def _covers(candidate: Candidate, proposal: Proposal) -> bool:
    """Whether testing the proposal would only repeat a strong candidate."""
    near = max(abs(a - b) for a, b in zip(candidate.place, proposal.place, strict=True)) <= 2
    same = (candidate.background, candidate.target) == (proposal.background, proposal.target)
    return same and near and candidate.evidence >= SETTLED
