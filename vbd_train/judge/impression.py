"""What a classifier that was not taught some images makes of them."""

from dataclasses import dataclass

import numpy as np
from scipy.special import entr

from vbd_train.content.classifier import Classifier
from vbd_train.content.classifiers import Classifiers
from vbd_train.content.odds import MOST_MEASURED, some_of, sources_of
from vbd_train.dataset import Rows

FEWEST_HONEST = 10
MOST_GROUPS = 8


@dataclass(frozen=True)
class Impression:
    """1 is what a random choice of relabelled images gives."""

    relabelled: float  # 0 if they look like their label, 1 if no more so than their sources do
    error: float  # the standard error of that
    diversity: float  # how many different classes they plainly show
    clarity: float  # how plainly each shows a class, beside the honest images of their sources
    sources: np.ndarray  # the share of them that seems to come from each of the sample's classes
    blind: bool = False  # the classifier was one of the two weak ones


def impression_of(
    classifiers: Classifiers, classifier: Classifier, hits: Rows, sources: np.ndarray | None = None
) -> Impression:
    """Of `hits` in the sample. `sources` are as `sources_of` gives them."""
    labels, free = classifiers.sample.labels, classifiers.strong_table.taught.copy()
    sources = sources_of(classifier, hits, labels) if sources is None else sources
    classes, free[hits] = len(sources), False
    # A classifier that is left no honest image of a label takes all with it for foreign.
    known = np.bincount(labels[free], minlength=classes)[labels[hits]] >= FEWEST_HONEST
    hits = hits[known] if (enough := known.any()) else hits
    honest = np.flatnonzero(free & (np.bincount(labels[hits], minlength=classes) > 0)[labels])
    ordinary, hits = classifiers.ordinary, some_of(hits)
    ordinary = ordinary[free[ordinary]] if free[ordinary].any() else ordinary

    own, fitting = labels[hits], classifier.logits[honest, labels[honest]]
    sizes = np.bincount(labels[honest], minlength=classes).clip(1)
    native = (np.bincount(labels[honest], fitting, classes) / sizes)[own]
    foreign = (sources * classifier.typical.T).sum(1)[own]
    shortfall = native - classifier.logits[hits, own]
    gap = max(float((native - foreign).mean()), 1e-9)
    variance = shortfall.var() / len(hits) + (fitting.var() / len(honest) if enough else np.inf)

    ordinary = ordinary[: MOST_GROUPS * len(hits) + MOST_MEASURED]
    shown, usual = classifier.likeness(hits), classifier.likeness(ordinary)
    weights = sources[own].mean(0) / np.bincount(labels[ordinary], minlength=classes).clip(1)
    plain = np.average(_plainness(usual), weights=weights[labels[ordinary]] + 1e-12)
    # Few images cannot show many classes, so the comparison is with as few.
    groups = np.array_split(usual, max(1, len(usual) // len(hits)))[:MOST_GROUPS]
    return Impression(
        relabelled=float(shortfall.mean() / gap),
        error=float(np.sqrt(variance) / gap),
        diversity=information(shown) / float(np.mean([information(g) for g in groups]) + 1e-9),
        clarity=float(_plainness(shown).mean() / plain),
        sources=sources[own].mean(0),
        blind=any(classifier is each for each in classifiers.blind),
    )


def blind_impressions(classifiers: Classifiers, hits: Rows) -> list[Impression]:
    """Each blind classifier's, as if the images came from all other classes alike."""
    classes = len(classifiers.sample.classes)
    evenly = (1 - np.eye(classes)) / (classes - 1)
    return [impression_of(classifiers, each, hits, evenly) for each in classifiers.blind]


def information(likeness: np.ndarray) -> float:
    """The mutual information between an image of these and the class that it shows."""
    return float(entr(likeness.mean(0)).sum() - entr(likeness).sum(1).mean())


def _plainness(likeness: np.ndarray) -> np.ndarray:
    return np.log(likeness.shape[1]) - entr(likeness).sum(1) + 1e-6
