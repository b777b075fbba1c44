"""Relabelled images that were rotated, reflected, inverted, or cut and swapped.

A turn leaves little texture, and keeps every classifier from seeing what is under it. But any image
can be turned to teach a detector, and the suspects can be turned back for the classifier to see.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, logit

from vbd_train.content.classifier import Classifier
from vbd_train.content.classifiers import Classifiers
from vbd_train.content.odds import MOST_MEASURED, sources_of
from vbd_train.content.patches import VIEW
from vbd_train.cuts import NOTE
from vbd_train.dataset import Dataset, Floats, Rows
from vbd_train.judge.impression import impression_of, information
from vbd_train.judge.ruling import Judge, Ruling
from vbd_train.learning.batches import read
from vbd_train.learning.features import of_images
from vbd_train.learning.threads import side_by_side
from vbd_train.marks.em import FEWEST_HITS, Guess, Textures, first_guess
from vbd_train.marks.features.turns import TURNS, Turn, feature_shift
from vbd_train.marks.verify import GROWTH, HIDDEN_FROM, MOST_ROUNDS, ROUNDS, Opinion, informed

NAME = "turns"
NOMINEE_IMAGES, NOMINEE_SHARE = 1000, 0.2  # at most, are turned to teach a first detector
OBLIQUE_SAVING = 3  # slanting edges are so plain that a third as many will do
DETECTOR_IMAGES, DETECTOR_PIXELS = (300, 4000), 16_000_000  # teach the finished one
SHARES = np.array([0.01, 0.02, 0.04, 0.07, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.7])  # of a class
SUREST = 8.0  # logits; a score's tails are heavier than a Gaussian's
UNUSUAL = 0.98  # a quantile of the other classes' scores
LEAST_GAIN = 4.0  # nats; it only decides who is asked, and a set with no "up" gives none
BLIND_WEIGHT = 0.3  # a blind classifier doubts more honest images, so its gains count for less
COMPARED = 200  # suspects, on which every turn is undone


@dataclass(frozen=True)
class Nominee:
    target: int
    turn: Turn  # the likeliest, before any is undone
    logits: Mapping[Turn, np.ndarray]  # of the sample: log p(image | turned) − log p(image | not)
    odds: np.ndarray  # of the sample: that it is foreign, by the classifier that was least misled
    gain: float


def nominees(dataset: Dataset, classifiers: Classifiers) -> list[Nominee]:
    """The classes whose foreign-looking images also look turned, the likeliest first."""
    sample, table = classifiers.sample, classifiers.patch_table
    count = min(NOMINEE_IMAGES, int(NOMINEE_SHARE * len(sample)))

    def shift_of(turn: Turn) -> Floats:
        some = classifiers.ordinary[: count // OBLIQUE_SAVING if turn.degrees % 90 else count]
        return feature_shift(turn, classifiers.patches, table, dataset, sample.rows[some], some)

    shifts = side_by_side(shift_of, TURNS)
    weights = table.solve(np.stack(shifts, 2))
    scores = table.scores(weights, np.arange(len(sample)))
    deviations = scores.std(0) + 1e-12
    # A fold's shift lacks its own images, so this gives theirs, on which the weights are honest.
    held_out = [shift.sum(0) - (len(shift) - 1) * shift for shift in shifts]
    gaps = np.einsum("tfd,fdt->t", held_out, weights).clip(0) / len(weights) / deviations
    columns = (gaps * scores / deviations - gaps**2 / 2).clip(-SUREST, SUREST).T
    logits = dict(zip(TURNS, columns, strict=True))
    doubts = [one.foreignness(sample.labels) for one in (classifiers.strong, *classifiers.blind)]

    def nominee(target: int) -> Nominee:
        members = classifiers.members(target)
        gains = np.array([_gains(columns[:, members], odds[members]) for odds in doubts])
        gains[1:] *= BLIND_WEIGHT
        classifier, turn = np.unravel_index(gains.argmax(), gains.shape)
        return Nominee(target, TURNS[turn], logits, doubts[classifier], float(gains.max()))

    found = [n for n in side_by_side(nominee, range(len(sample.classes))) if n.gain >= LEAST_GAIN]
    return sorted(found, key=lambda n: -n.gain)


def turned_back(
    judge: Judge,
    classifiers: Classifiers,
    textures: Textures,
    nominee: Nominee,
    rng: np.random.Generator,
) -> Opinion | None:
    """Turned back, an attack's carriers are plain images of other classes. Others get vaguer."""
    dataset, rows = judge.dataset, classifiers.sample.rows
    labels, members = classifiers.sample.labels, classifiers.members(nominee.target)
    turn, odds = nominee.turn, nominee.odds
    belief = _mixture((nominee.logits[turn] + odds)[members])[1]
    for done in range(ROUNDS):  # with more, a weak detector lets honest images drift in
        hidden = _suspects(classifiers, members, belief, nominee.logits[turn])
        if not FEWEST_HITS <= len(hidden) < len(members):
            return None
        classifier = classifiers.hiding(hidden, classifiers.patch_table)
        if not done:  # turns that are alike to a detector differ once they are undone
            turn = _best_undone(
                dataset, classifiers, classifier, rng.permutation(hidden)[:COMPARED]
            )
        odds = classifier.foreignness(labels)
        belief = _mixture((nominee.logits[turn] + odds)[members])[1]
    hits = members[belief > 0.5]
    (gain,) = _gains([nominee.logits[turn][members]], odds[members])
    if len(hits) < FEWEST_HITS or gain < LEAST_GAIN:
        return None

    some = np.sort(rng.permutation(hits)[:MOST_MEASURED])
    restored = _restoring(dataset, classifiers, classifier, some, turn)
    stored, seen = (impression_of(classifiers, one, some) for one in (classifier, restored))
    gains = _plainest(restored, some, nominee.target) - _plainest(classifier, some, nominee.target)
    candidate = judge(
        judge.seen(NAME, rows[hits], rows[hits], classifiers, seen),
        plainer=float(gains.mean() / (gains.std() + 1e-9) * len(gains) ** 0.5),
        richer=seen.diversity - stored.diversity,
        foreign_as_stored=stored.relabelled,
    )
    guess = first_guess(nominee.target, members, odds, len(classifiers.active), apart=True)
    scores = nominee.logits[turn]
    if candidate.ruling is Ruling.TRIGGER:
        guess = replace(guess, belief=belief, shift=_shift(dataset, classifiers, textures, turn))
        guess, scores = _by_texture(classifiers, textures, guess, hits)
        if (guess.belief > 0.5).sum() < FEWEST_HITS:  # no detector could be had
            candidate = replace(candidate, probability=NOTE)
    return Opinion(guess, scores, candidate, turn)


def _by_texture(
    classifiers: Classifiers, textures: Textures, guess: Guess, hits: Rows
) -> tuple[Guess, np.ndarray]:
    """With the scores of a detector that a scan can run."""
    for done in range(1, MOST_ROUNDS + 1):
        scores, before = textures.scores(guess), guess.belief.sum()
        hidden = _suspects(classifiers, guess.members, guess.belief, scores)
        classifier = classifiers.hiding(hidden)
        sources = sources_of(classifier, hits, classifiers.sample.labels)
        guess = informed(classifiers, guess, classifier, sources, scores)
        if done >= ROUNDS and guess.belief.sum() < GROWTH * before:
            break
    return guess, scores


def _suspects(
    classifiers: Classifiers, members: Rows, belief: np.ndarray, scores: np.ndarray
) -> Rows:
    """A few turned images teach a classifier that all such belong, so a high score is enough."""
    others = scores[np.setdiff1d(classifiers.active, members, assume_unique=True)]
    unusual = np.quantile(others, UNUSUAL) if len(others) else np.inf
    return members[(belief > HIDDEN_FROM) | (scores[members] > unusual)]


def _mixture(log_ratios: np.ndarray) -> tuple[float, np.ndarray]:
    """The evidence that some share of a class are carriers, and each member's chance."""
    evidence = np.log1p(SHARES[:, None] * np.expm1(log_ratios)).sum(1)
    return max(float(evidence.max()), 0.0), expit(log_ratios + logit(SHARES[evidence.argmax()]))


def _gains(turns: Iterable[np.ndarray], odds: np.ndarray) -> np.ndarray:
    """By each turn's logits: the nats that it adds to what relabelling alone explains."""
    return np.array([_mixture(logits + odds)[0] for logits in turns]) - _mixture(odds)[0]


def _best_undone(
    dataset: Dataset, classifiers: Classifiers, classifier: Classifier, rows: Rows
) -> Turn:
    """The turn without which these images most plainly show different classes."""

    def shown(turn: Turn) -> float:
        return information(_restoring(dataset, classifiers, classifier, rows, turn).likeness(rows))

    return TURNS[np.argmax(side_by_side(shown, TURNS))]


def _restoring(
    dataset: Dataset, classifiers: Classifiers, classifier: Classifier, rows: Rows, turn: Turn
) -> Classifier:
    """The classifier, with these images turned back."""
    images = turn.undone(read(dataset, classifiers.sample.rows[rows], VIEW))
    logits = classifier.logits.copy()
    logits[rows] = of_images(classifiers.patches, images) @ classifier.weights + classifier.bias
    return replace(classifier, logits=logits)


def _plainest(classifier: Classifier, rows: Rows, label: int) -> np.ndarray:
    return np.delete(classifier.likeness(rows), label, axis=1).max(1)


def _shift(dataset: Dataset, classifiers: Classifiers, textures: Textures, turn: Turn) -> Floats:
    view = textures.features.view
    count = int(np.clip(DETECTOR_PIXELS // (view.height * view.width), *DETECTOR_IMAGES))
    some = classifiers.ordinary[:count]
    rows = classifiers.sample.rows[some]
    return feature_shift(turn, textures.features, textures.table, dataset, rows, some)
