"""Telling a class's second kind of image from relabelled ones."""

import numpy as np
import pytest
import torch

from vbd_train.content.clusters import CLUSTERED, neighbour_purity


def features_of(kinds):
    rng = np.random.default_rng(0)
    values = 2 * rng.normal(size=(5, 32))[kinds] + rng.normal(size=(len(kinds), 32))
    return torch.from_numpy(values - values.mean(0))


@pytest.mark.parametrize(
    ("sources", "clustered"),
    [([4] * 60, True), ([1, 2, 3] * 20, False), ([1] * 150, False)],
    ids=["a second kind", "taken from all classes", "half of one class"],
)
def test_only_a_kind_of_their_own_makes_a_cluster(sources, clustered):
    labels = np.r_[np.zeros(len(sources), int), np.repeat(range(4), 150)]
    features = features_of(np.r_[sources, labels[len(sources) :]])
    purity = neighbour_purity(features, labels, np.arange(len(sources)))
    assert (purity >= CLUSTERED) == clustered
    assert purity == pytest.approx(float(clustered), abs=0.2)
