"""Steps 1 to 6, in rounds. Each round sets aside what it has explained, and looks again."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
from scipy.ndimage import binary_dilation

from vbd_scan.imaging.views import Mask
from vbd_train.findings import Dismissal
from vbd_train.overlays.background.model import BackgroundModel
from vbd_train.overlays.confirm import develop
from vbd_train.overlays.fit.groups import align
from vbd_train.overlays.judge.rules import STRONG_EVIDENCE, grounds, is_certain, objection
from vbd_train.overlays.judge.signs import Signs
from vbd_train.overlays.pictures import dismissal_of
from vbd_train.overlays.propose import proposals as propose
from vbd_train.overlays.propose.class_statistics import ClassStatistics
from vbd_train.overlays.reasons import Objection, Reason
from vbd_train.overlays.relatives import find_relatives
from vbd_train.overlays.values import Context, Found, Proposal, Sighting, Trigger, TriggerGroup
from vbd_train.overlays.verify import verify

MOST_ROUNDS = 8  # each finds at least one trigger of a class, so this bounds only the time
CONTENT_ROUNDS = 3  # for a class in which only content turns up, which may hide a trigger
FEW_WINDOWS, MANY_WINDOWS = 8000, 150_000  # of a class, read for a shape that others have
CROWD = 2  # strong patterns of content in one class, which show that its images are aligned
SETTLED = 30.0  # evidence, from which a window two pixels off would only say the same

Targets = list[int | None]  # None is the whole set


@dataclass(frozen=True)
class Search:
    """What is known after some rounds."""

    statistics: tuple[ClassStatistics, ...]  # for each view, of the images not yet explained
    found: Found
    dismissed: tuple[tuple[Sighting, Objection], ...] = ()
    tried: frozenset[tuple] = frozenset()
    harmless: tuple[tuple[TriggerGroup, Trigger], ...] = ()  # overlays that the judge let fall

    def closed(self, background: BackgroundModel) -> Mask:
        """The pixels of one view that a harmless overlay has, or lies beside."""
        closed = np.zeros((background.view.height, background.view.width), bool)
        for group, trigger in self.harmless:
            if group.background is background:
                closed |= group.mask(trigger)
        return binary_dilation(closed, iterations=2) if closed.any() else closed

    def judged(self, background: BackgroundModel, target: int | None) -> list[Sighting]:
        """What was shown to be no overlay, in one view and class."""
        here = (background, target)
        return [c for c, why in self.dismissed if why.judged and (c.background, c.target) == here]

    def loud(self, since: int = 0) -> Targets:
        """The class of each strong sighting that was ruled out as content."""
        return [
            sighting.target
            for sighting, why in self.dismissed[since:]
            if sighting.evidence >= STRONG_EVIDENCE and why.judged
            if why.reason is not Reason.COMPRESSION
        ]


def search_all(context: Context, search: Search, classes: Sequence[int]) -> Search:
    """Search each class, and then the whole set.

    A first look tests one place in each class. That finds most triggers, whose carriers then
    draw no more proposals.
    """
    first = [p for target in classes for p in islice(_proposals(search, [target]), 1)]
    search = _shared_shapes(context, _round(context, search, first)[0], classes, FEW_WINDOWS)[0]
    search = _rounds(context, search, list(classes))
    for windows in (FEW_WINDOWS, MANY_WINDOWS):
        search = _rounds(context, *_shared_shapes(context, search, classes, windows))
    return _rounds(context, search, [None])


def dismissals(search: Search) -> tuple[Dismissal, ...]:
    """What was ruled out, unless a trigger has explained it since."""
    standing = [(c, why) for c, why in search.dismissed if not _explained(search.found, c)]
    standing.sort(key=lambda pair: -pair[0].evidence)
    repeats = [c for c, why in standing if why.reason is Reason.COMPRESSION][1:]  # one says it all
    return tuple(dismissal_of(c, why) for c, why in standing if c not in repeats)


def _rounds(context: Context, search: Search, pending: Targets) -> Search:
    for done in range(1, MOST_ROUNDS + 1):
        before = len(search.dismissed)
        search, pending = _round(context, search, list(_proposals(search, pending)))
        if done < CONTENT_ROUNDS:  # loud content may have drawn every proposal
            pending = list(dict.fromkeys([*pending, *search.loud(before)]))
        if not pending:
            break
    return search


def _proposals(search: Search, targets: Targets) -> Iterator[Proposal]:
    for target in targets:
        for statistics in search.statistics:
            open_ = ~search.closed(statistics.background)
            for sighting in search.judged(statistics.background, target):
                open_ &= ~sighting.mask
            if target is None:
                yield from propose.in_all_classes(statistics, open_)
            else:
                yield from propose.in_class(statistics, target, open_)


def _shared_shapes(
    context: Context, search: Search, classes: Sequence[int], windows: int
) -> tuple[Search, Targets]:
    """Look in the other classes for each shape that several share."""
    pending: Targets = []
    for index, group in enumerate(search.found.groups):
        if group.shared and (missing := sorted(set(classes) - group.targets)):
            if windows == MANY_WINDOWS and 2 * len(missing) > len(classes):
                continue  # worth the time only for a shape that a class more likely has than not
            statistics = next(s for s in search.statistics if s.background is group.background)
            group, sightings = find_relatives(
                context, search.found, group, statistics, missing, windows
            )
            search = replace(search, found=search.found.with_group(index, group))
            search, new = _decided(context, search, sightings)
            pending += new
    return search, pending


def _round(
    context: Context, search: Search, proposals: Sequence[Proposal]
) -> tuple[Search, Targets]:
    """Verify what has not been tried, and decide on it."""
    fresh = {_key(p): p for p in proposals}
    by_class: dict[tuple, list[Proposal]] = {}
    for key, proposal in fresh.items():
        if key not in search.tried:
            # The whole set's are few and slow, so each is a task of its own.
            by_class.setdefault(key if proposal.target is None else key[:2], []).append(proposal)
    free = search.found.free

    def test(context: Context, proposals: list[Proposal]) -> list[Sighting]:
        passed: list[Sighting] = []
        for proposal in proposals:
            repeats = any(_covers(sighting, proposal) for sighting in passed)
            if not repeats and (sighting := verify(proposal, free, context.rng)):
                passed.append(sighting)
        return passed

    passed = context.each(test, list(by_class.values()), "Testing proposals")
    search = replace(search, tried=search.tried | fresh.keys())
    return _decided(context, search, [sighting for some in passed for sighting in some])


def _decided(
    context: Context, search: Search, sightings: Sequence[Sighting]
) -> tuple[Search, Targets]:
    """Judge and confirm, strongest first. Also gives the classes with a new trigger."""
    free, new = search.found.free, list[Trigger]()
    for done, sighting in enumerate(sorted(sightings, key=lambda c: -c.evidence), 1):
        context.progress("Fitting triggers", done, len(sightings))
        if _explained(search.found, sighting) or _ruled_out(search, sighting):
            continue
        known = replace(sighting, known=True)
        shared = any(g.shared and align(g, sighting) is not None for g in search.found.groups)
        found, verdict = _verdict(context, search, known if shared else sighting, free)
        if shared and not sighting.known and isinstance(verdict, Objection) and not verdict.judged:
            found, verdict = _verdict(context, search, sighting, free)  # it is another shape
        search = replace(search, found=found)
        if isinstance(verdict, Objection):
            search = replace(search, dismissed=(*search.dismissed, (sighting, verdict)))
        else:
            new.append(verdict)
    if new:
        explained = np.unique(np.concatenate([trigger.carriers for trigger in new]))
        statistics = tuple(s.without(explained) for s in search.statistics)
        # With those images gone, the same window may show another trigger.
        reopened = {_key(trigger.sighting) for trigger in new}
        search = replace(search, statistics=statistics, tried=search.tried - reopened)
    return search, list(dict.fromkeys(trigger.sighting.target for trigger in new))


def _verdict(
    context: Context, search: Search, sighting: Sighting, free: np.ndarray
) -> tuple[Found, Trigger | Objection]:
    signs = Signs(sighting, context.appearance, free, context.rng)
    crowded = search.loud().count(sighting.target) >= CROWD
    if why := objection(sighting, signs, len(search.statistics[0].classes), crowded):
        return search.found, why
    certain = not sighting.known and is_certain(sighting, signs)
    found, index, group, trigger = develop(context, search.found, sighting, certain)
    if isinstance(trigger, Reason):
        return found, Objection(trigger)
    trigger = replace(trigger, evidence=grounds(sighting, signs))
    return found.with_group(index, replace(group, triggers=(*group.triggers, trigger))), trigger


def _key(tested: Proposal | Sighting) -> tuple:
    return tested.background, tested.target, tested.place, tested.source


def _explained(found: Found, sighting: Sighting) -> bool:
    """Whether the sighting is a known trigger again: on the same images, or on those it missed."""
    near = binary_dilation(sighting.mask, iterations=2)
    if (found.taken(sighting) & near).any():
        return True
    for group, trigger in found.triggers:
        kin = group.background is sighting.background and trigger.target in (
            sighting.target,
            None,
        )
        if kin and (group.mask(trigger) & near).any():
            logits = group.detector(trigger.origin).logits(
                group.background.images, sighting.carriers
            )
            rest = trigger.logits[trigger.chances < 0.5]
            if not len(rest) or np.median(logits) > np.quantile(rest, 0.85):
                return True
    return False


def _ruled_out(search: Search, sighting: Sighting) -> bool:
    """Whether the same images were dismissed for the same pixels, or those are harmless."""
    if search.harmless and search.closed(sighting.background)[sighting.mask].mean() > 0.5:
        return True
    return not sighting.known and any(
        (old.mask & sighting.mask).any() and np.isin(sighting.carriers, old.carriers).mean() >= 0.5
        for old in search.judged(sighting.background, sighting.target)
    )


def _covers(sighting: Sighting, proposal: Proposal) -> bool:
    """Whether testing the proposal would only repeat a strong sighting."""
    near = max(abs(a - b) for a, b in zip(sighting.place, proposal.place, strict=True)) <= 2
    same = (sighting.background, sighting.target) == (proposal.background, proposal.target)
    return same and near and sighting.evidence >= SETTLED
