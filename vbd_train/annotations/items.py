"""Where the annotations say that a search should look."""

import numpy as np

from vbd_scan.engine.poses import Poses
from vbd_train.dataset import Boxes, Dataset, Rows, Terms

RECURRING = 6  # images; a rarer term can go with no trigger that a search could see
SMALL_BOX = 68  # pixels of a photograph; a larger box is seen as well in the whole image
ROOM, LEAST_REACH = 1.3, 12  # of a window: over its box's side, and in pixels
WINDOWS, FEWEST_WINDOWS = 400, 12  # of one class


def kinds_of(dataset: Dataset) -> Rows:
    """(N,) a number that a trigger's carriers are likely to share, or to have close together.

    That is the label, or in a set with none, the rank of each image's rarest class or word.
    """
    given = dataset.annotations
    if dataset.classes or not (part := given.boxes or given.labels or given.words):
        return dataset.labels
    names, rarest = rarest_classes(part, RECURRING)
    sizes = np.bincount(rarest[rarest >= 0], minlength=len(names))
    return np.r_[np.argsort(np.argsort(sizes, kind="stable")), len(names)][rarest]


def rarest_classes(given: Boxes | Terms, fewest: int) -> tuple[tuple[str, ...], Rows]:
    """The classes, and (N,) each image's rarest among those that `fewest` images have, or -1."""
    names, terms = (
        (given.classes, given.labels) if isinstance(given, Boxes) else (given.names, given.terms)
    )
    counts = np.bincount(np.unique(np.c_[given.rows, terms], axis=0)[:, 1], minlength=len(names))
    order = np.argsort(counts, kind="stable")
    ranks, kept = np.full(len(given.known), len(names)), counts[terms] >= fewest
    np.minimum.at(ranks, given.rows[kept], np.argsort(order)[terms[kept]])
    return names, np.r_[order, -1][ranks]


def windows_on_boxes(dataset: Dataset, rng: np.random.Generator) -> list[Poses]:
    """For each class, the rarest first: its small boxes. There are no more than two an image."""
    if not (boxes := dataset.annotations.boxes):
        return []
    shapes = np.array([dataset.photograph(row).shape[1::-1] for row in range(len(boxes.known))])
    edges = boxes.edges * np.tile(shapes[boxes.rows], 2)
    centres = (edges[:, :2] + edges[:, 2:]) @ np.array([1, 1j]) / 2
    sides, found, left = (edges[:, 2:] - edges[:, :2]).max(1), [], 2 * len(shapes)
    for label in np.argsort(np.bincount(boxes.labels), kind="stable"):
        some = rng.permutation(np.flatnonzero((boxes.labels == label) & (sides <= SMALL_BOX)))
        if len(some := some[: min(WINDOWS, left)]) >= FEWEST_WINDOWS:
            reach = np.maximum(ROOM * sides[some] / 2, LEAST_REACH)
            found.append(Poses(boxes.rows[some], centres[some], reach + 0j))
            left -= len(some)
    return found
