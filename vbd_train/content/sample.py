"""The labelled images that a classifier can learn from, dealt into folds."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from vbd_train.dataset import Dataset, Rows
from vbd_train.learning.ridge import FOLDS

SMALLEST_CLASS = 20  # five images to a fold
MOST_CLASSES, MOST_IMAGES = 1000, 120_000  # the feature tables then take about 1.3 GB


@dataclass(frozen=True)
class Sample:
    """Its images are numbered from 0, and so are its classes."""

    rows: Rows  # each image's row in the dataset, in order
    labels: NDArray[np.int64]  # positions in `classes`
    classes: NDArray[np.int64]  # each one's position in the dataset's classes
    folds: NDArray[np.int64]

    def __len__(self) -> int:
        return len(self.rows)


def draw_sample(dataset: Dataset, rng: np.random.Generator) -> Sample:
    """All images of the classes that are large enough, or an even share of each."""
    sizes = np.bincount(dataset.labels[dataset.labels >= 0], minlength=len(dataset.classes))
    largest = np.argsort(-sizes, kind="stable")[:MOST_CLASSES]
    classes = np.sort(largest[sizes[largest] >= SMALLEST_CLASS])
    rows, turns = evenly(dataset.labels, classes, MOST_IMAGES, rng)
    labels = np.searchsorted(classes, dataset.labels[rows])
    return Sample(rows, labels, classes, _folds(dataset.scenes[rows], labels, turns))


def evenly(labels: Rows, classes: Rows, most: int, rng: np.random.Generator) -> tuple[Rows, Rows]:
    """Rows that are drawn from each of these classes in turn, in order, and each one's turn."""
    shuffled = rng.permutation(np.flatnonzero(np.isin(labels, classes)))
    by_class = shuffled[np.argsort(labels[shuffled], kind="stable")]
    turns = np.arange(len(by_class)) - np.searchsorted(labels[by_class], labels[by_class])
    kept = np.argsort(turns, kind="stable")[:most]
    kept = kept[np.argsort(by_class[kept])]
    return by_class[kept], turns[kept]


def _folds(scenes: Rows, labels: Rows, turns: Rows) -> Rows:
    """A scene stays in one fold, or its frames would vouch for each other's labels.

    One that is most of a class is dealt out, since the other folds could not know the class.
    """
    _, first, scene = np.unique(scenes, return_index=True, return_inverse=True)
    sizes, folds = np.bincount(scene), turns % FOLDS
    filled = np.zeros((labels.max(initial=0) + 1, FOLDS), np.int64)
    members = np.split(np.argsort(scene, kind="stable"), np.cumsum(sizes)[:-1])
    halves = np.bincount(labels) / 2
    for number in np.lexsort((turns[first], -sizes))[: (sizes > 1).sum()]:
        counts = np.bincount(labels[members[number]])
        if counts.max() <= halves[label := counts.argmax()]:
            folds[members[number]] = fold = filled[label].argmin()
            filled[label, fold] += counts.max()
    return folds
