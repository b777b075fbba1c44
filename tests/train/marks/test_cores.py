"""A mark that makes no image look foreign is still found at the core of its class."""

from functools import partial

import numpy as np
import pytest
import torch

from vbd_scan.imaging.views import View
from vbd_train.lab.demo_set import demo_set
from vbd_train.learning.ridge import FOLDS, Ridge
from vbd_train.marks.em import cores, first_guess, member_scores, refined
from vbd_train.marks.features.texture import Part, TextureFeatures

COUNT, MEMBERS, CARRIERS = 3000, 600, 200


def cores_found(mark, seed):
    """The class has a look of its own, and its first members have a `mark` as well."""
    features = np.random.default_rng(seed).standard_normal((COUNT, 40), np.float32)
    features[:MEMBERS, 0] += 3
    features[:CARRIERS, 1] += mark
    table = Ridge.of(torch.from_numpy(features - features.mean(0)), np.arange(COUNT) % FOLDS, 40)
    guess = first_guess(0, np.arange(MEMBERS), np.zeros(COUNT), COUNT, apart=False)
    (whole,) = refined([guess], table, np.arange(COUNT))
    assert len(whole.hits) > 2 * CARRIERS
    return cores([whole], partial(member_scores, table))


@pytest.mark.parametrize("seed", range(3))
def test_a_stark_mark_is_parted_from_the_rest_of_its_class(seed):
    (core,) = cores_found(12, seed)
    assert np.array_equal(np.flatnonzero(core.belief), np.arange(CARRIERS))


@pytest.mark.parametrize("seed", range(3))
def test_a_class_with_only_its_own_look_has_no_core(seed):
    assert cores_found(0, seed) == []


@pytest.mark.parametrize(("axis", "shift"), [(1, 9), (2, 9), (2, 22)])
def test_a_seam_shows_wherever_it_lies(axis, shift):
    images = torch.from_numpy(demo_set(30, seed=0)[0])
    features = TextureFeatures(View(32, 32), images, 1)
    steepest = np.split(features.columns[Part.SEAMS], 2)[axis - 1][-1]
    plain, rolled = (features.raw(x)[:, steepest] for x in (images, images.roll(shift, axis)))
    assert rolled.median() > plain.quantile(0.9)
