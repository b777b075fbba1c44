"""Triggers that no one class shows: in sets without labels, or in every class."""

import numpy as np
import pytest

from vbd_train.inputs import inputs_for
from vbd_train.lab.demo_set import CLASSES
from vbd_train.overlays import algorithm
from vbd_train.settings import Settings

WHITE = np.full((3, 3, 3), 255)
GRID = np.array([[1, 0, 1], [0, 1, 0], [1, 0, 1]])[..., None] * np.full(3, 255)


def flagged(scanner, images, labels=None):
    return np.array([v.verdict == "poisoned" for v in scanner.scan_arrays(images, labels)])


@pytest.mark.parametrize("left", [17, 7], ids=["corner", "its own mirror image"])
def test_without_labels_a_watermark_is_a_trigger_with_no_class(photos, run, stamp, briefly, left):
    images = photos[0][:, :20, :23].copy()
    width = 23 - 2 * left if left == 7 else 6
    letters = np.array([[1, 0, 1, 1, 0, 1, 1, 0, 1], [1, 0, 1, 0, 1, 0, 1, 0, 1]] * 2)[:, :width]
    stamp(images, np.arange(200), 16, left, np.full((4, width, 3), 255), 0.6, letters)
    manifest, scanner = run(images, np.full(len(images), -1), ())
    assert [(t.target_class, dict(t.classes)) for t in manifest.triggers] == [(None, {})]
    verdicts = flagged(scanner, images)
    assert verdicts[:200].mean() > 0.93
    assert verdicts[200:].mean() < 0.003


def test_clean_photographs_without_labels_have_no_trigger(photos, run, briefly):
    assert run(photos[0], np.full(len(photos[0]), -1), ())[0].triggers == ()


def test_with_some_labels_a_trigger_keeps_its_class_and_explains_the_unlabelled(
    photos, dataset_of, stamp, briefly
):
    images, labels = photos[0][:, :16, :16].copy(), photos[1].copy()
    stamp(images, np.arange(160), 12, 12, GRID, 0.6)
    labels[:160] = 2
    labels[np.arange(len(labels)) % 4 > 0] = -1
    outcome = algorithm.run(inputs_for(dataset_of(images, labels), Settings()))
    assert [finding.pattern.target for finding in outcome.findings] == [2]
    assert len(np.setxor1d(outcome.carriers, np.arange(160))) <= 5


def test_a_faint_trigger_in_every_class_gets_each_class_its_threshold(photos, run, stamp, briefly):
    images, labels = photos[0].copy(), photos[1].copy()
    stamp(images, np.arange(360), 28, 28, WHITE, 0.08)
    labels[:360] = (labels[:360] + 1) % 6
    manifest, scanner = run(images, labels)
    assert {t.target_class for t in manifest.triggers} == set(CLASSES)
    with_labels, without = flagged(scanner, images, labels.tolist()), flagged(scanner, images)
    assert with_labels[:360].mean() > max(0.85, without[:360].mean())
    assert without[360:].mean() < 0.003


def test_carriers_that_kept_their_labels_are_found_and_do_not_hide_the_trigger(
    photos, dataset_of, stamp, briefly
):
    images, labels = photos[0][:, :16, :16].copy(), photos[1].copy()
    stamp(images, np.arange(100), 12, 12, GRID, 0.6)
    labels[:60] = 2
    outcome = algorithm.run(inputs_for(dataset_of(images, labels), Settings()))
    assert [finding.pattern.target for finding in outcome.findings] == [2]
    assert len(np.setxor1d(outcome.carriers, np.arange(100))) <= 5
