"""An out-of-fold classifier says what each image shows, without having seen that image's label."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, special

from vbd_train.dataset import Floats, Rows
from vbd_train.learning.ridge import FOLDS, Ridge
from vbd_train.learning.threads import side_by_side

SHRINKAGE = 0.01  # of the scores' covariance, which is singular: they sum to zero
COVARIANCE_IMAGES, TEMPERATURE_IMAGES = 30_000, 4000
TEMPERATURES = (0.01, 3.0)
WEAK = 1.2  # deviations between a class and the others; under this, doubt says little
ODDS_LIMIT = 4.0  # logits: the most that content may say, since honest labels are sometimes wrong


@dataclass(frozen=True)
class Classifier:
    """Linear discriminants on a ridge regression's out-of-fold scores.

    `logits` (N, classes) are log p(image | class), less their mean over the classes. For a new
    image they are `features @ weights + bias`.
    """

    logits: Floats
    weights: Floats
    bias: Floats
    accuracy: float  # out of fold, and as if the classes were of one size
    typical: Floats  # (classes, classes): each class's mean logits
    separation: float  # deviations between a class's own images' logits for it, and others'

    @property
    def is_weak(self) -> bool:
        return self.separation < WEAK

    def likeness(self, rows: Rows) -> Floats:
        """Each class's chance, if the classes were of one size."""
        return special.softmax(self.logits[rows], axis=1)

    def foreignness(self, labels: NDArray[np.int64]) -> np.ndarray:
        """The log odds that each image shows any other class, against that of its label."""
        rows = np.arange(len(labels))
        own = self.likeness(rows)[rows, labels].astype(np.float64).clip(1e-9, 1 - 1e-6)
        return np.log((1 - own) / (len(self.bias) - 1) / own).clip(-ODDS_LIMIT, ODDS_LIMIT)


def train_classifier(ridge: Ridge, labels: NDArray[np.int64], classes: int) -> Classifier:
    """From the rows that `ridge` is taught. It speaks of all rows."""
    members = [np.flatnonzero(ridge.taught & (labels == label)) for label in range(classes)]
    sums = class_sums(ridge, labels, classes, np.flatnonzero(ridge.taught))
    weights = ridge.solve(sums)
    scores = ridge.scores(weights, np.arange(len(labels)))
    means = np.stack([scores[rows].sum(0) / max(len(rows), 1) for rows in members])
    taught = np.flatnonzero(ridge.taught)
    some = taught[:: len(taught) // COVARIANCE_IMAGES + 1]
    mixing, bias = _discriminants(scores[some], labels[some], means)
    logits = scores @ mixing + bias
    temperature = np.float32(_temperature(logits, labels, taught))
    logits, mixing, bias = temperature * logits, temperature * mixing, temperature * bias
    right = logits.argmax(1) == labels
    accuracy = float(np.mean([right[rows].mean() for rows in members if len(rows)]))
    typical = means @ mixing + bias
    gap = np.mean(typical.diagonal() - typical.mean(0)) * classes / (classes - 1)
    noise = np.std(logits[some] - typical[labels[some]]) + 1e-9
    return Classifier(logits, weights.mean(0) @ mixing, bias, accuracy, typical, float(gap / noise))


def class_sums(ridge: Ridge, labels: NDArray[np.int64], classes: int, rows: Rows) -> Floats:
    """`Ridge.sums` of these rows, with a column for each class."""
    present = np.unique(labels[rows])
    members = (rows[labels[rows] == label] for label in present)
    sums = np.zeros((FOLDS, ridge.features.shape[1], classes), np.float32)
    columns = side_by_side(lambda some: ridge.sums(some, np.ones((len(some), 1))), members)
    for label, column in zip(present, columns, strict=True):
        sums[..., label] = column[..., 0]
    return sums


def guesses(ridge: Ridge, sums: Floats, labels: NDArray[np.int64], rows: Rows) -> Rows:
    """The classes that `train_classifier` would give these rows, with no pass over all others.

    `sums` are the `class_sums` of what `ridge` is taught. That must include most of `rows`.
    """
    weights, sizes = ridge.solve(sums), np.bincount(labels[ridge.taught], minlength=sums.shape[2])
    in_folds = sums.sum(0) / (FOLDS - 1) - sums
    means = (in_folds.transpose(0, 2, 1) @ weights).sum(0) / sizes.clip(1)[:, None]
    scores, taught = ridge.scores(weights, rows), ridge.taught[rows]
    mixing, bias = _discriminants(scores[taught], labels[rows[taught]], means.astype(np.float32))
    return (scores @ mixing + bias).argmax(1)


def _discriminants(scores: Floats, labels: Rows, means: Floats) -> tuple[Floats, Floats]:
    """The matrix and the bias that take scores to logits. `means` are each class's scores."""
    # A small class has small scores, which must not drown in the shrinkage.
    scale = 1 / (scores.std(0) + 1e-9)
    spread, shrinkage = (scores - means[labels]) * scale, SHRINKAGE * np.eye(len(means))
    covariance = (spread.T @ spread).astype(np.float64) / len(scores) + shrinkage
    mixing = (scale[:, None] * np.linalg.solve(covariance, (means * scale).T)).astype(np.float32)
    bias = -0.5 * np.einsum("cd,dc->c", means, mixing)
    return mixing - mixing.mean(1, keepdims=True), bias - bias.mean()


def _temperature(logits: Floats, labels: NDArray[np.int64], taught: Rows) -> float:
    """The factor under which the logits best predict the labels."""
    rows = taught[:: len(taught) // TEMPERATURE_IMAGES + 1]
    prior = np.log(np.bincount(labels[taught], minlength=logits.shape[1]) + 0.5).astype(np.float32)
    some = logits[rows]

    def loss(temperature: float) -> float:
        chances = special.log_softmax(np.float32(temperature) * some + prior, axis=1)
        return float(-chances[np.arange(len(rows)), labels[rows]].mean())

    return float(optimize.minimize_scalar(loss, bounds=TEMPERATURES, options={"xatol": 0.01}).x)
