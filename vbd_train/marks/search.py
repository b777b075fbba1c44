"""The searches of one view. Carriers are set aside as they are found, and it starts again."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from vbd_scan.imaging.views import View
from vbd_scan.progress import Progress
from vbd_train.content.classifiers import Classifiers
from vbd_train.cuts import NOTE
from vbd_train.dataset import Dataset, Rows
from vbd_train.judge.impression import blind_impressions
from vbd_train.judge.ruling import Candidate, Judge, Ruling
from vbd_train.learning.threads import behind
from vbd_train.marks import em
from vbd_train.marks.detect.mark import Mark
from vbd_train.marks.detect.training import isolated_mark, relabelling_mark
from vbd_train.marks.em import Guess, Textures
from vbd_train.marks.features.residual import Residual
from vbd_train.marks.features.templates import TemplateFit, fit_fixed
from vbd_train.marks.propose.residuals import Nomination, nominations
from vbd_train.marks.propose.survey import survey
from vbd_train.marks.propose.turned import nominees, turned_back
from vbd_train.marks.verify import Opinion, Verifier

MOST_SURVEYS = 6
MOST_IN_VAIN = 8  # guesses in a row that are no trigger; the rest are less likely still
TURNS_IN_VAIN = 3  # likewise, classes whose suspects were turned back
EXPLAINED = 0.5  # a group is passed over if this share of it is in an earlier finding


@dataclass(frozen=True)
class Search:
    """`classifiers` and `textures` are None for a set with too few labelled images."""

    judge: Judge
    free: np.ndarray  # (N,) the dataset's images that no trigger explains
    classifiers: Classifiers | None
    textures: Textures | None = None
    marks: tuple[Mark, ...] = ()
    notes: tuple[tuple[Candidate, View], ...] = ()
    dismissed: tuple[Rows, ...] = ()

    @property
    def dataset(self) -> Dataset:
        return self.judge.dataset

    def with_mark(self, mark: Mark) -> "Search":
        free, textures = self.free.copy(), self.textures
        free[mark.carriers] = False
        notes = tuple(note for note in self.notes if free[note[0].hits].mean() > EXPLAINED)
        classifiers = self.classifiers and self.classifiers.without(mark.carriers)
        textures = textures.of(classifiers) if textures and classifiers else None
        return Search(
            self.judge, free, classifiers, textures, (*self.marks, mark), notes, self.dismissed
        )

    def with_note(self, candidate: Candidate, view: View) -> "Search":
        told = candidate.ruling is not Ruling.NOTHING
        return replace(self, notes=(*self.notes, (candidate, view))) if told else self

    def with_opinion(self, opinion: Opinion | None, fit: TemplateFit | None = None) -> "Search":
        if not (opinion and self.classifiers and self.textures):
            return self
        if (candidate := opinion.candidate).ruling is Ruling.TRIGGER:
            mark = relabelling_mark(self.dataset, self.classifiers, self.textures, opinion, fit)
            if 2 * len(mark.carriers) >= em.FEWEST_HITS:
                return self.with_mark(mark)
            candidate = replace(candidate, probability=NOTE)  # no detector could be had
        return self.with_note(candidate, self.textures.features.view)

    def has_judged(self, rows: Rows) -> bool:
        shares = (np.isin(rows, r).sum() / max(len(rows), len(r)) for r in self.dismissed)
        return max(shares, default=0) > EXPLAINED or self.free[rows].mean() <= EXPLAINED


def search_view(
    search: Search, residuals: list[Residual], rng: np.random.Generator, progress: Progress
) -> Search:
    """Residuals are compared behind the other searches, and again in classes that lost images."""
    dataset, before, (first_rng, second_rng) = search.dataset, search.free, rng.spawn(2)
    start = search
    search, nominated = behind(
        lambda: _search_textures(_search_turns(start, first_rng, progress), progress),
        partial(nominations, dataset, before, np.unique(dataset.labels), residuals, second_rng),
        progress,
    )
    # A template tells carriers from others better than a texture that only roughly sees it.
    rough = [m.carriers for m in search.marks if m.candidate.signs.sharpness < em.DISTINCT[0]]
    plain = [
        n
        for n in nominated
        if n.isolated and any(np.isin(n.rows, r).mean() > EXPLAINED for r in rough)
    ]
    if plain:
        search = _search_textures(_search_residuals(start, plain), progress)
    if len(changed := np.unique(dataset.labels[before & ~search.free])):
        nominated = [nomination for nomination in nominated if nomination.label not in changed]
        nominated += nominations(dataset, search.free, changed, residuals, rng, progress)
    return replace(_search_residuals(search, nominated), textures=None)


def _search_turns(search: Search, rng: np.random.Generator, progress: Progress) -> Search:
    """Before textures, which would claim only the plainest of a turn's carriers."""
    dataset, textures, in_vain = search.dataset, search.textures, 0
    if not (search.classifiers and textures and textures.features.view == dataset.view):
        return search
    progress("Looking for turned images", 0, 0)
    for nominee in nominees(dataset, search.classifiers):
        if in_vain < TURNS_IN_VAIN and search.classifiers and search.textures:
            found = len(search.marks)
            opinion = turned_back(search.judge, search.classifiers, search.textures, nominee, rng)
            search = search.with_opinion(opinion)
            in_vain = 0 if len(search.marks) > found else in_vain + 1
    return search


def _search_textures(search: Search, progress: Progress) -> Search:
    """What the foreign images of a class share."""
    for _ in range(MOST_SURVEYS):
        if not (search.classifiers and search.textures):
            break
        progress("Comparing foreign-looking images", 0, 0)
        before, rows, in_vain = len(search.marks), search.classifiers.sample.rows, 0
        guesses = survey(search.classifiers, search.textures.table)
        for done, guess in enumerate(guesses):
            progress("Taking second opinions", done, len(guesses))
            if in_vain < MOST_IN_VAIN and not search.has_judged(hits := rows[guess.hits]):
                found, search = len(search.marks), _tried(search, guess, None)
                in_vain = 0 if len(search.marks) > found else in_vain + 1
                if in_vain:
                    search = replace(search, dismissed=(*search.dismissed, hits))
        if len(search.marks) == before:
            break
    return search


def _search_residuals(search: Search, nominated: list[Nomination]) -> Search:
    """What unlike images share. Nominations that look relabelled, or are isolated, are judged."""
    in_vain = 0
    for nomination in sorted(nominated, key=lambda n: -n.depth):
        rows, isolated = nomination.rows[search.free[nomination.rows]], nomination.isolated
        if len(rows) <= EXPLAINED * len(nomination.rows) or (
            in_vain >= MOST_IN_VAIN and not isolated
        ):
            continue
        guess = _if_foreign(search, rows, isolated)
        if guess is None and not isolated:
            continue
        found, fit = len(search.marks), fit_fixed(nomination.residual, search.dataset, rows)
        if guess:
            search = _tried(search, guess, fit)
        if isolated and len(search.marks) == found:
            mark = isolated_mark(search.judge, fit, np.flatnonzero(search.free), rows)
            stands = mark.candidate.ruling is Ruling.TRIGGER
            search = (
                search.with_mark(mark)
                if stands
                else search.with_note(mark.candidate, fit.residual.view)
            )
        in_vain = 0 if len(search.marks) > found else in_vain + 1
    return search


def _tried(search: Search, guess: Guess, fit: TemplateFit | None) -> Search:
    """After a second opinion on one guess, which is scored by a template or by its texture."""
    classifiers, textures = search.classifiers, search.textures
    if not (classifiers and textures):
        return search
    if not (kept := textures.table.taught[guess.members]).all():  # claimed since the survey
        per_member = ("members", "odds", "belief", "scores")
        guess = replace(guess, **{name: getattr(guess, name)[kept] for name in per_member})
    matches = fit.scores(search.dataset, classifiers.sample.rows) if fit else np.empty(0)
    verifier = Verifier(search.judge, classifiers, (lambda _: matches) if fit else textures.scores)
    return search.with_opinion(verifier.opinion(guess), fit)


def _if_foreign(search: Search, rows: Rows, isolated: bool) -> Guess | None:
    """A nomination as a guess, if its images may have been relabelled."""
    classifiers = search.classifiers
    if (
        not (classifiers and search.textures)
        or len(hits := classifiers.places(rows)) < em.FEWEST_HITS
    ):
        return None
    if em.promise(blind_impressions(classifiers, hits), isolated) < em.PROMISING:
        return None
    labels = classifiers.sample.labels
    target, odds = int(labels[hits[0]]), classifiers.strong.foreignness(labels)
    return em.first_guess(target, classifiers.members(target), odds, len(classifiers.active), True)
