"""Proposing marks and refining them by EM: beliefs teach a detector, whose scores revise them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import expit

from vbd_train.dataset import Floats, Rows
from vbd_train.learning.ridge import Ridge
from vbd_train.learning.threads import side_by_side
from vbd_train.marks.mixture import Link, clean_split, fit_link

MARKED_SURELY = 3.0  # logits
PULLS = 4  # of a group's core towards the images that score like it
SHIFT_WEIGHT = 2.0  # of a known shift, against the carriers' own; F1 is flat from 1 to 4


@dataclass(frozen=True)
class Candidate:
    """A guess at which of a `Sample`'s images carry a mark.

    `odds`, `belief` and `scores` have an entry for each of `members`.
    """

    target: int | None  # None: in all classes
    members: Rows  # the images with the target's label
    odds: np.ndarray  # that its content is a carrier's and not an honest image's, as a logit
    log_share: float  # of the set that honest members make up
    belief: np.ndarray
    apart: bool  # the detector is kept from learning what the class looks like
    link: Link = field(default=Link(0, -1))
    scores: np.ndarray = field(default_factory=lambda: np.empty(0))
    outside: float = 0  # how many of the other classes' images show the mark
    shift: Floats | None = None  # (folds, features): how the mark moves them, if that is known

    @property
    def marked(self) -> np.ndarray:
        """The log odds that each member shows the mark."""
        return self.link.marked(self.scores)

    @property
    def hits(self) -> Rows:
        """The members that show the mark. Their labels and content have no say in this."""
        return self.members[self.marked > 0]

    @property
    def purity(self) -> float:
        """The share of the images that show the mark that have the target's label."""
        return len(self.hits) / max(len(self.hits) + self.outside, 1)

    @property
    def sharpness(self) -> float:
        """The share of the hits that are past doubt. Content shades off; a mark is on or off."""
        return float((self.marked > MARKED_SURELY).sum() / max(len(self.hits), 1))


def first_guess(
    target: int | None, members: Rows, odds: np.ndarray, count: int, apart: bool
) -> Candidate:
    """That the foreign-looking members are the carriers, in a set of `count` images."""
    share = float(np.log(len(members) / count))
    return Candidate(target, members, odds[members], share, expit(odds[members]), apart)


def refined(candidates: Sequence[Candidate], ridge: Ridge, reference: Rows) -> list[Candidate]:
    """One round of EM for each. `reference` stands for the images outside a candidate's class."""
    weights = fit_detectors(candidates, ridge)
    outside, count = ridge.scores(weights, reference), int(ridge.taught.sum())

    def revised(column: int) -> Candidate:
        candidate = candidates[column]
        scores = _own_scores(ridge, weights[:, :, column], candidate)
        others = outside[~np.isin(reference, candidate.members), column]
        return rescored(candidate, scores, others, count)

    return side_by_side(revised, range(len(candidates)))


def cores(
    candidates: Sequence[Candidate], score: Callable[[list[Candidate]], list[np.ndarray]]
) -> list[Candidate]:
    """Those whose plainest hits lead to a group that a gap sets apart, believing in just that.

    Honest images can go with the label as carriers do, so EM may gather both into one group. A
    detector that is taught only the plainest hits leaves the honest ones behind. `score` gives each
    one's members' scores.
    """

    def believing(candidate: Candidate, scores: np.ndarray, level: float) -> Candidate:
        return replace(candidate, scores=scores, belief=(scores >= level).astype(np.float64))

    def pulled(candidate: Candidate, scores: np.ndarray) -> Candidate:
        core = candidate.belief > 0.5
        return believing(
            candidate, scores, (np.median(scores[core]) + np.median(scores[~core])) / 2
        )

    found = [believing(c, c.scores, np.median(c.scores[c.marked > 0])) for c in candidates]
    for _ in range(PULLS):
        if found := [c for c in found if 0 < c.belief.sum() < len(c.members)]:
            found = list(map(pulled, found, score(found)))
    return [c for c in found if clean_split(c.scores, c.belief > 0.5)]


def member_scores(ridge: Ridge, candidates: Sequence[Candidate]) -> list[np.ndarray]:
    weights = fit_detectors(candidates, ridge)
    return [_own_scores(ridge, weights[:, :, column], c) for column, c in enumerate(candidates)]


def _own_scores(ridge: Ridge, detector: Floats, candidate: Candidate) -> np.ndarray:
    """Of its members, by a `detector` (folds, features)."""
    return ridge.scores(detector[..., None], candidate.members)[:, 0]


def rescored(candidate: Candidate, scores: np.ndarray, others: np.ndarray, count: int) -> Candidate:
    """With the beliefs that follow from its members' `scores`, and a sample of the others'."""
    log_ratios = candidate.odds - candidate.log_share
    stand_for = (count - len(scores)) / max(len(others), 1)
    link = fit_link(
        np.concatenate([scores, others]),
        np.concatenate([np.exp(log_ratios), np.zeros(len(others))]),
        np.concatenate([np.ones(len(scores)), np.full(len(others), stand_for)]),
    )
    outside = stand_for * float((link.marked(others) > 0).sum())
    belief = link.belief(scores, log_ratios)
    if candidate.apart:
        # A score that only knew the class's looks would predict the label too, but it would not
        # predict which members look foreign.
        within = fit_link(scores, np.exp(candidate.odds), np.ones(len(scores)))
        belief = np.minimum(belief, within.belief(scores, candidate.odds))
    return replace(candidate, link=link, scores=scores, belief=belief, outside=outside)


def fit_detectors(
    candidates: Sequence[Candidate], ridge: Ridge, among: Rows | None = None
) -> Floats:
    """Regress each one's beliefs on the features: (folds, features, candidates).

    Left alone, a detector drifts to what the class looks like, since that predicts the label too.
    So for `apart`, just enough of a detector of the honest members is taken off that they score as
    other classes do.
    """
    count = int(ridge.taught.sum())
    each = side_by_side(lambda candidate: _sums(candidate, ridge, count), candidates)
    sums = np.concatenate(each, axis=2)
    solved = ridge.solve(sums, among)
    carriers, honest, honest_sums = solved[..., ::2], solved[..., 1::2], sums[..., 1::2]
    excess = (honest_sums * carriers).sum(1, keepdims=True)
    return carriers - honest * (excess / ((honest_sums * honest).sum(1, keepdims=True) + 1e-12))


def _sums(candidate: Candidate, ridge: Ridge, count: int) -> Floats:
    honest = (1 - candidate.belief) * expit(-candidate.odds) * candidate.apart
    # Features sum to zero, so the other classes' sum is that of the members, negated.
    less_others = honest.sum() / max(count - len(honest), 1)
    sums = ridge.sums(candidate.members, np.stack([candidate.belief, honest + less_others], 1))
    if candidate.shift is not None:
        sums[..., 0] += SHIFT_WEIGHT * candidate.belief.sum() * candidate.shift
    return sums
