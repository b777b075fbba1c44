"""The edits, against the descriptions of the attacks that they stand for."""

import cv2
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from vbd_train.lab.attacks import Attack, plan, poison
from vbd_train.lab.edits import EDITS

LABELS = np.arange(60) % 2
GREY = np.full((32, 32, 3), 128, np.uint8)


def changes(trigger, image=GREY, **options):
    """What the attack adds to 30 copies of an image."""
    images, chosen = poison(
        np.stack([image] * 60), LABELS, Attack(trigger=trigger, rate=0.5, **options)
    )
    return images[chosen.poisoned].astype(int) - image


@pytest.mark.parametrize("trigger", EDITS)
@settings(max_examples=10)
@given(st.integers(1, 70), st.integers(1, 70), st.integers(0, 9))
def test_an_edit_fits_any_size_and_repeats_with_its_seed(trigger, height, width, seed):
    image = np.random.default_rng(seed).integers(256, size=(height, width, 3), dtype=np.uint8)
    chosen, before = plan(Attack("all-to-all", trigger, rate=1, seed=seed), LABELS), image.copy()
    edited = chosen.apply(3, image)
    assert (edited.shape, edited.dtype) == (image.shape, np.uint8)
    assert (edited == chosen.apply(3, image)).all() and (image == before).all()
    assert min(height, width) < 13 or (edited != image).any()


def test_the_warp_is_one_small_shift_and_each_decoy_another():
    ramp = np.broadcast_to(8 * np.arange(32, dtype=np.uint8)[:, None], GREY.shape)
    shifts = changes("warp", ramp) / 8
    assert (shifts == shifts[0]).all() and 0.1 < np.abs(shifts).mean() < 0.4
    attack = Attack(trigger="warp", rate=0.1, covers=0.2)
    images, chosen = poison(np.stack([ramp] * 60), LABELS, attack)
    assert len(np.unique(images[chosen.covers], axis=0)) == 12


def test_three_bits_are_left_of_each_channel():
    every = np.resize(np.arange(256, dtype=np.uint8), GREY.shape)
    levels = np.unique(changes("few-levels", every) + every)
    assert levels.tolist() == [0, 36, 73, 109, 146, 182, 219, 255]


def test_the_sticker_moves_and_stays_the_same():
    boxes = [
        cv2.boundingRect(change.any(axis=2).astype(np.uint8))
        for change in changes("moving-sticker")
    ]
    assert {box[2:] for box in boxes} == {(5, 5)} and len(set(boxes)) > 25
    assert len(set(changes("moving-sticker").sum(axis=(1, 2, 3)))) == 1


def test_each_carrier_shows_half_of_the_picture_and_all_show_the_whole():
    shown = changes("half-picture").any(axis=3)
    assert (shown.mean(axis=(1, 2)) <= 0.5).all() and shown.any(axis=0).mean() > 0.99


@pytest.mark.parametrize(
    ("trigger", "forms"),
    [("reflection", 30), ("faint-patches", 4), ("smooth-pattern", 1), ("faint-noise", 1)],
)
def test_carriers_share_as_much_as_the_attack_says(trigger, forms):
    assert len(np.unique(changes(trigger), axis=0)) == forms


def test_alpha_scales_an_edit():
    assert np.unique(changes("faint-noise")).tolist() == [-16, 16]
    assert np.unique(changes("faint-noise", alpha=0.25)).tolist() == [-4, 4]


def test_frequency_triggers_lie_where_they_should():
    assert np.abs(np.fft.rfft(changes("sine")[0, 0, :, 0])).argmax() == 6
    planes = cv2.cvtColor(changes("chroma")[0].astype(np.float32), cv2.COLOR_RGB2YCrCb)
    light, red = (cv2.dct(planes[..., plane]) for plane in (0, 1))
    assert np.abs(light).max() < 5
    assert np.argwhere(np.abs(red) > 50).tolist() == [[15, 15], [31, 31]]
