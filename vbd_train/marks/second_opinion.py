"""Testing a candidate with a witness that was not taught its suspects.

Such a witness still knows a natural group for its class, from the class's other images. It does
not know relabelled ones, and its odds sharpen the beliefs.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from vbd_train.content.clusters import CLUSTERED, VARIED, neighbour_purity
from vbd_train.content.odds import content_odds, sources_of
from vbd_train.content.witness import ODDS_LIMIT, Witness
from vbd_train.content.witnesses import Witnesses
from vbd_train.dataset import Rows
from vbd_train.marks import judge
from vbd_train.marks.candidates import Candidate, cores, first_guess, rescored
from vbd_train.marks.judge import Ruling, Signs
from vbd_train.marks.signs import Content, content_of, kinship
from vbd_train.marks.turns import Turn

ROUNDS, MOST_ROUNDS = 2, 5
GROWTH = 1.05  # of the hits in a round, from which another may yet show more
HIDDEN_FROM = 0.25  # belief; a witness that is taught the less sure carriers learns the mark
LEAST_HONEST = 0.05  # of a class, whatever the beliefs say
FEWEST_CLASSES = 4  # with fewer, one class is about as diverse as all others together
STILL_KNOWN = 0.3  # of a usual class's size
SPREAD_OUT = 0.7  # under this purity, the mark may be at work in other classes too

Scorer = Callable[[Candidate], np.ndarray]  # out-of-fold scores of all the sample's images


@dataclass(frozen=True)
class Opinion:
    candidate: Candidate
    scores: np.ndarray  # of all the sample's images
    signs: Signs
    ruling: Ruling
    stark: bool = False  # the strong witness was not asked, so a scan must not ask it either
    turn: Turn | None = None  # it was undone before the witness was asked


def impressions(witnesses: Witnesses, hits: Rows) -> list[Content]:
    """What each blind witness says of some images, as if they came from all other classes."""
    classes = len(witnesses.sample.classes)
    evenly = (1 - np.eye(classes)) / (classes - 1)
    return [content_seen(witnesses, witness, hits, evenly) for witness in witnesses.blind]


def _look_foreign(witnesses: Witnesses, hits: Rows) -> bool:
    return any(seen.relabelled >= judge.SURELY_RELABELLED for seen in impressions(witnesses, hits))


def second_opinion(
    witnesses: Witnesses, candidate: Candidate, scorer: Scorer, rng: np.random.Generator
) -> Opinion | None:
    """None if the candidate fades as it is refined."""
    opinion = _first_to_stand(witnesses, candidate, scorer, rng)
    if opinion and opinion.ruling is Ruling.TRIGGER and _is_a_cluster(witnesses, opinion):
        return replace(opinion, ruling=Ruling.ONE_KIND)
    return opinion


def _is_a_cluster(witnesses: Witnesses, opinion: Opinion) -> bool:
    """Only an encoder's neighbours can say: patch counts are swayed by the mark itself."""
    if witnesses.patch_table is witnesses.strong_table:
        return False
    given = (witnesses.strong_table.features, witnesses.sample.labels, opinion.candidate.hits)
    return opinion.signs.content.diversity < VARIED and neighbour_purity(*given) >= CLUSTERED


def _first_to_stand(
    witnesses: Witnesses, candidate: Candidate, scorer: Scorer, rng: np.random.Generator
) -> Opinion | None:
    if candidate.target is not None and not candidate.apart:
        candidate = replace(candidate, apart=_look_foreign(witnesses, candidate.hits))
    scores = scorer(candidate)
    candidate = with_scores(witnesses, candidate, scores)
    if wider := _in_all_classes(witnesses, candidate, scores):
        opinion = _tested(witnesses, wider, scores, scorer, rng)
        if opinion and opinion.ruling is Ruling.TRIGGER:
            return opinion
    opinion = _tested(witnesses, candidate, scores, scorer, rng)
    if opinion is None and candidate.apart and judge.is_distinct(candidate):
        # It does not predict which members look foreign, since it hides them or they are honest.
        whole = with_scores(witnesses, replace(candidate, apart=False), scores)
        opinion = _tested(witnesses, whole, scores, scorer, rng)
    if opinion and judge.may_be_mixed(opinion.candidate, opinion.signs, opinion.ruling):
        opinion = _of_core(witnesses, opinion.candidate, scorer, rng) or opinion
    if opinion and opinion.ruling is Ruling.TRIGGER:
        return opinion
    if opinion and opinion.candidate.sharpness > candidate.sharpness:
        candidate, scores = opinion.candidate, opinion.scores
    return _if_stark(witnesses, candidate, scores, rng) or opinion


def with_scores(witnesses: Witnesses, candidate: Candidate, scores: np.ndarray) -> Candidate:
    others = np.setdiff1d(witnesses.active, candidate.members, assume_unique=True)
    return rescored(candidate, scores[candidate.members], scores[others], len(witnesses.active))


def label_shifts(labels: np.ndarray, belief: np.ndarray, classes: int) -> np.ndarray:
    """For a mark in all classes: each label's log share among carriers, less that among others."""
    carriers, honest = (np.bincount(labels, part, classes) + 1 for part in (belief, 1 - belief))
    shifts = np.log(carriers / carriers.sum()) - np.log(honest / honest.sum())
    return shifts.clip(-ODDS_LIMIT, ODDS_LIMIT)


def _tested(
    witnesses: Witnesses,
    candidate: Candidate,
    scores: np.ndarray,
    scorer: Scorer,
    rng: np.random.Generator,
) -> Opinion | None:
    labels, opinion = witnesses.sample.labels, None
    for done in range(1, MOST_ROUNDS + 1):
        before = len(candidate.hits)
        if not judge.is_possible(candidate):
            return None
        hidden = candidate.members[candidate.belief > HIDDEN_FROM]
        if len(hidden) > (1 - LEAST_HONEST) * len(witnesses.active):
            return None
        witness = witnesses.trained_on(witnesses.strong_table.without(hidden))
        sources = sources_of(witness, candidate.hits, labels)
        candidate = with_scores(witnesses, informed(witnesses, candidate, witness, sources), scores)
        candidate = with_scores(witnesses, candidate, scores := scorer(candidate))
        if not judge.is_possible(candidate):
            return None
        signs = _signs(witnesses, candidate, scores, witness, sources, rng)
        opinion = Opinion(candidate, scores, signs, judge.rule(candidate, signs))
        unsettled = opinion.ruling is Ruling.FAINT and len(candidate.hits) >= GROWTH * before
        if opinion.ruling in (Ruling.NATURAL, Ruling.OWN_CLASS) or (
            done >= ROUNDS and not unsettled
        ):
            break
    return opinion


def _of_core(
    witnesses: Witnesses, candidate: Candidate, scorer: Scorer, rng: np.random.Generator
) -> Opinion | None:
    """The stark mark at the heart of a group, if it has one."""
    found = cores([candidate], lambda some: [scorer(one)[one.members] for one in some])
    if not found or found[0].belief.sum() < judge.FEWEST_HITS:
        return None
    scores = scorer(found[0])
    opinion = _tested(witnesses, with_scores(witnesses, candidate, scores), scores, scorer, rng)
    if not (opinion and judge.is_stark(opinion.candidate)):
        return None
    if opinion.ruling is Ruling.TRIGGER:
        return opinion
    return _if_stark(witnesses, opinion.candidate, opinion.scores, rng)


def informed(
    witnesses: Witnesses, candidate: Candidate, witness: Witness, sources: np.ndarray
) -> Candidate:
    labels, members = witnesses.sample.labels, candidate.members
    odds = content_odds(witness, members, labels, sources)
    if candidate.target is None:
        shifts = label_shifts(labels[members], candidate.belief, len(sources))
        return replace(candidate, odds=odds + shifts[labels[members]])
    honest = max(float(np.sum(1 - candidate.belief)), LEAST_HONEST * len(members))
    return replace(candidate, odds=odds, log_share=float(np.log(honest / len(witnesses.active))))


def _signs(
    witnesses: Witnesses,
    candidate: Candidate,
    scores: np.ndarray,
    witness: Witness,
    sources: np.ndarray,
    rng: np.random.Generator,
) -> Signs:
    labels, hits = witnesses.sample.labels, candidate.hits
    content = content_seen(witnesses, witness, hits, sources)
    diversity = impressions(witnesses, hits)[0].diversity
    # A witness that has lost a whole class spreads its images over the others.
    if len(candidate.members) - len(hits) >= STILL_KNOWN * np.median(np.bincount(labels)):
        diversity = (diversity + content.diversity) / 2
    kin = kinship(witnesses.blind_tables[0], hits, rng)
    shown = _in_sources(witnesses, candidate, scores, sources)
    telling = len(sources) >= FEWEST_CLASSES and not witness.is_weak
    return Signs(content, diversity, kin, shown, telling, _crowding(witnesses, hits, sources))


def _crowding(witnesses: Witnesses, hits: Rows, sources: np.ndarray) -> float:
    labels = witnesses.sample.labels
    shares = sources[labels[hits]].mean(0)
    left = np.bincount(labels[witnesses.active], minlength=len(shares))
    return float(shares @ (shares * len(hits) / (shares * len(hits) + left + 1)))


def _if_stark(
    witnesses: Witnesses, candidate: Candidate, scores: np.ndarray, rng: np.random.Generator
) -> Opinion | None:
    """A mark loud enough to mislead the strong witness is judged by one that is blind to it."""
    if not (judge.is_possible(candidate) and judge.is_clear(candidate)):
        return None
    hits, labels = candidate.hits, witnesses.sample.labels
    seen = impressions(witnesses, hits)
    best = int(np.argmax([judge.promise([content], True) for content in seen]))
    sources = sources_of(witnesses.blind[best], hits, labels)
    kin = kinship(witnesses.blind_tables[best], hits, rng)
    shown = _in_sources(witnesses, candidate, scores, sources)
    crowding = _crowding(witnesses, hits, sources)
    signs = Signs(seen[best], seen[best].diversity, kin, shown, crowding=crowding)
    if not judge.is_beyond_doubt(candidate, signs):
        return None
    candidate = informed(witnesses, candidate, witnesses.blind[best], sources)
    return Opinion(with_scores(witnesses, candidate, scores), scores, signs, Ruling.TRIGGER, True)


def _in_sources(
    witnesses: Witnesses, candidate: Candidate, scores: np.ndarray, sources: np.ndarray
) -> float:
    labels, rest = witnesses.sample.labels, np.setdiff1d(witnesses.active, candidate.hits)
    marked = np.bincount(labels[rest], candidate.link.marked(scores[rest]) > 0, len(sources))
    shares = marked / np.maximum(np.bincount(labels[rest], minlength=len(sources)), 1)
    return float(sources[labels[candidate.hits]].mean(0) @ shares)


def content_seen(
    witnesses: Witnesses, witness: Witness, hits: Rows, sources: np.ndarray
) -> Content:
    labels, ordinary = witnesses.sample.labels, witnesses.ordinary
    free = witnesses.strong_table.taught.copy()
    free[hits] = False
    honest = np.flatnonzero(free & (np.bincount(labels[hits], minlength=len(sources)) > 0)[labels])
    others = ordinary[free[ordinary]]
    return content_of(witness, hits, honest, labels, sources, others if len(others) else ordinary)


def _in_all_classes(
    witnesses: Witnesses, candidate: Candidate, scores: np.ndarray
) -> Candidate | None:
    """The candidate with no one target, if the marked images of other classes look foreign too."""
    others = np.setdiff1d(witnesses.active, candidate.members)
    marked = others[candidate.link.marked(scores[others]) > 0]
    if candidate.purity > SPREAD_OUT or len(marked) < judge.FEWEST_HITS:
        return None
    if not _look_foreign(witnesses, marked):
        return None
    odds = witnesses.strong.foreignness(witnesses.sample.labels)
    guess = first_guess(None, witnesses.active, odds, len(witnesses.active), apart=False)
    return with_scores(witnesses, guess, scores)
