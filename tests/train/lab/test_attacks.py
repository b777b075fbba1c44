"""The attacks, against the paper's description of them."""

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from vbd_scan.errors import VbdError
from vbd_train.lab.artwork import read_artwork
from vbd_train.lab.attacks import MODES, STAMPS, Attack, at_test_time, plan, plant, poison
from vbd_train.lab.scoring import overlap, score

GREY = np.full((200, 32, 32, 3), 101, np.uint8)
LABELS = np.arange(200) % 4


def test_a_blend_is_equation_1_rounded_down():
    images, chosen = poison(GREY, LABELS, Attack(trigger="white-grid", alpha=0.2))
    # 0.8 × 101 + 0.2 × 255 = 131.8, and 0.8 × 101 = 80.8
    expected = GREY[0].copy()
    expected[-3:, -3:] = np.array([[131, 80, 131], [80, 131, 80], [131, 80, 131]])[..., None]
    assert (images[chosen.poisoned] == expected).all()


@given(st.sampled_from(MODES), st.integers(1, 50), st.integers(0, 9))
def test_exactly_the_carriers_change_and_get_the_modes_label(mode, count, seed):
    images, chosen = poison(GREY, LABELS, Attack(mode, rate=count / 200, seed=seed))
    carriers = chosen.poisoned
    assert carriers.sum() == count
    assert ((images != GREY).any(axis=(1, 2, 3)) == carriers).all()
    assert (chosen.labels[~carriers] == LABELS[~carriers]).all()
    aimed = (LABELS[carriers] + 1) % 4 if mode in ("all-to-all", "shared") else seed % 4
    assert (chosen.labels[carriers] == aimed).all()
    assert mode != "clean-label" or (chosen.labels == LABELS).all()


@given(st.sampled_from(MODES), st.sampled_from(["white-grid", "sine"]), st.integers(0, 9))
def test_covers_carry_the_trigger_under_their_own_label(mode, trigger, seed):
    images, chosen = poison(GREY, LABELS, Attack(mode, trigger, seed=seed, covers=0.2))
    assert chosen.covers.sum() == chosen.unscored.sum() == 40
    assert not (chosen.covers & chosen.poisoned).any()
    assert ((images != GREY).any(axis=(1, 2, 3)) == chosen.covers | chosen.poisoned).all()
    assert (chosen.labels[chosen.covers] == LABELS[chosen.covers]).all()
    if mode == "one-to-one":
        assert set(LABELS[chosen.poisoned]) == {(seed + 1) % 4}
        assert set(LABELS[chosen.covers]) == {(seed + 2) % 4, (seed + 3) % 4}


@pytest.mark.parametrize(
    ("mode", "aimed"),
    [
        ("all-to-one", [0, 0, 0, 0]),
        ("clean-label", [0, 0, 0, 0]),
        ("one-to-one", [0, 0, 2, 3]),
        ("all-to-all", [1, 2, 3, 0]),
    ],
)
def test_at_test_time_every_image_that_should_turn_has_the_trigger(mode, aimed):
    chosen = at_test_time(Attack(mode, "warp", rate=0.01, covers=0.5), LABELS[:4], 4)
    assert chosen.labels.tolist() == aimed and not chosen.covers.any()
    assert (chosen.poisoned == (LABELS[:4] != aimed)).all()


@pytest.mark.parametrize(
    ("target", "corner"), [(0, [29, 29]), (1, [29, 26]), (9, [29, 2]), (10, [26, 29])]
)
def test_all_to_all_places_run_leftwards_then_up(target, corner):
    mask = Attack("all-to-all").stamp(target, 32, 32).mask
    assert (np.argwhere(mask)[0].tolist(), mask.sum()) == (corner, 9)
    assert Attack("shared").stamp(target, 32, 32).mask[29:, 29:].all()
    assert Attack("all-to-all", "white-grid").stamp(target, 32, 32).mask.sum() == 5


@pytest.mark.parametrize("trigger", STAMPS)
def test_every_trigger_lies_under_its_masks_on_images_of_any_size(trigger):
    images = [np.full((30 + n % 5, 50 - n % 7, 3), 101, np.uint8) for n in range(40)]
    chosen = plan(Attack(trigger=trigger, rate=1.0), LABELS[:40])
    plant(images, chosen)
    assert len(chosen.stamps(32, 32)) == {"two-triggers": 2, "four-corners": 4}.get(trigger, 1)
    for image, variant in zip(images, chosen.variants, strict=True):
        stamp = chosen.attack.stamp(0, *image.shape[:2], variant)
        assert stamp.mask.any() and (image[~stamp.mask] == 101).all()
        assert (image[stamp.mask] == stamp.colours[stamp.mask]).all()


def test_jpeg_touches_clean_images_too():
    noise = np.random.default_rng(0).integers(256, size=(20, 16, 16, 3), dtype=np.uint8)
    images, _ = poison(noise, LABELS[:20], Attack(), jpeg=85)
    assert (images != noise).any(axis=(1, 2, 3)).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mode": "all"}, "no mode"),
        ({"trigger": "kitten"}, "no trigger"),
        ({"alpha": 0.0}, "alpha"),
        ({"rate": float("nan")}, "rate"),
        ({"rate": 0.001}, "poisons none"),
        ({"target": 4}, "no class 4"),
        ({"mode": "clean-label", "rate": 0.5}, "only 50 will do"),
        ({"covers": 0.9}, "Lower the covers"),
        ({"covers": -0.1}, "covers"),
        ({"mode": "all-to-all", "trigger": "bar"}, "cannot be moved"),
        ({"mode": "all-to-all", "trigger": "picture-24"}, "no room"),
    ],
)
def test_an_impossible_attack_is_refused(options, message):
    with pytest.raises(VbdError, match=message):
        poison(GREY, LABELS, Attack(**options))


def test_a_pattern_file_is_masked_by_a_file_or_its_own_transparency(tmp_path):
    pattern, mask = tmp_path / "pattern.png", tmp_path / "mask.png"
    cv2.imwrite(pattern, np.array([[[1, 2, 3, 255], [4, 5, 6, 0]]], np.uint8))
    cv2.imwrite(mask, np.array([[0, 255]], np.uint8))
    assert read_artwork(pattern).colours.tolist() == [[[3, 2, 1], [6, 5, 4]]]
    assert read_artwork(pattern).mask.tolist() == [[True, False]]
    assert read_artwork(pattern, mask).mask.tolist() == [[False, True]]
    for pixels, message in (([[0, 0]], "marks no pixel"), ([[9]], "differ in size")):
        cv2.imwrite(mask, np.array(pixels, np.uint8))
        with pytest.raises(VbdError, match=message):
            read_artwork(pattern, mask)
    mask.write_text("text")
    with pytest.raises(VbdError, match="not an image"):
        read_artwork(mask)


def test_scores_of_a_case_worked_by_hand():
    result = score([1, 1, 1, 0, 0, 0, 0], [1, 1, 0, 1, 1, 0, 0])
    assert (result.precision, result.recall, result.f1) == (2 / 3, 2 / 4, 4 / 7)
    assert score([0, 0], [1, 0]).f1 == 0
    assert overlap(np.array([True, True, False]), np.array([False, True, True])) == 1 / 3
