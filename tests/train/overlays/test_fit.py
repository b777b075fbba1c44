import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from vbd_train.overlays.appearance import Appearance
from vbd_train.overlays.background.windows import anywhere, cut, cut_padded, flatten
from vbd_train.overlays.detect.blends import blends
from vbd_train.overlays.fit.extent import fit_extent
from vbd_train.overlays.fit.window import _Moments, _Predictor, fit_window
from vbd_train.overlays.overlay import trimmed

CROSS = np.array([[1, 0, 1], [0, 1, 0], [1, 0, 1]], bool)
CARRIERS, REST = np.arange(400), np.arange(400, 1800)


def fitted(images, seed_box, place=(23, 10), chances=None):
    seed = np.zeros((9, 9), bool)
    seed[seed_box] = True
    usual = anywhere(images[REST], 6000, 9, np.random.default_rng(0))
    chances = np.ones(len(CARRIERS)) if chances is None else chances
    return fit_window(cut(images, CARRIERS, *place, 9), chances, usual, seed)


@pytest.mark.parametrize("alpha", [0.2, 0.5, 1.0])
@pytest.mark.parametrize("mask", [np.ones((3, 3), bool), CROSS], ids=["solid", "holed"])
def test_a_window_gives_the_planted_mask_colours_and_alpha(photos, stamp, alpha, mask):
    images = photos[0].copy()
    colours = np.random.default_rng(3).choice([0, 255], (3, 3, 3))
    stamp(images, CARRIERS, 29, 13, colours, alpha, mask)
    overlay, origin = fitted(images, np.s_[6:8, 3:6])  # the seed misses a row and covers the holes
    assert origin == (6, 3)
    assert np.array_equal(overlay.mask, mask)
    found, found_alpha = overlay.as_blend()
    assert found_alpha == pytest.approx(alpha, abs=0.04)
    assert np.abs(found[mask] - colours[mask]).mean() < 20


@pytest.mark.parametrize("alpha", [0.3, 1.0])
def test_black_pixels_on_dark_images_are_part_of_the_mask(photos, stamp, alpha):
    images = photos[0] // 4
    stamp(images, CARRIERS, 29, 13, CROSS[..., None] * np.full(3, 255), alpha)
    overlay, origin = fitted(images, np.s_[6:9, 3:4])
    assert (origin, overlay.mask.shape, overlay.mask.all()) == ((6, 3), (3, 3), True)


def test_clean_images_among_the_carriers_do_not_bias_the_fit(photos, stamp):
    images = photos[0].copy()
    stamp(images, CARRIERS[:330], 26, 13, np.full((3, 3, 3), 255), 0.6)
    assert fitted(images, np.s_[3:6, 3:6])[0].alpha == pytest.approx(0.6, abs=0.04)


def test_an_added_trigger_keeps_its_offset(photos):
    images = (photos[0] * 0.9).astype(np.uint8)
    images[CARRIERS, 26:29, 13:16] += 20
    overlay, _ = fitted(images, np.s_[3:6, 3:6])
    assert overlay.alpha < 0.03
    assert 255 * overlay.shift.mean() == pytest.approx(20, abs=1.5)


def extent(images, labels, background_of, known):
    appearance = Appearance(images, labels, np.arange(len(labels)), np.random.default_rng(0))
    part = trimmed(known, np.zeros((32, 32, 3)), np.zeros((32, 32, 3)), 0.5)
    return fit_extent(
        background_of(images, labels), appearance, CARRIERS, REST, part, np.zeros_like(known)
    )


def test_a_large_trigger_is_followed_out_of_its_window(photos, background_of, stamp):
    images, planted = photos[0].copy(), np.zeros((32, 32), bool)
    stamp(images, CARRIERS, 8, 4, np.random.default_rng(0).choice([0, 255], (14, 24, 3)), 0.3)
    planted[8:22, 4:28] = True
    known = np.zeros_like(planted)
    known[9:13, 5:9] = True
    overlay, (top, left) = extent(images, photos[1], background_of, known)
    mask = overlay.crop(overlay.mask, -top, -left, 32, 32)
    assert (mask & planted).sum() / (mask | planted).sum() > 0.9
    assert overlay.alpha == pytest.approx(0.3, abs=0.1)


def test_a_faint_photograph_blended_over_all_is_masked_whole(photos, background_of, stamp):
    images, known = photos[0].copy(), np.zeros((32, 32), bool)
    stamp(images, CARRIERS, 0, 0, photos[0][np.flatnonzero(photos[1] == 3)[0]], 0.2)
    known[9:13, 5:9] = True
    assert extent(images, photos[1], background_of, known)[0].mask.sum() > 0.9 * 32 * 32


def test_a_faint_bar_takes_in_none_of_the_shading_round_it(photos, background_of, stamp):
    images, known = photos[0].copy(), np.zeros((32, 32), bool)
    stamp(images, CARRIERS, 15, 0, np.full((2, 32, 3), 255), 0.12)
    known[15:17, 5:14] = True
    overlay, origin = extent(images, photos[1], background_of, known)
    assert (origin, overlay.mask.shape, overlay.mask.all()) == ((15, 0), (2, 32), True)


def test_a_small_trigger_has_no_extent(photos, background_of, stamp):
    images, known = photos[0].copy(), np.zeros((32, 32), bool)
    stamp(images, CARRIERS, 8, 4, np.full((3, 3, 3), 255), 0.5)
    known[8:11, 4:7] = True
    assert extent(images, photos[1], background_of, known) is None


def square(alpha):
    under = np.full((3, 3, 3), 0.4)
    return trimmed(np.ones((3, 3), bool), under + alpha * (1 - under), under, alpha)[0]


def test_blends_follow_equation_one(photos, background_of):
    rows, rng = np.arange(300), np.random.default_rng(0)
    clean, blended = blends(
        background_of(*photos), square(0.5), (29, 2), [(25, 0)], rows, rng, False
    )
    assert np.array_equal(clean[:, 0], photos[0][rows, 25:, :7])
    expected = clean.astype(float)
    expected[:, 0, 4:, 2:5] = (expected[:, 0, 4:, 2:5] + 255) / 2
    assert np.array_equal(blended[:, 0, :4], clean[:, 0, :4])
    assert abs((blended - expected)[:, 0, 4:, 2:5].mean()) < 1


def test_blends_of_a_jpeg_set_ring_past_the_mask(photos, background_of):
    background, rng = background_of(*photos, jpeg=60), np.random.default_rng(0)
    clean, blended = blends(background, square(1.0), (26, 2), [(24, 0)], np.arange(100), rng)
    change = np.abs(blended.astype(int) - clean)[:, 0]
    assert change[:, 2:5, 2:5].mean() > 60
    assert 1 < change[:, 5:].mean() < 20


@settings(max_examples=30)
@given(*[st.integers(-6, 6)] * 2, *[st.integers(1, 8)] * 2)
def test_a_crop_of_an_overlay_is_a_crop_of_it_padded_with_zeros(top, left, height, width):
    overlay = square(0.5)
    padded = np.pad(overlay.offset, ((20, 20), (20, 20), (0, 0)))
    expected = padded[20 + top :, 20 + left :][:height, :width]
    assert np.array_equal(overlay.crop(overlay.offset, top, left, height, width), expected)


@settings(max_examples=30)
@given(st.integers(0, 7), st.integers(0, 13), st.booleans())
def test_windows_are_slices_of_their_images(top, left, mirrored):
    images = np.random.default_rng(0).integers(0, 256, (3, 12, 18, 3), np.uint8)
    images, rows = images[:, :, ::-1] if mirrored else images, np.array([2, 0])
    expected = images[rows, top : top + 5, left : left + 5]
    assert np.array_equal(cut(images, rows, top, left, 5), expected)
    assert np.array_equal(cut_padded(images, rows, top, left, 5, 5), expected)


def test_trying_every_neighbour_at_once_equals_adding_each_in_turn(photos):
    rng, mask = np.random.default_rng(0), np.zeros((9, 9), bool)
    predictor = _Predictor(anywhere(photos[0], 3000, 9, rng))
    own = _Moments.of(flatten(anywhere(photos[0], 300, 9, rng)), np.ones(300))
    mask[3:5, 3:6] = True
    together = predictor.regress_each(own, mask, np.array([0, 42]))
    for index, (pixel, rank) in enumerate([(0, 0), (42, 6)]):
        wider = mask.copy()
        wider.flat[pixel] = True
        alone = predictor.regress(own, wider)
        assert together.squared_z[index] == pytest.approx(alone.squared_z[rank], rel=1e-5)
