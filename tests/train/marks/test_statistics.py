import numpy as np
import pytest

from vbd_train.learning.mixture import clean_split, fit_link
from vbd_train.learning.sharing import is_isolated
from vbd_train.marks.detect.calibrate import thresholds
from vbd_train.marks.detect.mark import Mark


def simulated(seed, covers=0, shift=6.0):
    """Ten classes. 300 images are marked and moved to class 0, and `covers` are only marked."""
    rng = np.random.default_rng(seed)
    shown = rng.integers(10, size=10_000)
    evidence = 2.0 * (np.eye(10)[shown] * 2 + rng.standard_normal((len(shown), 10)))
    likeness = np.exp(evidence) / np.exp(evidence).sum(1, keepdims=True)
    marked = np.flatnonzero(shown != 0)[: 300 + covers]
    labels, scores = shown.copy(), rng.standard_normal(len(shown))
    labels[marked[:300]] = 0
    scores[marked] += shift
    return scores, (labels == 0) / likeness[:, 0].clip(0.01), marked


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("covers", [0, 300])
def test_the_link_finds_the_marked_images_and_the_share_that_was_relabelled(seed, covers):
    scores, ratios, marked = simulated(seed, covers)
    link = fit_link(scores, ratios, np.ones(len(scores)))
    assert len(np.setxor1d(np.flatnonzero(link.marked(scores) > 0), marked)) < 0.1 * len(marked)
    assert link.ceiling == pytest.approx(300 / len(marked), abs=0.08) and link.evidence > 300


@pytest.mark.parametrize("seed", range(5))
def test_a_score_that_knows_nothing_gains_no_evidence_from_wrong_labels(seed):
    scores, ratios, _ = simulated(seed, shift=0)
    assert fit_link(scores, ratios, np.ones(len(scores))).evidence < 12


@pytest.mark.parametrize("seed", range(20))
def test_a_heavy_tail_is_no_isolated_group_but_a_planted_one_is(seed):
    rng = np.random.default_rng(seed)
    tail = rng.standard_t(2.5, 5000)
    assert not is_isolated(tail, float(np.median(np.sort(tail)[-20:])))
    planted = np.concatenate([rng.standard_normal(5000), rng.normal(30, 2, 20)])
    assert is_isolated(planted, 30.0)


def test_with_carriers_in_all_classes_a_tail_that_was_cut_off_is_not_believed():
    rng = np.random.default_rng(0)
    logits = rng.standard_normal(40_000) + 4 * (np.arange(40_000) < 4000)
    mark = Mark(None, None, None, np.arange(len(logits)), logits, 1.0 * (logits > 2), None, 0, 2, 2)
    level = thresholds(mark, np.ones(len(logits), bool), 1, rng)[1].logit
    assert (rng.standard_normal(200_000) >= level).mean() <= 0.001


@pytest.mark.parametrize(("gap", "covers"), [(3.0, 0), (20.0, 0), (20.0, 200)])
def test_the_threshold_for_any_image_keeps_false_alarms_rare_and_sees_past_covers(gap, covers):
    rng = np.random.default_rng(0)
    rows = np.arange(40_000)
    logits = rng.standard_normal(len(rows)) + gap * (rows < 500 + covers)
    mark = Mark(None, 0, None, rows, logits, 1.0 * (rows < 500), None, 0, gap / 2, gap / 2)
    level = thresholds(mark, rows < 4000, 1, rng)[1].logit
    assert (rng.standard_normal(200_000) >= level).mean() <= 0.001
    assert gap < 10 or (logits[:500] >= level).all()


def test_a_valley_parts_carriers_from_honest_images_that_were_wrongly_believed():
    rng = np.random.default_rng(0)
    scores = np.r_[rng.normal(0, 0.05, 900), np.linspace(0.1, 0.3, 50), np.linspace(0.35, 0.7, 12)]
    scores = np.r_[scores, rng.normal(0.9, 0.08, 200)]
    split = clean_split(scores, scores > 0.1)
    assert (split.marked(scores[-200:]) > 0).all() and (split.marked(scores[:950]) < 0).all()
    even = np.linspace(0, 1, 500)
    assert clean_split(even, even > 0.7) is None


@pytest.mark.parametrize(("others", "depth"), [(40, 8.0), (400, 8.0), (40, 14.0)])
def test_a_shallow_match_or_one_of_most_of_a_class_is_content(others, depth):
    rng = np.random.default_rng(0)
    depths = np.concatenate([rng.standard_normal(others), rng.normal(depth, 1, 100)])
    assert not is_isolated(depths, depth)
