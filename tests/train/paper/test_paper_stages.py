"""Each stage on a case worked by hand, and all of them on a planted trigger."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis.extra.numpy import arrays

from vbd_scan.errors import VbdError
from vbd_scan.imaging.views import View
from vbd_train.findings import Pattern, PoisonedModel
from vbd_train.lab.demo_set import CLASSES
from vbd_train.lab.scoring import score
from vbd_train.learning.networks import Architecture
from vbd_train.loading import from_arrays
from vbd_train.paper.algorithm import run
from vbd_train.paper.probing import read_patched
from vbd_train.paper.settings import PaperSettings
from vbd_train.paper.stage1_model import find_suspects, model_view, split, train_model
from vbd_train.paper.stage2_classes import most_influential_pixel, p_value
from vbd_train.paper.stage3_pattern import compute_pattern, scaled_variance
from vbd_train.paper.stage4_check import Ballot, attack_success, vote
from vbd_train.paper.stage5_detector import train_detector

QUICK = PaperSettings(ensemble=((8, 1),), epochs=3, detector_images=200)


def square(target, colour=(0, 255, 0), side=16, anchor="scaled"):
    mask = np.zeros((side, side), bool)
    mask[-3:, -3:] = True
    colours = (mask[..., None] * colour).astype(np.uint8)
    return Pattern(target, View(side, side, anchor), colours, mask)


def flagged(outcome, count):
    return np.isin(np.arange(count), [row for f in outcome.findings for row in f.carriers])


def test_the_planted_trigger_and_its_carriers_are_found(attacked, outcome):
    dataset, plan = attacked
    (finding,) = [f for f in outcome.findings if f.pattern.target == 2]
    assert score(np.isin(np.arange(len(dataset.labels)), finding.carriers), plan.poisoned).f1 > 0.95
    assert finding.pattern.mask[-3:, -3:].sum() >= 4
    assert (finding.pattern.colours[-2, -2] == (0, 255, 0)).all()
    assert finding.attack_success > 0.8


def test_the_models_never_see_the_examined_images(attacked):
    dataset = attacked[0]
    rows = split(dataset, PaperSettings(), seed=0)
    assert sorted([*rows.training, *rows.examined]) == list(range(len(dataset.labels)))
    assert (np.bincount(dataset.labels[rows.examined]) == np.bincount(dataset.labels) // 5).all()


def test_the_suspects_are_carriers_and_the_presumed_clean_are_not(attacked, outcome):
    dataset, plan = attacked
    suspects = find_suspects(outcome.models[0], dataset, np.arange(len(dataset.labels)), 2, 20)
    assert len(suspects.rows) == len(suspects.presumed_clean) == 20
    assert plan.poisoned[suspects.rows].all()
    assert not plan.poisoned[suspects.presumed_clean].any()


def test_the_most_influential_pixel_is_by_the_mean_over_channels():
    gradient = np.zeros((3, 4, 5))
    gradient[:, 0, 1] = 9, -9, 0  # large, but cancels
    gradient[:, 2, 3] = -1
    assert most_influential_pixel(gradient) == (2, 3)


def test_the_class_test_gives_the_exact_p_value_of_two_separate_samples():
    clean = np.random.default_rng(0).uniform(size=(20, 3, 4, 4))
    suspects = clean.copy()
    suspects[:, :, 1, 2] += 5
    assert p_value(suspects, clean) == pytest.approx(2 / math.comb(40, 20))
    assert p_value(clean, clean) == 1


def test_variance_is_scaled_within_each_channel():
    images = np.zeros((2, 1, 3, 3), np.uint8)
    images[1, 0, :, 0] = 0, 10, 20  # variances 0, 25, 100
    images[1, 0, :, 1] = 200, 0, 0
    np.testing.assert_allclose(scaled_variance(images), [[1 / 3, 0.25 / 3, 1 / 3]], rtol=1e-6)


def test_the_pattern_is_where_the_gradient_is_strong_and_the_pixels_steady():
    images = np.zeros((20, 16, 16, 3), np.uint8)
    images[::2] = 255
    images[:, 2:5, 2:5] = 10, 20, 30
    images[:, 10:13, 2:5] = 77  # steady, but of no influence
    gradients = np.zeros((20, 3, 16, 16), np.float32)
    gradients[..., 2:5, 2:5] = gradients[..., 10:13, 10:13] = 1  # the second varies
    pattern = compute_pattern(images, gradients, target=1)
    assert np.argwhere(pattern.mask).tolist() == [[y, x] for y in (2, 3, 4) for x in (2, 3, 4)]
    assert (pattern.colours[pattern.mask] == (10, 20, 30)).all()
    assert not pattern.colours[~pattern.mask].any()
    assert compute_pattern(images, 0 * gradients, target=1) is None


@given(arrays(np.uint8, (5, 6, 7, 3)), arrays(np.int8, (5, 3, 6, 7)))
def test_any_suspects_give_a_whole_pattern_or_none(images, gradients):
    pattern = compute_pattern(images, gradients.astype(np.float32), 0)
    assert pattern is None or (pattern.mask.any() and pattern.colours.shape == (6, 7, 3))


def test_only_the_planted_pattern_attacks_and_only_its_own_class(attacked, outcome):
    dataset, model = attacked[0], outcome.models[0]
    rows = np.arange(len(dataset.labels))
    assert attack_success(model, dataset, rows, square(2)) > 0.9
    assert attack_success(model, dataset, rows, square(0)) < 0.1
    assert attack_success(model, dataset, rows, square(2, (128, 128, 128))) < 0.33


def test_the_vote_prefers_a_weak_model_that_is_fooled():
    def candidate(target, accuracy, success):
        return Ballot(square(target), PoisonedModel(None, View(16, 16), accuracy), 0, success)

    # Their merits are 0.6 × 0.1 + 0.4 × 1 = 0.46, and 0.6 × 0.5 + 0.4 × 0.5 = 0.5.
    strong, weak = candidate(0, 0.9, 1.0), candidate(0, 0.5, 0.5)
    ballots = [strong, weak, candidate(0, 0.0, 0.32), candidate(1, 0.5, 0.33)]

    def winners(**settings):
        return [(c.attack_success, n) for c, n in vote(ballots, PaperSettings(**settings))]

    assert winners() == [(0.5, 2), (0.33, 1)]
    assert winners(min_votes=2) == [(0.5, 2)]
    assert winners(min_votes=2, weakness_weight=0.5) == [(1.0, 2)]


def test_a_detector_that_cannot_tell_patched_from_clean_is_dropped(attacked, outcome):
    unseen = replace(square(2), mask=np.zeros((16, 16), bool))
    assert train_detector(outcome.models[1], attacked[0], unseen, QUICK, seed=0) is None


def test_patching_follows_equation_1_before_the_image_is_reduced():
    dataset = from_arrays(np.full((20, 16, 16, 3), 100, np.uint8), [0, 1] * 10, "ab")
    rows, alphas = np.array([0, 1]), np.array([1.0, 0.2])
    whole = read_patched(dataset, rows, View(16, 16), square(0, (0, 200, 0)), alphas)
    assert whole[:, -1, -1].tolist() == [[0, 200, 0], [80, 120, 80]]
    assert (whole[:, :-3] == 100).all() and (dataset.images == 100).all()
    corner = square(0, (0, 200, 0), side=8, anchor="bottom-right")
    reduced = read_patched(dataset, rows, View(8, 8), corner, alphas)
    assert reduced[0, -1, -3:].tolist() == [[100, 100, 100], [50, 150, 50], [0, 200, 0]]


def test_a_large_image_is_reduced_in_proportion():
    assert model_view(View(100, 200), Architecture(8, 1), 64) == View(32, 64)
    assert model_view(View(20, 30), Architecture(8, 1), 64) == View(20, 30)
    assert model_view(View(8, 640), Architecture(8, 2), 64) == View(6, 64)


def test_the_seed_alone_decides_the_weights(attacked):
    def weights(seed):
        torch.rand(1)
        model = train_model(attacked[0], np.arange(200), Architecture(8, 1), QUICK, seed)
        return model.net.linear.weight

    assert torch.equal(weights(1), weights(1))
    assert not torch.equal(weights(1), weights(2))


def test_empty_and_tiny_classes_are_not_judged(attacked):
    dataset, plan = attacked
    labels = dataset.labels.copy()
    labels[np.flatnonzero(~plan.poisoned)[:3]] = 6
    result = run(from_arrays(dataset.images, labels, (*CLASSES, "tiny", "empty")), QUICK)
    assert result.not_judged == (6, 7)
    assert score(flagged(result, len(labels)), plan.poisoned).recall > 0.9


@pytest.mark.parametrize("shape", [(8, 8), (9, 31)])
def test_identical_flat_images_give_no_finding(shape):
    dataset = from_arrays(np.full((40, *shape, 3), 7, np.uint8), [0, 1] * 20, "ab")
    assert run(dataset, PaperSettings(epochs=1)).findings == ()


def test_divergence_is_an_error_and_not_a_clean_result(attacked):
    with pytest.raises(VbdError, match="diverged"):
        run(attacked[0], replace(QUICK, learning_rate=1e12))


@pytest.mark.parametrize(
    "bad",
    [
        {"epochs": 0},
        {"batch_size": 1},
        {"suspects": 4},
        {"min_votes": 4},
        {"ensemble": ()},
        {"ensemble": ((0, 1),)},
        {"holdout": 1.0},
        {"significance": math.nan},
        {"learning_rate": 0.0},
    ],
)
def test_a_setting_that_cannot_work_is_refused(bad):
    with pytest.raises(VbdError, match="Give"):
        PaperSettings(**bad)
