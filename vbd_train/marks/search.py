"""The searches of one view. Carriers are set aside as they are found, and it starts again."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from vbd_scan.progress import Progress
from vbd_scan.verdict import UNLABELLED
from vbd_train.content.witnesses import Witnesses
from vbd_train.dataset import Dataset, Rows
from vbd_train.learning.threads import behind
from vbd_train.marks import judge
from vbd_train.marks.candidates import Candidate, first_guess
from vbd_train.marks.finish import Textures, isolated_mark, relabelling_mark
from vbd_train.marks.forms import Fit, fit_fixed
from vbd_train.marks.grain import Grain
from vbd_train.marks.grain_search import Nomination, nominations
from vbd_train.marks.judge import Ruling
from vbd_train.marks.second_opinion import impressions, second_opinion
from vbd_train.marks.survey import survey
from vbd_train.marks.turn_search import nominees, turned_back
from vbd_train.marks.values import Mark, Suspects

MOST_SURVEYS = 6
MOST_IN_VAIN = 8  # second opinions in a row that find no trigger; the rest are less likely still
TURNS_IN_VAIN = 3  # likewise, classes whose suspects were turned back
EXPLAINED = 0.5  # a group is passed over if this share of it is in an earlier finding
GOES_WITH_LABEL = 2.0  # times its label's share of the set


@dataclass(frozen=True)
class Search:
    """`witnesses` and `textures` are None for a set with too few labelled images."""

    dataset: Dataset
    free: np.ndarray  # (N,) the dataset's images that no trigger explains
    witnesses: Witnesses | None
    textures: Textures | None = None
    marks: tuple[Mark, ...] = ()
    groups: tuple[Suspects, ...] = ()
    dismissed: tuple[Rows, ...] = ()

    def with_mark(self, mark: Mark) -> "Search":
        free = self.free.copy()
        free[mark.carriers] = False
        groups = tuple(group for group in self.groups if free[group.rows].mean() > EXPLAINED)
        search = replace(self, free=free, marks=(*self.marks, mark), groups=groups)
        if not (self.witnesses and self.textures):
            return search
        gone = np.flatnonzero(~free[self.witnesses.sample.rows])
        textures = replace(self.textures, table=self.textures.table.without(gone))
        return replace(search, witnesses=self.witnesses.without(gone), textures=textures)

    def with_group(self, group: Suspects) -> "Search":
        """Only a class's likeliest group is listed."""
        listed = any(group.target == other.target for other in self.groups)
        return self if listed else replace(self, groups=(*self.groups, group))

    def has_judged(self, rows: Rows) -> bool:
        tried = any(_same(rows, other) for other in self.dismissed)
        return tried or self.free[rows].mean() <= EXPLAINED


def search_view(
    search: Search, grains: list[Grain], rng: np.random.Generator, progress: Progress
) -> Search:
    """Grain is compared behind the other searches, and again in the classes that lost images."""
    dataset, before, (first_rng, second_rng) = search.dataset, search.free, rng.spawn(2)
    labels = np.unique(dataset.labels)
    search, nominated = behind(
        partial(_search_relabelled, search, first_rng, progress),
        partial(nominations, dataset, before, labels, grains, second_rng),
        progress,
    )
    if len(changed := np.unique(dataset.labels[before & ~search.free])):
        nominated = [nomination for nomination in nominated if nomination.label not in changed]
        nominated += nominations(dataset, search.free, changed, grains, rng, progress)
    return replace(search_grain(search, nominated, rng), textures=None)


def _search_relabelled(search: Search, rng: np.random.Generator, progress: Progress) -> Search:
    return _search_textures(_search_turns(search, rng.spawn(1)[0], progress), rng, progress)


def _search_textures(search: Search, rng: np.random.Generator, progress: Progress) -> Search:
    """What the foreign images of a class share."""
    for _ in range(MOST_SURVEYS):
        if not (search.witnesses and search.textures):
            break
        progress("Comparing foreign-looking images", 0, 0)
        before, rows, in_vain = len(search.marks), search.witnesses.sample.rows, 0
        candidates = survey(search.witnesses, search.textures.table)
        for done, candidate in enumerate(candidates):
            progress("Taking second opinions", done, len(candidates))
            if in_vain < MOST_IN_VAIN and not search.has_judged(hits := rows[candidate.hits]):
                found, search = len(search.marks), _tried(search, candidate, None, rng)
                in_vain = 0 if len(search.marks) > found else in_vain + 1
                if in_vain:
                    search = replace(search, dismissed=(*search.dismissed, hits))
        if len(search.marks) == before:
            break
    return search


def _search_turns(search: Search, rng: np.random.Generator, progress: Progress) -> Search:
    """Before textures, which would claim only the plainest of a turn's carriers."""
    dataset, in_vain = search.dataset, 0
    if not (search.witnesses and search.textures and search.textures.features.view == dataset.view):
        return search
    progress("Looking for turned images", 0, 0)
    for nominee in nominees(dataset, search.witnesses):
        witnesses, textures = search.witnesses, search.textures
        if in_vain < TURNS_IN_VAIN and witnesses and textures:
            in_vain += 1
            found = turned_back(dataset, witnesses, textures, nominee, rng)
            if isinstance(found, Suspects):
                search = search.with_group(found)
            elif found:
                mark = relabelling_mark(dataset, witnesses, textures, found, None)
                search, in_vain = search.with_mark(mark), 0
    return search


def search_grain(search: Search, nominated: list[Nomination], rng: np.random.Generator) -> Search:
    """What unlike images share. Nominations that look relabelled, or are isolated, may stand."""
    in_vain = 0
    for nomination in sorted(nominated, key=lambda n: -n.depth):
        rows = nomination.rows[search.free[nomination.rows]]
        if len(rows) <= EXPLAINED * len(nomination.rows):
            continue
        if in_vain >= MOST_IN_VAIN and not nomination.isolated:
            continue
        candidate = _if_foreign(search, nomination, rows)
        if candidate is None and not nomination.isolated:
            continue
        found, fit = len(search.marks), fit_fixed(nomination.grain, search.dataset, rows)
        if candidate:
            search = _tried(search, candidate, fit, rng)
        if nomination.isolated and len(search.marks) == found:
            search = _isolated(search, nomination, fit)
        in_vain = 0 if len(search.marks) > found else in_vain + 1
    return search


def _same(rows: Rows, others: Rows) -> bool:
    return np.isin(rows, others).sum() > EXPLAINED * max(len(rows), len(others))


def _tried(
    search: Search, candidate: Candidate, fit: Fit | None, rng: np.random.Generator
) -> Search:
    """After a second opinion on one candidate, which is scored by a template or by its texture."""
    dataset, witnesses, textures = search.dataset, search.witnesses, search.textures
    assert witnesses and textures
    sample, kept = witnesses.sample, textures.table.taught[candidate.members]
    if not kept.all():  # another mark has claimed some since the survey
        per_member = ("members", "odds", "belief", "scores")
        parts = {name: getattr(candidate, name)[kept] for name in per_member}
        candidate = replace(candidate, **parts)
    matches = fit.scores(dataset, sample.rows) if fit else np.empty(0)
    opinion = second_opinion(
        witnesses, candidate, (lambda _: matches) if fit else textures.scores, rng
    )
    if opinion is None or opinion.ruling is Ruling.NATURAL:
        return search
    if opinion.ruling is Ruling.TRIGGER:
        return search.with_mark(relabelling_mark(dataset, witnesses, textures, opinion, fit))
    target, hits = opinion.candidate.target, sample.rows[opinion.candidate.hits]
    label = None if target is None else int(sample.classes[target])
    return search.with_group(Suspects(label, textures.features.view, hits, opinion.ruling))


def _if_foreign(search: Search, nomination: Nomination, rows: Rows) -> Candidate | None:
    """The nomination as a candidate, if its images may have been relabelled."""
    witnesses = search.witnesses
    if witnesses is None or search.textures is None:
        return None
    sample = witnesses.sample
    hits = np.flatnonzero(np.isin(sample.rows, rows))
    if len(hits) < judge.FEWEST_HITS:
        return None
    if judge.promise(impressions(witnesses, hits), nomination.isolated) < judge.PROMISING:
        return None
    target, odds = int(sample.labels[hits[0]]), witnesses.strong.foreignness(sample.labels)
    return first_guess(target, witnesses.members(target), odds, len(witnesses.active), apart=True)


def _isolated(search: Search, nomination: Nomination, fit: Fit) -> Search:
    """A pattern on images whose labels may be right. It is harmless if it goes with no label."""
    dataset, rows = search.dataset, np.flatnonzero(search.free)
    scores, own = fit.scores(dataset, rows), dataset.labels[rows] == nomination.label
    middle = float(np.median(scores[np.isin(rows, nomination.rows)]))
    if nomination.label == UNLABELLED or own.all():
        return search.with_mark(isolated_mark(fit, None, rows, scores, np.ones_like(own), middle))
    mark = isolated_mark(fit, nomination.label, rows, scores, own, middle)
    marked = mark.logits > 0
    if own[marked].mean() >= min(GOES_WITH_LABEL * own.mean(), (1 + own.mean()) / 2):
        return search.with_mark(mark)
    return search.with_group(Suspects(None, fit.grain.view, rows[marked], Ruling.ALL_CLASSES))
