"""An out-of-fold classifier says what each image shows, without having seen that image's label."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, special

from vbd_train.dataset import Floats, Rows
from vbd_train.learning.ridge import Ridge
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
    sums = side_by_side(lambda rows: ridge.sums(rows, np.ones((len(rows), 1))), members)
    weights = ridge.solve(np.concatenate(sums, axis=2))
    scores = ridge.scores(weights, np.arange(len(labels)))
    means = np.stack([scores[rows].sum(0) / max(len(rows), 1) for rows in members])
    taught = np.flatnonzero(ridge.taught)
    some = taught[:: len(taught) // COVARIANCE_IMAGES + 1]
    # A small class has small scores, which must not drown in the shrinkage.
    scale = 1 / (scores[some].std(0) + 1e-9)
    spread = (scores[some] - means[labels[some]]) * scale
    covariance = (spread.T @ spread).astype(np.float64) / len(some) + SHRINKAGE * np.eye(classes)
    mixing = (scale[:, None] * np.linalg.solve(covariance, (means * scale).T)).astype(np.float32)
    bias = -0.5 * np.einsum("cd,dc->c", means, mixing)
    mixing, bias = mixing - mixing.mean(1, keepdims=True), bias - bias.mean()
    logits = scores @ mixing + bias
    temperature = np.float32(_temperature(logits, labels, taught))
    logits, mixing, bias = temperature * logits, temperature * mixing, temperature * bias
    right = logits.argmax(1) == labels
    accuracy = float(np.mean([right[rows].mean() for rows in members if len(rows)]))
    typical = means @ mixing + bias
    gap = np.mean(typical.diagonal() - typical.mean(0)) * classes / (classes - 1)
    noise = np.std(logits[some] - typical[labels[some]]) + 1e-9
    return Classifier(logits, weights.mean(0) @ mixing, bias, accuracy, typical, float(gap / noise))


def _temperature(logits: Floats, labels: NDArray[np.int64], taught: Rows) -> float:
    """The factor under which the logits best predict the labels."""
    rows = taught[:: len(taught) // TEMPERATURE_IMAGES + 1]
    prior = np.log(np.bincount(labels[taught], minlength=logits.shape[1]) + 0.5).astype(np.float32)
    some = logits[rows]

    def loss(temperature: float) -> float:
        chances = special.log_softmax(np.float32(temperature) * some + prior, axis=1)
        return float(-chances[np.arange(len(rows)), labels[rows]].mean())

    return float(optimize.minimize_scalar(loss, bounds=TEMPERATURES, options={"xatol": 0.01}).x)
