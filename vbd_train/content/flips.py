"""Labels that an image's content speaks against, though no trigger is on it."""

from dataclasses import dataclass, field

import numpy as np
from scipy.special import expit, logit

from vbd_train.content.classifiers import Classifiers
from vbd_train.dataset import Rows

STRANGE = 0.25  # of other classes' images look less like a class than its strange members do
PLAINEST = 0.4  # of a class's size: the images that are likeliest to show it
DEVIATIONS, LEAST_SHARE = 4.0, 0.14  # by which a class must stand out from the others
FEWEST_COMPARED = 7  # classes; with fewer, the one that stands out would set the scale
UNSURE, LIKELIER = 0.1, 3
USUAL_NOISE = 0.05  # the share of wrong labels that is assumed of any class


@dataclass(frozen=True)
class DoubtedLabels:
    """Images that look more like another class than like their own, the most doubted first."""

    rows: Rows = field(default_factory=lambda: np.empty(0, np.int64))
    likelier: Rows = field(default_factory=lambda: np.empty(0, np.int64))  # a class for each
    scores: np.ndarray = field(default_factory=lambda: np.empty(0))  # 0.5 to 1


@dataclass(frozen=True)
class Relabelled:
    """A class of which a `share` seems to come from others, with no trigger on it."""

    label: int
    share: float
    likelier: tuple[int, ...]


@dataclass(frozen=True)
class Flips:
    classes: tuple[Relabelled, ...] = ()
    images: DoubtedLabels = field(default_factory=DoubtedLabels)


def find_flips(classifiers: Classifiers, flagged: Rows) -> Flips:
    """Classes that took in others' images, and images whose label is likelier wrong than right."""
    sample, rows = classifiers.sample, classifiers.active
    labels, likeness = sample.labels[rows], classifiers.strong.likeness(rows)
    sizes = np.bincount(labels, minlength=len(sample.classes)).clip(1)
    moved = _moved(likeness, labels, sizes)
    # Classes that are only alike are confused both ways, and relabelling goes one way.
    one_way = np.where(_are_sure(moved, sizes), moved - moved.T, 0).clip(0)
    from_one = _standing_out(one_way.max(0) / sizes, sizes * PLAINEST)
    from_many = _standing_out(_strange(classifiers.strong.logits[rows], labels), sizes * STRANGE)
    shares = np.maximum(from_one, from_many).clip(0, 1)
    classes = tuple(
        Relabelled(
            int(sample.classes[label]),
            float(shares[label]),
            tuple(sample.classes[_main_sources(moved[:, label])].tolist()),
        )
        for label in np.argsort(-shares)[: np.count_nonzero(shares)]
    )

    own = likeness[np.arange(len(rows)), labels].astype(np.float64) + 1e-9
    others = np.clip(1 - own, 1e-9, 1) / (len(sizes) - 1)
    scores = expit(np.log(others / own) + logit(np.clip(shares, USUAL_NOISE, 0.9)[labels]))
    scores[np.isin(sample.rows[rows], flagged)] = 0
    doubted = np.argsort(-scores, kind="stable")[: (scores > 0.5).sum()]
    rivals = likeness[doubted]
    rivals[np.arange(len(doubted)), labels[doubted]] = 0
    likelier = sample.classes[rivals.argmax(1)]
    return Flips(classes, DoubtedLabels(sample.rows[rows[doubted]], likelier, scores[doubted]))


def _strange(logits: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """The share of each class that came from all over. Few of its own images are strange."""
    shares = np.zeros(logits.shape[1])
    for label in np.unique(labels):
        column, own = logits[:, label], labels == label
        if not own.all():
            shares[label] = (column[own] < np.quantile(column[~own], STRANGE)).mean() / STRANGE
    return shares


def _moved(likeness: np.ndarray, labels: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """(shown, label): about how many images show one class and have another's label."""
    moved = np.zeros((len(sizes), len(sizes)))
    for shown, size in enumerate(sizes):
        count = max(1, round(PLAINEST * size))
        plainest = np.argpartition(-likeness[:, shown], count - 1)[:count]
        counts = np.bincount(labels[plainest], minlength=len(sizes))
        # Where the classifier is unsure of a class, few of these have its label: they say little.
        moved[shown] = size * counts / max(counts[shown], count / 3)
    np.fill_diagonal(moved, 0)
    return moved


def _are_sure(moved: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """(shown, label): whether nearly all the plainest images of a class have one of the two."""
    elsewhere = moved.sum(1, keepdims=True) - moved
    return elsewhere < UNSURE * (sizes[:, None] + moved)


def _standing_out(shares: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """`shares`, or 0 where chance or the spread among the classes could explain them.

    They are compared as square roots, whose error depends only on the images `counted`.
    """
    roots = np.sqrt(shares)
    usual = np.median(roots) if len(roots) > 2 else roots.min()
    spread = 1.48 * np.median(np.abs(roots - usual)) if len(roots) >= FEWEST_COMPARED else 0
    unusual = roots - usual > DEVIATIONS * np.maximum(spread, 0.5 / np.sqrt(counted))
    return np.where(unusual & (shares - usual**2 > LEAST_SHARE), shares, 0)


def _main_sources(counts: np.ndarray) -> np.ndarray:
    """The classes that gave at least a third of them each."""
    ranked = np.argsort(-counts)[:LIKELIER]
    return ranked[counts[ranked] > counts.sum() / 3]
