import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm

from vbd_train.content.odds import source_shares
from vbd_train.learning.thresholds import any_level, common_level
from vbd_train.overlays.calibrate import thresholds
from vbd_train.overlays.likelihood import poisoned_share, surplus


def overlay_level(logits):
    return common_level(logits, thresholds.FALSE_ALARMS)


@settings(max_examples=15)
@given(st.floats(0.02, 0.6), st.integers(0, 1000))
def test_the_share_of_carriers_is_recovered_from_likelihood_ratios(share, seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(3 * (np.arange(5000) < share * 5000))
    assert poisoned_share(norm.logpdf(x, 3) - norm.logpdf(x)) == pytest.approx(share, abs=0.02)


def test_surplus_is_the_g_test_on_one_side():
    # 2×2 table [[30, 70], [10, 90]], worked by hand: G = 12.97
    assert surplus(30, 100, 10, 100) == pytest.approx(12.97 / 2, abs=0.01)
    assert surplus(10, 100, 30, 100) == 0


@pytest.mark.parametrize("images", [500, 5000, 50_000])
def test_the_common_level_keeps_false_alarms_under_the_promise(images):
    rng = np.random.default_rng(0)
    rates = [norm.sf(overlay_level(rng.normal(size=images))) for _ in range(30)]
    assert 0.00005 < np.mean(rates) < 0.001


def test_a_rare_trigger_gets_a_stricter_level_than_a_common_one():
    rng = np.random.default_rng(0)
    clean, blended = rng.normal(0, 1, 100_000), rng.normal(7, 1, 2000)
    rare, common = (any_level(3, clean, blended, 100_000, n) for n in (20, 20_000))
    assert 3 <= common < rare < 5.5


def test_stray_carriers_do_not_lift_the_threshold_but_lookalikes_do():
    rng = np.random.default_rng(0)
    clean, blended = rng.normal(-9, 1, 2000), rng.normal(9, 1, 2000)
    logits = np.append(clean, [8.0, 9.0, 11.0])
    assert overlay_level(thresholds.without_strays(logits, blended, lambda: clean)) < 0
    # If mirrored images score as high, those three are what photographs can look like.
    assert overlay_level(thresholds.without_strays(logits, blended, lambda: logits)) > 0


def test_a_plain_trigger_is_not_held_to_a_faint_ones_level():
    rng = np.random.default_rng(0)
    plain, faint = rng.normal(-9, 1, 3000), rng.normal(0, 2.5, 3000)
    common = overlay_level(np.maximum(plain, faint))
    assert thresholds.lowest_level(common, plain, 2) < 0 < 7 < common
    assert thresholds.lowest_level(common, faint, 2) == common


def test_a_class_that_is_all_poison_does_not_condemn_its_future_clean_images():
    assert thresholds.own_level(np.full(1000, 12.0)) >= -1


def test_the_source_class_of_carriers_is_found_through_a_noisy_classifier():
    logits = np.random.default_rng(0).normal(size=(500, 10))
    logits[:, 4] += 1.5
    assert source_shares(1.5 * logits)[4] > 0.9
