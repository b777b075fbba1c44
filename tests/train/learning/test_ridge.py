import numpy as np
import pytest
import torch

from vbd_train.learning.ridge import FOLDS, Ridge


@pytest.mark.parametrize("seed", range(4))
def test_scores_are_those_of_a_fit_that_saw_neither_the_fold_nor_the_hidden_rows(seed):
    rng = np.random.default_rng(seed)
    table = torch.from_numpy(rng.standard_normal((700, 30))).half()
    features, targets = table.double().numpy(), rng.standard_normal((700, 2))
    folds, hidden, rows = rng.integers(FOLDS, size=700), rng.permutation(700)[:90], np.arange(700)
    ridge = Ridge.of(table, folds, 5.0).without(hidden[:60]).without(hidden[30:])
    scores = ridge.scores(ridge.solve(ridge.sums(rows, targets)), rows)
    few = ridge.solve(ridge.sums(rows, targets), np.arange(4, 9))
    for fold in range(FOLDS):
        taught = (folds != fold) & ~np.isin(rows, hidden)
        x = features[taught]
        weights = np.linalg.solve(x.T @ x + 5 * np.eye(30), x.T @ targets[taught])
        assert np.allclose(scores[folds == fold], features[folds == fold] @ weights, atol=1e-4)
        x = x[:, 4:9]
        weights = np.linalg.solve(x.T @ x + 5 * np.eye(5), x.T @ targets[taught])
        assert np.allclose(few[fold], np.pad(weights, ((4, 21), (0, 0))), atol=1e-5)
