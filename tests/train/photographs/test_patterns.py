"""Triggers over the whole photograph, after resizing and JPEG."""

import cv2
import numpy as np
import pytest
import torch

from tests.scenes import CLASSES, compressed, scene, scenes
from vbd_scan.engine.runtime import Session
from vbd_scan.imaging.views import View
from vbd_train.cuts import MOST_FALSE_ALARMS
from vbd_train.export.marks import export_mark
from vbd_train.findings import Outcome
from vbd_train.inputs import inputs_for
from vbd_train.learning.thresholds import class_level
from vbd_train.loading import from_arrays
from vbd_train.marks.detect.detector import MarkDetector, Texture
from vbd_train.marks.features.texture import Part, TextureFeatures
from vbd_train.patterns import algorithm
from vbd_train.settings import Settings

CARRIERS = np.arange(0, 100, 4)


def striped(image):
    return image + 12 * np.sin(np.linspace(0, 14 * np.pi, image.shape[1]))[:, None]


def blended(image):
    picture = scene(3, np.random.default_rng(9), 200, 200)
    return 0.9 * image + 0.1 * cv2.resize(picture, image.shape[1::-1], interpolation=cv2.INTER_AREA)


def framed(image):
    return np.pad(image[8:-8, 8:-8], ((8, 8), (8, 8), (0, 0)))


def patterns_in(edit, rows):
    images, labels = scenes(320, mixed=True)
    for row in rows:
        images[row] = edit(images[row]).round().clip(0, 255).astype(np.uint8)
    dataset = from_arrays([compressed(image, 80) for image in images], labels, CLASSES)
    return algorithm.run(inputs_for(dataset, Settings()), Outcome())


@pytest.mark.parametrize("edit", [striped, blended])
def test_a_pattern_on_rightly_labelled_images_is_found_and_its_detector_travels(edit):
    (finding,) = patterns_in(edit, CARRIERS).findings
    assert (finding.pattern.target, finding.carriers.tolist()) == (0, CARRIERS.tolist())
    rng = np.random.default_rng(1)
    new = [scene(n % 4, rng, 200 + 40 * n, 400) for n in range(12)]
    new += [compressed(edit(image).clip(0, 255).astype(np.uint8)) for image in new]
    shown = np.stack([finding.pattern.view.of(image) for image in new])
    flagged = Session(finding.detector.detector).run(images=shown) >= finding.any_class.logit
    assert flagged.tolist() == [False] * 12 + [True] * 12


def test_a_pattern_on_every_class_alike_is_only_a_note():
    outcome = patterns_in(blended, range(60))
    (note,) = outcome.groups
    assert not outcome.findings
    assert note.members.max() < 60 and len(note.members) > 54


def test_a_frame_round_one_class_is_not_laid_over_it():
    assert patterns_in(framed, CARRIERS).findings == ()


def test_moving_a_jpegs_pixels_shows_in_its_spectrum_and_in_the_graph():
    stored = np.stack([compressed(image, 60) for image in scenes(16)[0]])
    moved = np.stack([compressed(np.roll(image, 3, (0, 1))) for image in stored])
    images = torch.from_numpy(np.concatenate([np.stack(list(map(compressed, stored))), moved]))
    features = TextureFeatures(view := View(128, 160), images, 3, spectrum=True)
    raw, columns = features.raw(images), features.columns[Part.SPECTRUM]
    excess = raw[:, columns[64:]].mean(1)
    assert excess[:16].max() < excess[16:].min()

    features.mean, features.deviation = raw.mean(0), raw.std(0).clamp(min=0.01)
    weights = torch.zeros(raw.shape[1]).index_fill_(0, torch.from_numpy(columns), 0.1)
    texture = Texture(features, weights, torch.zeros(1), torch.zeros(1))
    graph = export_mark(MarkDetector(view, texture, None, (1.0, 0.0), 0.0), images.numpy())
    logits = Session(graph).run(images=images.numpy())
    np.testing.assert_allclose(logits, features(images) @ weights, atol=0.01)


@pytest.mark.parametrize("images", [0, 1, 3, 200])
def test_the_threshold_in_a_class_never_makes_a_sound_detector_unsound(images):
    clean = np.random.default_rng(0).normal(8, 1, 600)
    level = class_level(13.0, clean, images, 4.0)
    assert (clean >= level).mean() < 0.6 * MOST_FALSE_ALARMS
    assert (level < 13) == (images > 0)
