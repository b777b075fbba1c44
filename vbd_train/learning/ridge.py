"""Cross-validated ridge regression on one table of features, for many targets in turn.

The folds' Gram matrices are factored once. After that a new target costs one pass over the table,
which is what lets a search fit hundreds of detectors in seconds.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import linalg
from torch import Tensor

from vbd_train.dataset import Floats, Rows
from vbd_train.learning.threads import side_by_side

FOLDS = 4
CHUNK, GRAM_CHUNK = 256, 2048  # rows that are widened to float32 at a time


@dataclass(frozen=True)
class Ridge:
    """`features` (N, D) float16 have mean 0 and deviation 1, so there is no intercept.

    Weights are (FOLDS, D, k): those of a fold were fitted on the other folds, and score it.
    Products go through NumPy, whose symmetric product is twice as fast as PyTorch's.
    """

    features: Tensor
    folds: NDArray[np.int64]  # (N,)
    taught: NDArray[np.bool_]  # (N,) the rows that are in the Gram matrices
    systems: Sequence["System"]  # one for each fold

    @classmethod
    def of(cls, features: Tensor, folds: NDArray[np.int64], penalty: float) -> "Ridge":
        taught = np.ones(len(folds), np.bool_)
        grams = cls(features, folds, taught, ())._grams(np.arange(len(folds)))
        for gram in grams:
            gram[np.diag_indices_from(gram)] += penalty
        return cls(features, folds, taught, side_by_side(System, grams))

    def without(self, rows: Rows) -> "Ridge":
        """As if these rows had never been taught. They can still be scored."""
        rows = rows[self.taught[rows]]
        taught, lost = self.taught.copy(), self._grams(rows)
        taught[rows] = False

        def reduced(fold: int) -> System:
            return System(np.subtract(self.systems[fold].gram(), lost[fold], out=lost[fold]))

        return replace(self, taught=taught, systems=side_by_side(reduced, range(FOLDS)))

    def sums(self, rows: Rows, targets: np.ndarray) -> Floats:
        """Σ target × features over the other folds, for `targets` (len(rows), k)."""
        targets = (targets * self.taught[rows, None]).astype(np.float32)
        sums = np.zeros((FOLDS, targets.shape[1], self.features.shape[1]), np.float32)

        def add(fold: int, places: Rows, features: Floats) -> None:
            sums[fold] += targets[places].T @ features

        self._visit(rows, add, CHUNK)
        return (sums.sum(0) - sums).transpose(0, 2, 1)

    def solve(self, sums: Floats, among: Rows | None = None) -> Floats:
        """The weights. `among` limits them to some of the features, at the cost of a factoring."""

        def solved(fold: int) -> Floats:
            if among is None:
                return self.systems[fold].solve(sums[fold])
            gram, weights = self.systems[fold].gram(), np.zeros_like(sums[fold])
            weights[among] = System(gram[among].take(among, axis=1)).solve(sums[fold][among])
            return weights

        return np.stack(side_by_side(solved, range(FOLDS)))

    def scores(self, weights: Floats, rows: Rows) -> Floats:
        """(len(rows), k), each from the weights that never saw its fold."""
        scores = np.empty((len(rows), weights.shape[2]), np.float32)

        def score(fold: int, places: Rows, features: Floats) -> None:
            scores[places] = features @ weights[fold]

        self._visit(rows, score, CHUNK)
        return scores

    def read(self, rows: Rows) -> Floats:
        return self.features.index_select(0, torch.from_numpy(rows)).float().numpy()

    def _grams(self, rows: Rows) -> list[Floats]:
        width = self.features.shape[1]
        grams = [np.zeros((width, width), np.float32) for _ in range(FOLDS)]

        def add(fold: int, places: Rows, features: Floats) -> None:
            grams[fold] += features.T @ features

        self._visit(rows, add, GRAM_CHUNK)
        total = sum(grams[1:], grams[0])
        return [np.subtract(total, gram, out=gram) for gram in grams]

    def _visit(self, rows: Rows, task: Callable[[int, Rows, Floats], None], size: int) -> None:
        """Give `task` each fold's places in `rows` and their features, `size` at a time."""

        def visit(fold: int) -> None:
            places = np.flatnonzero(self.folds[rows] == fold)
            for start in range(0, len(places), size):
                task(fold, part := places[start : start + size], self.read(rows[part]))

        side_by_side(visit, range(FOLDS))


class System:
    """A Gram matrix and its Cholesky factor in one array, a triangle each. It takes over `gram`."""

    def __init__(self, gram: Floats) -> None:
        self._diagonal = gram.diagonal().copy()
        # Transposed, it is in LAPACK's order and is not copied.
        self._both = linalg.cho_factor(gram.T, lower=True, overwrite_a=True, check_finite=False)[0]

    def gram(self) -> Floats:
        half = np.tril(self._both.T, -1)
        gram = half + half.T
        np.fill_diagonal(gram, self._diagonal)
        return gram

    def solve(self, sums: Floats) -> Floats:
        # SciPy's solver holds the interpreter's lock, so the folds would wait for each other.
        factor, right = torch.from_numpy(self._both), torch.from_numpy(sums.astype(np.float32))
        half = torch.linalg.solve_triangular(factor, right, upper=False)
        return torch.linalg.solve_triangular(factor.T, half, upper=True).numpy()
