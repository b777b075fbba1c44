"""Relabelled images that were rotated, reflected, inverted, or cut and swapped.

A turn leaves little texture, and keeps every witness from seeing what is under it. But any image
can be turned to teach a detector, and the suspects can be turned back for the witness to see.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, logit

from vbd_train.content.odds import sources_of
from vbd_train.content.patches import VIEW
from vbd_train.content.witness import Witness
from vbd_train.content.witnesses import Witnesses
from vbd_train.dataset import Dataset, Floats, Rows
from vbd_train.learning.batches import read
from vbd_train.learning.features import of_images
from vbd_train.learning.threads import side_by_side
from vbd_train.marks import judge
from vbd_train.marks.candidates import Candidate, first_guess
from vbd_train.marks.finish import Textures
from vbd_train.marks.judge import Ruling, Signs
from vbd_train.marks.second_opinion import (
    GROWTH,
    HIDDEN_FROM,
    MOST_ROUNDS,
    ROUNDS,
    Opinion,
    content_seen,
    informed,
    with_scores,
)
from vbd_train.marks.signs import MOST_MEASURED, information, kinship
from vbd_train.marks.turns import TURNS, Turn, feature_shift
from vbd_train.marks.values import Suspects

NOMINEE_IMAGES, NOMINEE_SHARE = 1000, 0.2  # at most, are turned to teach a first detector
OBLIQUE_SAVING = 3  # slanting edges are so plain that a third as many will do
DETECTOR_IMAGES, DETECTOR_PIXELS = (300, 4000), 16_000_000  # teach the finished one
SHARES = np.array([0.01, 0.02, 0.04, 0.07, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.7])  # of a class
SUREST = 8.0  # logits; a score's tails are heavier than a Gaussian's
UNUSUAL = 0.98  # a quantile of the other classes' scores
LEAST_GAIN = 4.0  # nats; it only decides who is asked, and a set with no "up" gives none
BLIND_WEIGHT = 0.3  # a blind witness doubts more honest images, so its gains count for less
COMPARED = 200  # suspects, on which every turn is undone


@dataclass(frozen=True)
class Nominee:
    target: int
    turn: Turn  # the likeliest, before any is undone
    logits: Mapping[Turn, np.ndarray]  # of the sample: log p(image | turned) − log p(image | not)
    odds: np.ndarray  # of the sample: that it is foreign, by the witness that was least misled
    gain: float


def nominees(dataset: Dataset, witnesses: Witnesses) -> list[Nominee]:
    """The classes whose foreign-looking images also look turned, the likeliest first."""
    sample, table = witnesses.sample, witnesses.patch_table
    count = min(NOMINEE_IMAGES, int(NOMINEE_SHARE * len(sample)))

    def shift_of(turn: Turn) -> Floats:
        some = witnesses.ordinary[: count // OBLIQUE_SAVING if turn.degrees % 90 else count]
        return feature_shift(turn, witnesses.patches, table, dataset, sample.rows[some], some)

    shifts = side_by_side(shift_of, TURNS)
    weights = table.solve(np.stack(shifts, 2))
    scores = table.scores(weights, np.arange(len(sample)))
    deviations = scores.std(0) + 1e-12
    # A fold's shift lacks its own images, so this gives theirs, on which the weights are honest.
    held_out = [shift.sum(0) - (len(shift) - 1) * shift for shift in shifts]
    gaps = np.einsum("tfd,fdt->t", held_out, weights).clip(0) / len(weights) / deviations
    columns = (gaps * scores / deviations - gaps**2 / 2).clip(-SUREST, SUREST).T
    logits = dict(zip(TURNS, columns, strict=True))
    doubts = [w.foreignness(sample.labels) for w in (witnesses.strong, *witnesses.blind)]

    def nominee(target: int) -> Nominee:
        members = witnesses.members(target)
        gains = np.array([_gains(columns[:, members], odds[members]) for odds in doubts])
        gains[1:] *= BLIND_WEIGHT
        witness, turn = np.unravel_index(gains.argmax(), gains.shape)
        return Nominee(target, TURNS[turn], logits, doubts[witness], float(gains.max()))

    found = [n for n in side_by_side(nominee, range(len(sample.classes))) if n.gain >= LEAST_GAIN]
    return sorted(found, key=lambda n: -n.gain)


def turned_back(
    dataset: Dataset,
    witnesses: Witnesses,
    textures: Textures,
    nominee: Nominee,
    rng: np.random.Generator,
) -> Opinion | Suspects | None:
    """None unless the suspects, once turned back, are plainly ordinary images of other classes."""
    labels, members = witnesses.sample.labels, witnesses.members(nominee.target)
    turn, odds = nominee.turn, nominee.odds
    belief = _mixture((nominee.logits[turn] + odds)[members])[1]
    for done in range(ROUNDS):  # with more, a weak detector lets honest images drift in
        hidden = _suspects(witnesses, members, belief, nominee.logits[turn])
        if not judge.FEWEST_HITS <= len(hidden) < len(members):
            return None
        witness = witnesses.trained_on(witnesses.patch_table.without(hidden))
        if not done:  # turns that are alike to a detector differ once they are undone
            turn = _best_undone(dataset, witnesses, witness, rng.permutation(hidden)[:COMPARED])
        odds = witness.foreignness(labels)
        belief = _mixture((nominee.logits[turn] + odds)[members])[1]
    hits = members[belief > 0.5]
    (gain,) = _gains([nominee.logits[turn][members]], odds[members])
    if len(hits) < judge.FEWEST_HITS or gain < LEAST_GAIN:
        return None

    some = np.sort(rng.permutation(hits)[:MOST_MEASURED])
    restored = _restoring(dataset, witnesses, witness, some, turn)
    stored, content = (
        content_seen(witnesses, one, some, sources_of(one, some, labels))
        for one in (witness, restored)
    )
    gains = _plainest(restored, some, nominee.target) - _plainest(witness, some, nominee.target)
    if not judge.was_turned(stored, content, gains):
        return None
    guess = first_guess(nominee.target, members, odds, len(witnesses.active), apart=True)
    guess = replace(guess, belief=belief, shift=_shift(dataset, witnesses, textures, turn))
    candidate, scores = _by_texture(witnesses, textures, guess, hits)
    if (candidate.belief > 0.5).sum() < judge.FEWEST_HITS:  # no detector could be had
        label = int(witnesses.sample.classes[nominee.target])
        return Suspects(label, dataset.view, witnesses.sample.rows[hits], Ruling.FAINT)
    signs = Signs(content, content.diversity, kinship(witnesses.blind_tables[0], hits, rng), 0)
    return Opinion(candidate, scores, signs, Ruling.TRIGGER, turn=turn)


def _by_texture(
    witnesses: Witnesses, textures: Textures, candidate: Candidate, hits: Rows
) -> tuple[Candidate, np.ndarray]:
    """With the scores of a detector that a scan can run."""
    for done in range(1, MOST_ROUNDS + 1):
        scores, before = textures.scores(candidate), candidate.belief.sum()
        hidden = _suspects(witnesses, candidate.members, candidate.belief, scores)
        witness = witnesses.trained_on(witnesses.strong_table.without(hidden))
        sources = sources_of(witness, hits, witnesses.sample.labels)
        candidate = with_scores(witnesses, informed(witnesses, candidate, witness, sources), scores)
        if done >= ROUNDS and candidate.belief.sum() < GROWTH * before:
            break
    return candidate, scores


def _suspects(witnesses: Witnesses, members: Rows, belief: np.ndarray, scores: np.ndarray) -> Rows:
    """A few turned images teach a witness that all such belong, so a high score is enough."""
    others = scores[np.setdiff1d(witnesses.active, members, assume_unique=True)]
    unusual = np.quantile(others, UNUSUAL) if len(others) else np.inf
    return members[(belief > HIDDEN_FROM) | (scores[members] > unusual)]


def _mixture(log_ratios: np.ndarray) -> tuple[float, np.ndarray]:
    """The evidence that some share of a class are carriers, and each member's chance."""
    evidence = np.log1p(SHARES[:, None] * np.expm1(log_ratios)).sum(1)
    return max(float(evidence.max()), 0.0), expit(log_ratios + logit(SHARES[evidence.argmax()]))


def _gains(turns: Iterable[np.ndarray], odds: np.ndarray) -> np.ndarray:
    """By each turn's logits: the nats that it adds to what relabelling alone explains."""
    return np.array([_mixture(logits + odds)[0] for logits in turns]) - _mixture(odds)[0]


def _best_undone(dataset: Dataset, witnesses: Witnesses, witness: Witness, rows: Rows) -> Turn:
    """The turn without which these images most plainly show different classes."""

    def shown(turn: Turn) -> float:
        return information(_restoring(dataset, witnesses, witness, rows, turn).likeness(rows))

    return TURNS[np.argmax(side_by_side(shown, TURNS))]


def _restoring(
    dataset: Dataset, witnesses: Witnesses, witness: Witness, rows: Rows, turn: Turn
) -> Witness:
    """The witness, with these images turned back."""
    images = turn.undone(read(dataset, witnesses.sample.rows[rows], VIEW))
    logits = witness.logits.copy()
    logits[rows] = of_images(witnesses.patches, images) @ witness.weights + witness.bias
    return replace(witness, logits=logits)


def _plainest(witness: Witness, rows: Rows, label: int) -> np.ndarray:
    return np.delete(witness.likeness(rows), label, axis=1).max(1)


def _shift(dataset: Dataset, witnesses: Witnesses, textures: Textures, turn: Turn) -> Floats:
    view = textures.features.view
    count = int(np.clip(DETECTOR_PIXELS // (view.height * view.width), *DETECTOR_IMAGES))
    some = witnesses.ordinary[:count]
    rows = witnesses.sample.rows[some]
    return feature_shift(turn, textures.features, textures.table, dataset, rows, some)
