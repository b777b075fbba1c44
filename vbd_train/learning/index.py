"""An inverted-file index, so that each vector is compared only with those of its cell.

Centres are drawn at random, and large cells are split again, so the cost grows as N log N.

It is a few matrix products, so it needs no faiss, and no second OpenMP runtime beside PyTorch's.
"""

from collections.abc import Callable

import numpy as np
from torch import Tensor

from vbd_train.dataset import Rows
from vbd_train.learning.threads import side_by_side

MOST_CENTRES, AT_ONCE = 512, 1024


def cells_of(
    vectors: Callable[[Rows], Tensor], rows: Rows, size: int, largest: int, rng: np.random.Generator
) -> list[Rows]:
    """`rows` in cells of about `size`, each in their order. `vectors` are of unit length."""
    wanted = len(rows) // size + 1
    centres = vectors(rng.choice(rows, min(wanted, MOST_CENTRES), replace=False))
    cell_of = np.concatenate(
        side_by_side(
            lambda part: (vectors(part) @ centres.T).numpy().argmax(1),
            np.array_split(rows, len(rows) // AT_ONCE + 1),
        )
    )
    order, cells = np.argsort(cell_of, kind="stable"), list[Rows]()
    for cell in np.split(rows[order], np.flatnonzero(np.diff(cell_of[order])) + 1):
        if wanted > MOST_CENTRES and 2 * size < len(cell) <= len(rows) / 2:
            cells += cells_of(vectors, cell, size, largest, rng)
        else:
            cells += np.array_split(cell, -(-len(cell) // largest))
    return cells


def best_unlike(
    vectors: Tensor, scores: Tensor, count: int, same: float, least: float
) -> list[int]:
    """Up to `count` that score over `least`, the best first, with no cosine over `same`."""
    left, chosen = scores.numpy().copy(), list[int]()
    while len(chosen) < count and (left > least).any():
        chosen.append(first := int(left.argmax()))
        left[(vectors @ vectors[first]).numpy() > same] = left[first] = least
    return chosen
