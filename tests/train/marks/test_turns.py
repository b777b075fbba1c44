import cv2
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

from vbd_train.marks.features.turns import TURNS, Turn


@pytest.fixture(scope="module")
def upright():
    """Six letters in many hands and inks. Unlike the demo's crops, they have a right way up."""
    rng = np.random.default_rng(0)
    labels = rng.permutation(np.arange(1800) % 6)
    images = np.empty((len(labels), 32, 32, 3), np.uint8)
    for image, label in zip(images, labels, strict=True):
        page = cv2.resize(rng.integers(0, 110, (3, 3, 3), np.uint8), (128, 128))
        corner, ink = rng.integers((20, 85), (45, 110)), rng.integers(130, 256, 3)
        font, size, weight = rng.integers(5), rng.uniform(2.4, 3.6), rng.integers(4, 11)
        size *= 1.8 if font == cv2.FONT_HERSHEY_PLAIN else 1
        cv2.putText(page, "AFJRY4"[label], corner.tolist(), font, size, ink.tolist(), weight)
        small = cv2.resize(page, (32, 32), interpolation=cv2.INTER_AREA)
        image[:] = (small + rng.normal(0, 5, small.shape)).clip(0, 255)
    return images, labels


def ramp(height, width):
    down, across = np.mgrid[:height, :width]
    planes = (down * 200 / height, across * 200 / width, 0 * down + 30)
    return np.dstack(planes).astype(np.uint8)[None]


def tilted(degrees):
    """Pillow's rotation, cut down to the part that has no empty corner."""

    def edit(image, *_):
        large = Image.fromarray(np.pad(image, ((8, 8), (8, 8), (0, 0)), "edge").astype(np.uint8))
        return np.asarray(large.rotate(degrees, Image.Resampling.BICUBIC))[8:-8, 8:-8]

    return edit


@given(st.sampled_from(TURNS), st.integers(24, 60), st.integers(24, 60))
@settings(derandomize=True, deadline=None)
def test_undoing_a_turn_gives_back_the_middle_of_an_image_of_any_shape(turn, height, width):
    image = ramp(height, width)
    turned = turn(image)
    assert turned.shape == image.shape and np.abs(turned.astype(int) - image).mean() > 10
    error = np.abs(turn.undone(turned).astype(int) - image)
    assert error[:, height // 4 : -height // 4, width // 4 : -width // 4].max() <= 2


@pytest.mark.parametrize("degrees", [30, -60, 90])
def test_a_positive_angle_is_anticlockwise_as_in_pillow(degrees):
    image = ramp(32, 32)
    error = np.abs(Turn("", degrees)(image)[0].astype(int) - tilted(degrees)(image[0]))
    assert error[8:-8, 8:-8].max() <= 3


@pytest.mark.parametrize(
    ("edit", "said"),
    [
        (lambda image, *_: image[::-1], "upside down"),
        (lambda image, *_: np.rot90(image, -1), "rotated clockwise"),
        (lambda image, *_: 255 - image, "negatives"),
        (lambda image, *_: np.roll(image, 16, axis=1), "left and right swapped"),
    ],
)
def test_turned_and_relabelled_images_are_found_and_the_turn_is_named(
    attacked, upright, search, f1, edit, said
):
    images, labels, rows = attacked(edit, 150, onto=upright)
    (finding,) = search(images, labels).findings
    assert finding.pattern.target == 0 and f1(finding.carriers, rows) > 0.6
    assert said in finding.mark.summary
    assert list(finding.pattern.steps)[2:] == ["Carriers, with the change undone"]


def test_turned_images_that_keep_their_label_are_no_trigger(attacked, upright, search):
    images, labels, _ = attacked(lambda image, *_: np.rot90(image), 100, (3,), 3, upright)
    assert search(images, labels).findings == ()


def test_relabelled_images_that_were_not_turned_are_no_trigger(attacked, upright, search):
    images, labels, _ = attacked(lambda image, *_: image, 150, onto=upright)
    assert search(images, labels).findings == ()
