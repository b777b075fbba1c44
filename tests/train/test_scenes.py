"""Near-copies are one scene, and unrelated images are not."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.scenes import compressed, scenes, sticker, stuck
from vbd_train import audit
from vbd_train.content.sample import draw_sample
from vbd_train.inputs import inputs_for
from vbd_train.loading import from_arrays
from vbd_train.scenes import count_scenes
from vbd_train.settings import Settings

TWINS = {
    "duplicate": lambda image, rng: image,
    "mirrored": lambda image, rng: image[:, ::-1],
    "darker and compressed": lambda image, rng: compressed((image * 0.7).astype(np.uint8), 40),
    "next frame": lambda image, rng: np.roll(image, 2, 1),
    "stickered": lambda image, rng: stuck(image, sticker(), rng, 0.15)[0],
}


def grouped(images, labels=None):
    classes = () if labels is None else tuple("abcd")
    return inputs_for(from_arrays(images, labels, classes), Settings()).dataset


@pytest.mark.parametrize("kind", TWINS)
def test_an_image_and_its_twin_are_one_scene(kind):
    images, rng = scenes(40)[0], np.random.default_rng(0)
    found = grouped([*images, *(TWINS[kind](image, rng) for image in images)]).scenes
    assert len(set(found[:40])) == 40 and (found[:40] == found[40:]).mean() >= 0.95


def test_one_sticker_in_one_place_joins_no_images():
    images = np.stack(scenes(60)[0])
    images[:, 40:88, 40:88] = sticker()
    assert len(set(grouped(images).scenes)) == 60


def test_no_fold_splits_a_scene():
    images, labels = scenes(80)
    dataset = grouped([image for image in images for _ in range(3)], labels.repeat(3))
    folds = draw_sample(dataset, np.random.default_rng(0)).folds.reshape(80, 3)
    assert (folds == folds[:, :1]).all() and len(set(folds.ravel())) == 4


@given(st.lists(st.integers(0, 5), min_size=1, max_size=60), st.data())
def test_sightings_lie_between_the_scenes_and_the_images(numbers, data):
    rows = np.array(sorted(data.draw(st.sets(st.integers(0, len(numbers) - 1), min_size=1))))
    numbers = np.array(numbers)
    assert len(set(numbers[rows])) <= count_scenes(numbers, rows) <= len(rows)
    assert count_scenes(numbers, np.arange(len(numbers))) == len(set(numbers))


@pytest.mark.parametrize("labels", [None, np.arange(300) % 3])
def test_three_hundred_identical_images_are_no_poison(labels):
    image = scenes(1)[0][0][::4, ::4]
    result = audit(np.stack([image] * 300), labels, workers=1)
    assert not result.triggers and not result.poisoned.any()


def test_several_copies_of_a_few_poisoned_images_are_caught():
    images, labels = scenes(400)
    images = np.stack(images)[:, ::4, ::4]
    carriers = np.arange(1, 33, 4)
    images[carriers, -5:-1, -5:-1] = sticker()[::12, ::12]
    labels[carriers] = 0
    rows = np.r_[np.arange(400), carriers.repeat(4)]
    result = audit(images[rows], labels[rows], workers=1)
    assert (result.poisoned == np.isin(rows, carriers)).all()
