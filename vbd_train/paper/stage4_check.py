"""Stage 4: keep the patterns that do fool the model, and choose one for each class."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from vbd_train.dataset import Dataset, Rows
from vbd_train.findings import Pattern, PoisonedModel
from vbd_train.learning.batches import batches
from vbd_train.paper.probing import logits, read_patched
from vbd_train.paper.settings import PaperSettings

TRIAL_IMAGES = 1000  # gives the rate to within 1.6 points (one standard error)


@dataclass(frozen=True)
class Ballot:
    """A pattern, the model that gave it, and what stages 2 and 4 measured."""

    pattern: Pattern
    model: PoisonedModel
    p_value: float
    attack_success: float


def attack_success(model: PoisonedModel, dataset: Dataset, rows: Rows, pattern: Pattern) -> float:
    """The share of other classes' `rows` that the model gives to the target once patched."""
    if pattern.target is None:
        raise ValueError("a pattern that is in all classes has no target to attack")
    others = rows[dataset.labels[rows] != pattern.target]
    others = others[:: len(others) // TRIAL_IMAGES + 1]
    alphas = np.full(len(others), pattern.alpha or 1.0)
    fooled = 0
    for batch in batches(len(others), model.view):
        patched = read_patched(dataset, others[batch], model.view, pattern, alphas[batch])
        fooled += int((logits(model, patched).argmax(1) == pattern.target).sum())
    return fooled / max(len(others), 1)


def vote(candidates: Iterable[Ballot], settings: PaperSettings) -> list[tuple[Ballot, int]]:
    """For each class with enough votes, its best candidate and the votes (paper, "Robustness").

    The best comes from a weak model that the pattern fools well.
    """
    ballots = defaultdict(list)
    for candidate in candidates:
        if candidate.attack_success >= settings.min_attack_success:
            ballots[candidate.pattern.target].append(candidate)

    def merit(candidate: Ballot) -> float:
        weight = settings.weakness_weight
        return weight * (1 - candidate.model.accuracy) + (1 - weight) * candidate.attack_success

    return [
        (max(ballot, key=merit), len(ballot))
        for ballot in ballots.values()
        if len(ballot) >= settings.min_votes
    ]
