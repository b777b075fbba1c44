"""Proposing marks and refining them by EM: beliefs teach a detector, whose scores revise them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import expit

from vbd_train.content.classifiers import Classifiers
from vbd_train.dataset import Floats, Rows
from vbd_train.judge.impression import Impression
from vbd_train.learning.mixture import MARKED_SURELY, Link, clean_split, fit_link
from vbd_train.learning.ridge import Ridge
from vbd_train.learning.threads import side_by_side
from vbd_train.marks.features.residual import Residual
from vbd_train.marks.features.texture import TextureFeatures

# These decide which guesses are worth refining, and how. The judge rules on what comes of them.
FEWEST_HITS = 12
LEAST_EVIDENCE = 30.0  # nats; far past what the best of a thousand classes gains by chance
LEAST_LIFT = 4.0  # a marked image must be this much likelier to be relabelled than another
LEAST_PURITY = 0.2  # up to four covers for each carrier
DISTINCT, LOUD, STARK = (0.6, 0.8), (0.75, 0.9), (0.9, 0.9)  # a sharpness and a purity
PROMISING = 0.5
PULLS = 4  # of a group's core towards the images that score like it
SHIFT_WEIGHT = 2.0  # of a known shift, against the carriers' own; F1 is flat from 1 to 4


@dataclass(frozen=True)
class Guess:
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

    @property
    def is_possible(self) -> bool:
        link, enough = self.link, len(self.hits) >= FEWEST_HITS and self.purity >= LEAST_PURITY
        return (
            enough and link.evidence >= LEAST_EVIDENCE and link.ceiling >= LEAST_LIFT * link.floor
        )

    def is_(self, kind: tuple[float, float]) -> bool:
        """Whether it is DISTINCT, LOUD or STARK."""
        return self.sharpness >= kind[0] and self.purity >= kind[1]


@dataclass(frozen=True)
class Textures:
    """One view's texture features of a `Sample`, and its residuals."""

    features: TextureFeatures
    table: Ridge
    residuals: list[Residual]

    def scores(self, guess: Guess) -> np.ndarray:
        everyone = np.arange(len(self.table.folds))
        return self.table.scores(fit_detectors([guess], self.table), everyone)[:, 0]

    def of(self, classifiers: Classifiers) -> "Textures":
        """Of the images that those are still taught."""
        gone = np.flatnonzero(self.table.taught & ~classifiers.strong_table.taught)
        return replace(self, table=self.table.without(gone)) if len(gone) else self


def promise(seen: Sequence[Impression], distinct: bool) -> float:
    """From 0 to 1: how far the blind classifiers' impressions are those of an attack.

    A natural group may fool one of them, and so may a loud mark, which is distinct.
    """
    each = [min(max(one.relabelled, 0), 1) * min(one.diversity, 1) for one in seen]
    return max(each) if distinct else sum(each) / len(each)


def first_guess(
    target: int | None, members: Rows, odds: np.ndarray, count: int, apart: bool
) -> Guess:
    """That the foreign-looking members are the carriers, in a set of `count` images."""
    share = float(np.log(len(members) / count))
    return Guess(target, members, odds[members], share, expit(odds[members]), apart)


def refined(guesses: Sequence[Guess], ridge: Ridge, reference: Rows) -> list[Guess]:
    """One round of EM for each. `reference` stands for the images outside a guess's class."""
    weights = fit_detectors(guesses, ridge)
    outside, count = ridge.scores(weights, reference), int(ridge.taught.sum())

    def revised(column: int) -> Guess:
        guess = guesses[column]
        scores = _own_scores(ridge, weights[:, :, column], guess)
        others = outside[~np.isin(reference, guess.members), column]
        return rescored(guess, scores, others, count)

    return side_by_side(revised, range(len(guesses)))


def cores(
    guesses: Sequence[Guess], score: Callable[[list[Guess]], list[np.ndarray]]
) -> list[Guess]:
    """Those whose plainest hits lead to a group that a gap sets apart, believing in just that.

    Honest images can go with the label as carriers do, so EM may gather both into one group. A
    detector that is taught only the plainest hits leaves the honest ones behind. `score` gives each
    one's members' scores.
    """

    def believing(guess: Guess, scores: np.ndarray, level: float) -> Guess:
        return replace(guess, scores=scores, belief=(scores >= level).astype(np.float64))

    def pulled(guess: Guess, scores: np.ndarray) -> Guess:
        core = guess.belief > 0.5
        return believing(guess, scores, (np.median(scores[core]) + np.median(scores[~core])) / 2)

    found = [believing(c, c.scores, np.median(c.scores[c.marked > 0])) for c in guesses]
    for _ in range(PULLS):
        if found := [c for c in found if 0 < c.belief.sum() < len(c.members)]:
            found = list(map(pulled, found, score(found)))
    return [c for c in found if clean_split(c.scores, c.belief > 0.5)]


def member_scores(ridge: Ridge, guesses: Sequence[Guess]) -> list[np.ndarray]:
    weights = fit_detectors(guesses, ridge)
    return [_own_scores(ridge, weights[:, :, column], c) for column, c in enumerate(guesses)]


def _own_scores(ridge: Ridge, detector: Floats, guess: Guess) -> np.ndarray:
    """Of its members, by a `detector` (folds, features)."""
    return ridge.scores(detector[..., None], guess.members)[:, 0]


def rescored(guess: Guess, scores: np.ndarray, others: np.ndarray, count: int) -> Guess:
    """With the beliefs that follow from its members' `scores`, and a sample of the others'."""
    log_ratios = guess.odds - guess.log_share
    stand_for = (count - len(scores)) / max(len(others), 1)
    link = fit_link(
        np.concatenate([scores, others]),
        np.concatenate([np.exp(log_ratios), np.zeros(len(others))]),
        np.concatenate([np.ones(len(scores)), np.full(len(others), stand_for)]),
    )
    outside = stand_for * float((link.marked(others) > 0).sum())
    belief = link.belief(scores, log_ratios)
    if guess.apart:
        # A score that only knew the class's looks would predict the label too, but it would not
        # predict which members look foreign.
        within = fit_link(scores, np.exp(guess.odds), np.ones(len(scores)))
        belief = np.minimum(belief, within.belief(scores, guess.odds))
    return replace(guess, link=link, scores=scores, belief=belief, outside=outside)


def fit_detectors(guesses: Sequence[Guess], ridge: Ridge, among: Rows | None = None) -> Floats:
    """Regress each one's beliefs on the features: (folds, features, guesses).

    Left alone, a detector drifts to what the class looks like, since that predicts the label too.
    So for `apart`, just enough of a detector of the honest members is taken off that they score as
    other classes do.
    """
    count = int(ridge.taught.sum())
    each = side_by_side(lambda guess: _sums(guess, ridge, count), guesses)
    sums = np.concatenate(each, axis=2)
    solved = ridge.solve(sums, among)
    carriers, honest, honest_sums = solved[..., ::2], solved[..., 1::2], sums[..., 1::2]
    excess = (honest_sums * carriers).sum(1, keepdims=True)
    return carriers - honest * (excess / ((honest_sums * honest).sum(1, keepdims=True) + 1e-12))


def _sums(guess: Guess, ridge: Ridge, count: int) -> Floats:
    honest = (1 - guess.belief) * expit(-guess.odds) * guess.apart
    # Features sum to zero, so the other classes' sum is that of the members, negated.
    less_others = honest.sum() / max(count - len(honest), 1)
    sums = ridge.sums(guess.members, np.stack([guess.belief, honest + less_others], 1))
    if guess.shift is not None:
        sums[..., 0] += SHIFT_WEIGHT * guess.belief.sum() * guess.shift
    return sums
