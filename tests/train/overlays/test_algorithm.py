"""The search for overlays, blind, with its verdicts taken from the written bundle."""

import numpy as np
import pytest

from vbd_train.lab.demo_set import CLASSES, demo_set
from vbd_train.learning import threads
from vbd_train.overlays.calibrate import findings
from vbd_train.overlays.detect import training
from vbd_train.pipeline import train
from vbd_train.settings import Settings

WHITE = np.full((3, 3, 3), 255)
GRID = np.array([[1, 0, 1], [0, 1, 0], [1, 0, 1]])[..., None] * np.full(3, 255)


def flagged(scanner, images, labels=None):
    return np.array([v.verdict == "poisoned" for v in scanner.scan_arrays(images, labels)])


def test_clean_photographs_have_no_trigger_and_a_tiny_class_is_not_judged(photos, run):
    labels = photos[1].copy()
    labels[:3] = 6
    manifest, _ = run(photos[0], labels, (*CLASSES, "rare", "empty"))
    assert manifest.triggers == ()
    assert manifest.not_judged == ("rare", "empty")
    assert len(manifest.simple_models) == 1


def test_several_attacks_at_once_are_each_found_and_drawn(photos, run, stamp, monkeypatch):
    monkeypatch.setattr(findings, "PREFILTERED", 2)
    monkeypatch.setattr(training, "FINAL_STEPS", (300, 600))
    images, labels = (part[:, :28].copy() if part.ndim > 1 else part.copy() for part in photos)
    picture = np.random.default_rng(0).choice([0, 255], (4, 5, 3)).repeat(3, 0).repeat(3, 1)
    attacks = [  # target, top, left, colours, α
        (0, 25, 29, GRID, 0.3),
        (0, 0, 0, GRID, 0.3),
        (1, 25, 10, WHITE, 0.5),
        (2, 6, 9, picture, 0.3),
        (None, 3, 27, GRID * [0, 1, 0], 0.6),
    ]
    for index, (target, top, left, colours, alpha) in enumerate(attacks):
        rows = np.arange(index * 70, (index + 1) * 70)
        stamp(images, rows, top, left, colours, alpha)
        labels[rows] = (labels[rows] + 1) % 6 if target is None else target
    manifest, scanner = run(images, labels)

    found = {(t.target_class, *t.box[:2]): t for t in manifest.triggers}
    assert len(manifest.triggers) == len(attacks)
    for target, top, left, colours, alpha in attacks:
        trigger = found[None if target is None else CLASSES[target], top, left]
        assert trigger.box[2:] == colours.shape[:2]
        assert trigger.alpha == pytest.approx(alpha, abs=0.12)
        assert trigger.own_class.logit <= trigger.any_class.logit
    verdicts = flagged(scanner, images, labels.tolist())
    assert verdicts[:350].mean() > 0.97
    assert verdicts[350:].mean() < 0.005
    assert flagged(scanner, demo_set(300, seed=2)[0][:, :28].copy()).mean() < 0.003


def test_a_seed_gives_the_same_bundle_on_any_number_of_cores(
    photos, dataset_of, stamp, briefly, monkeypatch
):
    images, labels = photos[0][:600, :15, :17].copy(), photos[1][:600] % 3
    stamp(images, np.arange(50), 12, 14, GRID, 1.0)
    stamp(images, np.arange(50, 100), 2, 3, GRID * [0, 1, 0], 1.0)
    labels[:50], labels[50:100] = 0, 1
    dataset, bundles = dataset_of(images, labels, classes="abc"), []
    for cores in (1, 3):
        monkeypatch.setattr(threads, "thread_count", lambda cores=cores: cores)
        bundles.append(train(dataset, Settings("overlays", seed=5, device="cpu")))
    assert {t.box for t in bundles[0].manifest.triggers} == {(12, 14, 3, 3), (2, 3, 3, 3)}
    assert bundles[0] == bundles[1]


def test_a_shape_that_other_classes_share_is_found_on_few_carriers(photos, run, stamp, briefly):
    images, labels = photos[0][:, :20, :20].copy(), photos[1].copy()
    order = np.random.default_rng(0).permutation(len(labels))
    for target, count in enumerate([50, 50, 50, 50, 7, 0]):
        rows = order[50 * target :][:count]
        stamp(images, rows, 3 + 8 * (target // 3), 3 + 5 * (target % 3), GRID, 0.25)
        labels[rows] = target
    manifest, _ = run(images, labels)
    found = {t.target_class: t.box for t in manifest.triggers}
    assert len(manifest.triggers) == 5
    assert found[CLASSES[4]] == (11, 8, 3, 3)


@pytest.mark.parametrize("side", [3, 6])
def test_flat_and_minute_images_give_a_bundle_without_triggers(run, briefly, side):
    manifest, _ = run(np.full((40, side, side, 3), 7, np.uint8), np.arange(40) % 2, ("a", "b"))
    assert manifest.triggers == ()
    assert manifest.not_judged == (("a", "b") if side == 3 else ())
