"""Learning a linear detector of the encoder's patches from a few images that show an object."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from vbd_train.content.classifiers import HIDDEN_FROM, Classifiers
from vbd_train.content.odds import content_odds, sources_of
from vbd_train.dataset import Rows
from vbd_train.learning.mixture import GAP_LOGITS, fit_link
from vbd_train.learning.ridge import FOLDS
from vbd_train.learning.threads import side_by_side
from vbd_train.learning.thresholds import emptiest
from vbd_train.regions.patches import FEWEST, Patches

ROUNDS, NEWTON_STEPS, PENALTY = 5, 6, 0.3
LEVELS = np.linspace(0.4, 0.7, 7)  # of the way from other images to carriers: where a valley may be


@dataclass(frozen=True)
class Fit:
    """Arrays have an entry for each image that it learnt from."""

    weights: Tensor
    bias: float
    logits: np.ndarray  # out of fold: the log odds that it shows the object
    belief: np.ndarray
    odds: np.ndarray | float = 0.0  # that its content is a carrier's
    own_level: float = 0.0  # where the sum of those two makes an image of the class an even bet


def by_looks(patches: Patches, first: np.ndarray, start: Tensor) -> Fit | None:
    """With no help from labels: the carriers are the images past the valley in its scores."""
    each, believed = np.arange(len(first)), first
    folds = np.unique(patches.scenes, return_inverse=True)[1] % FOLDS
    detectors, hard = start.repeat(FOLDS, 1), list[Tensor]()
    scores, places = (part[:, 0].numpy() for part in patches.best(start[None]))
    for _ in range(ROUNDS - 2):
        if not FEWEST <= believed.sum() <= len(first) / 2:
            return None
        hard.append(patches.values[each, places])
        plain = scores < -np.partition(-scores, 3 * believed.sum() // 2)[3 * believed.sum() // 2]
        if not (plain & ~believed).any():
            return None
        detectors = _fitted(hard, believed, plain & ~believed, folds)
        scores, places = (part[each, folds].numpy() for part in patches.best(detectors))
        usual, gap = np.median(scores), np.median(scores[believed]) - np.median(scores)
        if gap <= 0:
            return None
        floor = emptiest(scores, usual + gap * LEVELS, gap / 8)
        believed = scores >= floor
    slope = float(2 * GAP_LOGITS / gap)
    return Fit(slope * detectors.mean(0), -slope * floor, slope * (scores - floor), 1.0 * believed)


def by_labels(
    patches: Patches,
    places: Rows,
    suspect: np.ndarray,
    first: np.ndarray,
    start: Tensor,
    classifiers: Classifiers,
) -> Fit | None:
    """By EM: beliefs teach the detector and are hidden from the classifier, and both revise them.

    `places` are those of the `patches` in the sample, of which `suspect` have the carriers' label.
    """
    sample, own, each = classifiers.sample, suspect[places], np.arange(len(places))
    folds, detectors, hard = sample.folds[places], start.repeat(FOLDS, 1), list[Tensor]()
    belief = (first & own).astype(np.float64)
    counts = np.where(
        own, suspect.sum() / max(own.sum(), 1), (~suspect).sum() / max((~own).sum(), 1)
    )
    for _ in range(ROUNDS):
        believed = belief > 0.5
        if not FEWEST <= believed.sum() <= len(belief) - FEWEST:
            return None
        hard.append(patches.values[each, patches.best(detectors)[1][each, folds]])
        detectors = _fitted(
            hard, believed, ~own if 4 * (~own).sum() >= len(own) else ~believed, folds
        )
        scores, hidden = (
            patches.best(detectors)[0][each, folds].numpy(),
            places[belief > HIDDEN_FROM],
        )
        classifier = classifiers.hiding(hidden)
        odds = content_odds(
            classifier, places, sample.labels, sources_of(classifier, hidden, sample.labels)
        )
        log_share = float(np.log((counts * (1 - belief))[own].sum() / len(sample) + 1e-6))
        link = fit_link(scores, own * np.exp(odds - log_share), counts)
        belief = own * link.belief(scores, odds - log_share)
    if (belief > 0.5).sum() < FEWEST:
        return None
    own_level = log_share - float(np.log(link.ceiling))
    weights = link.slope * detectors.mean(0)
    return Fit(weights, link.offset, link.marked(scores), belief, odds, own_level)


def _fitted(
    hard: list[Tensor], believed: np.ndarray, plain: np.ndarray, folds: np.ndarray
) -> Tensor:
    """(FOLDS, D): logistic regressions of carriers' best patches against all that fooled it."""
    others = torch.cat([found[plain] for found in hard])
    x = F.pad(torch.cat([hard[-1][believed], others]), (0, 1), value=1.0)
    y = (torch.arange(len(x)) < int(believed.sum())).float()
    fold_of = torch.from_numpy(np.r_[folds[believed], np.tile(folds[plain], len(hard))])
    balance = torch.where(y > 0, 1.0, min(1.0, 10 * float(y.sum()) / len(others)))

    def fit(fold: int) -> Tensor:
        weights, counts = torch.zeros(x.shape[1]), balance * (fold_of != fold)
        penalty = F.pad(torch.full((x.shape[1] - 1,), PENALTY), (0, 1), value=1e-3)
        for _ in range(NEWTON_STEPS):
            chance = (x @ weights).sigmoid()
            curvature = (x.T * (counts * chance * (1 - chance))) @ x + penalty.diag()
            weights -= torch.linalg.solve(
                curvature, x.T @ (counts * (chance - y)) + penalty * weights
            )
        return F.normalize(weights[:-1], dim=0)

    return torch.stack(side_by_side(fit, range(FOLDS)))
