"""How much likelier a carrier is to show an image's content than an honest image of its label."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from vbd_train.content.classifier import ODDS_LIMIT, Classifier
from vbd_train.content.sample import Sample
from vbd_train.dataset import Rows
from vbd_train.learning.features import Features

MOST_MEASURED = 1000
UNSURE = 0.1  # the share of the carriers that is taken to come from any class at all
UNLIKE = 0.02  # the share of any class that is taken to look like any other
LEAST_LIKENESS = 1e-9

Labels = NDArray[np.int64]


class LabelOdds(nn.Module):
    """What `features` read, to odds (N, classes): for each label, how much it is a carrier's.

    `as_carrier` and `as_honest` (known classes, classes) mix the known classes for each label.
    """

    weights: Tensor
    bias: Tensor
    as_carrier: Tensor
    as_honest: Tensor
    shifts: Tensor
    limit = 2 * ODDS_LIMIT

    def __init__(self, features: Features, *terms: Tensor) -> None:
        super().__init__()
        self.features = features
        names = ("weights", "bias", "as_carrier", "as_honest", "shifts")
        for name, value in zip(names, terms, strict=True):
            self.register_buffer(name, value.float().to(features.mean.device))

    def only(self, columns: list[int]) -> "LabelOdds":
        mixes = (part[..., columns] for part in (self.as_carrier, self.as_honest, self.shifts))
        return LabelOdds(self.features, self.weights, self.bias, *mixes)

    def forward(self, images: Tensor) -> Tensor:
        likeness = (self.features(images) @ self.weights + self.bias).softmax(1)
        odds = (likeness @ self.as_carrier / (likeness @ self.as_honest + LEAST_LIKENESS)).log()
        return odds.clamp(-ODDS_LIMIT, ODDS_LIMIT) + self.shifts


def label_odds(
    features: Features,
    classifier: Classifier,
    sample: Sample,
    hidden: Rows,
    classes: int,
    shifts: np.ndarray | float = 0.0,
) -> LabelOdds:
    """For a scan, from a `classifier` that was not taught the `hidden` images of the sample.

    `classes` counts the dataset's, and `shifts` has an entry for each of the sample's.
    """
    known = len(sample.classes)
    as_carrier, as_honest = np.ones((2, known, classes))  # even odds for the unknown
    as_carrier[:, sample.classes] = softened(sources_of(classifier, hidden, sample.labels)).T
    as_honest[:, sample.classes] = np.eye(known)
    shifted = np.zeros(classes)
    shifted[sample.classes] = shifts
    terms = (classifier.weights, classifier.bias, as_carrier, as_honest, shifted)
    return LabelOdds(features, *map(torch.from_numpy, terms))


def target_odds(
    features: Features, classifier: Classifier, sources: np.ndarray, targets: Rows
) -> LabelOdds:
    """With a column for each of some `targets`, whose carriers came from `sources` (T, classes)."""
    as_honest = softened(np.eye(sources.shape[1]), UNLIKE)[targets].T
    terms = (classifier.weights, classifier.bias, softened(sources, UNLIKE).T, as_honest)
    return LabelOdds(features, *map(torch.from_numpy, terms), torch.zeros(len(targets)))


def sources_of(classifier: Classifier, hits: Rows, labels: Labels) -> np.ndarray:
    """(classes, classes): for each label, the shares of the other classes that its hits show."""
    classes = len(classifier.bias)
    shares = np.ones((classes, classes))
    for label in np.unique(labels[hits]):
        logits = classifier.logits[some_of(hits[labels[hits] == label])]
        logits[:, label] = -np.inf
        shares[label] = source_shares(logits)
    np.fill_diagonal(shares, 0)
    return shares / shares.sum(1, keepdims=True)


def source_shares(logits: np.ndarray) -> np.ndarray:
    """The mix of classes that best explains carriers with these logits (n, classes), by EM."""
    likeness = np.exp(logits - logits.max(1, keepdims=True), dtype=np.float64)
    shares = even = np.full(logits.shape[1], 1 / logits.shape[1])
    for _ in range(30):
        credit = likeness * shares
        shares = ((credit / credit.sum(1, keepdims=True)).sum(0) + 3 * even) / (len(logits) + 3)
    return shares


def softened(sources: np.ndarray, unsure: float = UNSURE) -> np.ndarray:
    return (1 - unsure) * sources + unsure / sources.shape[1]


def content_odds(
    classifier: Classifier, rows: Rows, labels: Labels, sources: np.ndarray
) -> np.ndarray:
    """log p(content | a carrier with this label) − log p(content | an honest image with it)."""
    likeness, own = classifier.likeness(rows), labels[rows]
    as_carrier = np.einsum("nc,nc->n", likeness, softened(sources).astype(np.float32)[own])
    as_honest = likeness[np.arange(len(rows)), own].astype(np.float64)
    return np.log(as_carrier / (as_honest + 1e-9)).clip(-ODDS_LIMIT, ODDS_LIMIT)


def some_of(rows: Rows) -> Rows:
    return rows[:: len(rows) // MOST_MEASURED + 1]
