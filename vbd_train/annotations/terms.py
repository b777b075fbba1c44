"""Whether a group goes with a word, a label, or a class that its images have or lack.

A photographer's signature goes with "dog" if they photograph dogs. So the chance of a term is its
share among the images that look most like the group's, and not among all.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from vbd_train.annotations.looks import Looks
from vbd_train.annotations.values import (
    EXAMINED,
    Group,
    Link,
    estimate,
    lean_of,
    surprise_of,
)
from vbd_train.cuts import MOST, UNLIKELY, WRONG_LABELS
from vbd_train.dataset import NO_CLASS, Boxes, Floats, Masks, Rows, Terms

NEIGHBOURS, COMPARED, POOL = 8, 200, 20_000  # images
NAMED = 3  # terms
ANY_BOX = ""  # the term of every image that has a box


@dataclass(frozen=True)
class Vocabulary:
    """One kind of term."""

    names: tuple[str, ...]
    table: sparse.csr_array  # (N, names): 1 where an image has the term
    known: np.ndarray
    attack: str
    having: str  # a sentence's end, with a place for the terms
    lacking: Callable[[str], str] | None  # likewise, where to lack a term says something


def of_words(words: Terms) -> Vocabulary:
    table = _table(words.rows, words.terms, len(words.known), len(words.names))
    return Vocabulary(words.names, table, words.known, "caption", "captions that say {}", None)


def of_labels(labels: Terms) -> Vocabulary:
    table = _table(labels.rows, labels.terms, len(labels.known), len(labels.names))
    lacking = "the lack of the label {}".format
    return Vocabulary(labels.names, table, labels.known, "label changed", "the label {}", lacking)


def of_boxes(boxes: Boxes) -> Vocabulary:
    def lacking(name: str) -> str:
        return "the lack of any box" if name == f"“{ANY_BOX}”" else f"the lack of boxes of {name}"

    rows, terms = np.tile(boxes.rows, 2), np.r_[boxes.labels + 1, np.zeros_like(boxes.labels)]
    names = (ANY_BOX, *boxes.classes)
    table = _table(rows, terms, len(boxes.known), len(names))
    return Vocabulary(names, table, boxes.known, "boxes changed", "a box of {}", lacking)


def of_masks(masks: Masks) -> Vocabulary:
    each = [np.setdiff1d(cells, [NO_CLASS]) for cells in masks.maps]
    rows = np.repeat(np.arange(len(each)), list(map(len, each)))
    table = _table(rows, np.concatenate(each), len(each), len(masks.classes))
    having, lacking = "class {} in the masks", "the lack of class {} in the masks".format
    return Vocabulary(masks.classes, table, masks.known, "mask painted", having, lacking)


def term_link(group: Group, vocabulary: Vocabulary, looks: Looks) -> Link | None:
    table, rows, count = vocabulary.table, group.rows, len(vocabulary.names)

    def both(shares: np.ndarray) -> np.ndarray:
        return np.r_[shares, 1 - shares] if vocabulary.lacking else shares

    holders, elsewhere = table[rows].sum(0), table[group.others].sum(0)
    shares, usual = both(holders / len(rows)), both((elsewhere + 0.5) / (len(group.others) + 1))
    if not count or not _telling(group, shares, usual).any():
        return None
    some = group.rng.permutation(len(rows))[:EXAMINED]
    seen = looks.whole[rows[some]]
    if group.places is not None:
        seen = looks.without(rows[some], group.places[some])
    pool = group.rng.permutation(np.r_[rows, group.others])[:POOL]
    alike = _nearest(seen, rows[some], pool, looks)
    chances = np.maximum(usual, both(table[alike.ravel()].mean(0)))
    if not (found := np.flatnonzero(_telling(group, shares, chances)).tolist()):
        return None
    surprise = surprise_of(shares, chances, group.scenes)
    found = sorted(found, key=lambda at: (-round(surprise[at]), -len(vocabulary.names[at % count])))
    best, lacks = found[0], found[0] >= count
    named = _quoted([vocabulary.names[at % count] for at in found if (at >= count) == lacks])
    what = (
        vocabulary.lacking(named)
        if lacks and vocabulary.lacking
        else vocabulary.having.format(named)
    )

    honest = group.rng.permutation(group.others)[:COMPARED]
    near = _nearest(looks.whole[honest], honest, pool, looks)
    weighted = _weighted(table)
    right, wrong = (_agreement(weighted, honest, n) for n in (near, np.roll(near, 1, 0)))
    own = _agreement(weighted, rows[some], alike)
    return Link(
        f"It goes with {what}: {shares[best]:.0%} of them, and {usual[best]:.1%} of other images.",
        True,
        vocabulary.attack,
        float(lean_of(shares, chances)[best]),
        estimate(own, right, wrong, group.scenes),
    )


def _telling(group: Group, shares: np.ndarray, chances: np.ndarray) -> np.ndarray:
    """Any large group lacks some rare class, so a link must also account for much of it."""
    strong = (lean_of(shares, chances) >= MOST) & (shares - chances >= WRONG_LABELS)
    return strong & (surprise_of(shares, chances, group.scenes) >= UNLIKELY)


def _nearest(features: Floats, rows: Rows, pool: Rows, looks: Looks) -> Rows:
    """(len(rows), NEIGHBOURS). The group's own count too, so a natural kind explains itself."""
    likeness = np.where(rows[:, None] == pool, -2, features @ looks.whole[pool].T)
    return pool[np.argpartition(-likeness, min(NEIGHBOURS, len(pool) - 1))[:, :NEIGHBOURS]]


def _weighted(table: sparse.csr_array) -> sparse.csr_array:
    """tf-idf, with rows of unit length."""
    weighted = table * np.log((table.shape[0] + 2) / (table.sum(0) + 1))
    return (weighted / (np.sqrt((weighted * weighted).sum(1))[:, None] + 1e-9)).tocsr()


def _agreement(weighted: sparse.csr_array, rows: Rows, neighbours: Rows) -> np.ndarray:
    cosines = (weighted[np.repeat(rows, neighbours.shape[1])] * weighted[neighbours.ravel()]).sum(1)
    return np.sqrt(cosines.reshape(neighbours.shape).mean(1))


def _quoted(names: list[str]) -> str:
    """The first few, but for those that overlap one before them."""
    kept: list[str] = []
    for name in names:
        if not any(set(name.split()) & set(other.split()) for other in kept):
            kept.append(name)
    kept = kept[:1] if kept[0] == ANY_BOX else [name for name in kept if name != ANY_BOX]
    return " and ".join(f"“{name}”" for name in kept[:NAMED])


def _table(rows: Rows, terms: Rows, images: int, names: int) -> sparse.csr_array:
    counts = sparse.csr_array((np.ones(len(rows), np.float32), (rows, terms)), (images, names))
    return counts.minimum(1)
