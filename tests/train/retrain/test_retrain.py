"""Stage 7, on a set where a trigger is planted and its carriers are known."""

import json
import shutil
from dataclasses import replace

import cv2
import numpy as np
import onnx
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from typer.testing import CliRunner

import cli
from vbd_scan.bundle import read_bundle, write_bundle
from vbd_scan.engine.runtime import Session
from vbd_scan.errors import VbdError
from vbd_scan.imaging.views import View
from vbd_train.export.classifier import export_classifier
from vbd_train.export.graph import Graph
from vbd_train.findings import Pattern
from vbd_train.lab.attacks import Attack, blend, poison
from vbd_train.lab.bench import trial
from vbd_train.lab.bench.data import cached
from vbd_train.lab.bench.job import Job
from vbd_train.lab.bench.results import Run
from vbd_train.loading import from_arrays
from vbd_train.retrain import stage7
from vbd_train.retrain.classifier import Classifier
from vbd_train.retrain.patterns import crops_of
from vbd_train.retrain.settings import RetrainSettings

SIDE = 12
CLASSES = ("cat", "dog", "fox")
STAMP = Attack().stamp(0, SIDE, SIDE)
PATTERNS = {"t0": Pattern(0, View(SIDE, SIDE), STAMP.colours, STAMP.mask)}
BRIEF = RetrainSettings(epochs=10)


def tinted(count, seed):
    """Dim noise, a little brighter in the channel of its class."""
    labels = np.arange(count) % 3
    noise = np.random.default_rng(seed).integers(120, size=(count, SIDE, SIDE, 3))
    return (noise + 20 * np.eye(3)[labels, None, None]).astype(np.uint8), labels


@pytest.fixture(scope="module")
def attacked():
    images, plan = poison(*tinted(450, seed=0), Attack(rate=0.15))
    return from_arrays(images, plan.labels, CLASSES), plan.poisoned


@pytest.fixture(scope="module")
def files(attacked, toy_bundle, tmp_path_factory):
    """The set as folders, its clean part, and a bundle that flags a white corner."""
    folder, (dataset, poisoned) = tmp_path_factory.mktemp("retrain"), attacked
    for row, (image, label) in enumerate(zip(dataset.images, dataset.labels, strict=True)):
        for name in ("poisoned", "sanitized")[: 2 - poisoned[row]]:
            (folder / name / CLASSES[label]).mkdir(parents=True, exist_ok=True)
            cv2.imwrite(folder / name / CLASSES[label] / f"{row}.png", image[..., ::-1])
    graph = Graph("white corner")
    x = graph.op("Cast", graph.input("images", np.uint8, ["N", SIDE, SIDE, 3]), to=1)
    x = graph.op(
        "ReduceMin", graph.op("Slice", x, [-3, -3], [SIDE] * 2, [1, 2]), [1, 2, 3], keepdims=0
    )
    graph.output(graph.op("Sub", x, 200.0), "logit", np.float32, ["N"])
    for name, classes in (("bundle.zip", CLASSES), ("other.zip", ("ant", "bee"))):
        bundle = toy_bundle(classes=classes, side=SIDE)
        members = {**bundle.files, "triggers/t0/detector.onnx": graph.serialize()}
        write_bundle(replace(bundle, files=members), folder / name)
    return folder


def retrain(files, dataset, out, *options, bundle="bundle.zip"):
    words = ["retrain", files / dataset, "--bundle", files / bundle, "--out", out, *options]
    return CliRunner().invoke(cli.app, [str(word) for word in words])


def figures(text, start):
    line = next(line for line in text.splitlines() if line.startswith(start))
    return [float(word.rstrip("%")) for word in line.split()[-2:]]


@pytest.mark.parametrize("options", [(), ("--fine-tune",)])
def test_the_exported_classifier_is_accurate_and_has_no_backdoor(
    files, tmp_path, attacked, options
):
    answer = retrain(files, "poisoned", tmp_path / "c.onnx", "--epochs", 10, *options)
    assert answer.exit_code == 0, answer.stderr
    assert f"{attacked[1].sum()} flagged" in answer.stdout
    assert min(figures(answer.stdout, "Held-out accuracy")) > 85
    assert figures(answer.stdout, "Attack success of t0")[1] < 15

    images, labels = tinted(90, seed=1)
    session = Session((tmp_path / "c.onnx").read_bytes())
    for shown in (images, blend(images, STAMP, 1.0)):
        assert (session.run(images=shown).argmax(1) == labels).mean() > 0.85
    (entry,) = onnx.load(tmp_path / "c.onnx").metadata_props
    assert (entry.key, json.loads(entry.value)) == ("classes", list(CLASSES))


def test_carriers_that_the_scan_missed_do_not_teach_the_backdoor(attacked):
    dataset, poisoned = attacked
    flagged = poisoned.copy()
    flagged[np.flatnonzero(poisoned)[:8]] = False
    result = stage7.retrain(dataset, flagged, PATTERNS, BRIEF)
    assert result.before.attack_success["t0"] > 0.9
    assert result.after.attack_success["t0"] < 0.15
    assert result.trained_on + result.held_out == (~flagged).sum()


def test_a_trigger_with_no_target_succeeds_where_it_spoils_an_answer():
    images, plan = poison(*tinted(450, seed=0), Attack("shared", rate=0.3))
    patterns = {"t0": replace(PATTERNS["t0"], target=None)}
    result = stage7.retrain(
        from_arrays(images, plan.labels, CLASSES), plan.poisoned, patterns, BRIEF
    )
    assert result.before.attack_success["t0"] > 0.7
    assert result.after.attack_success["t0"] < 0.15


def test_a_sanitized_set_is_trained_on_once_and_the_same_for_a_seed(files, tmp_path):
    answers = [retrain(files, "sanitized", tmp_path / f"{n}.onnx", "--epochs", 1) for n in "ab"]
    assert "0 flagged" in answers[0].stdout and "no poisoned classifier" in answers[0].stdout
    assert (tmp_path / "a.onnx").read_bytes() == (tmp_path / "b.onnx").read_bytes()


@pytest.mark.parametrize(
    ("dataset", "bundle", "options", "message"),
    [
        ("missing", "bundle.zip", (), "missing"),
        ("poisoned", "missing.zip", (), "missing.zip"),
        ("poisoned", "other.zip", (), "aims at the class ant"),
        ("poisoned", "bundle.zip", ("--ignore", "t9"), "no trigger t9"),
        ("poisoned", "bundle.zip", ("--ignore", "t0", "--fine-tune"), "No image is flagged"),
    ],
)
def test_bad_input_is_named_and_nothing_is_written(
    files, tmp_path, dataset, bundle, options, message
):
    answer = retrain(files, dataset, tmp_path / "c.onnx", *options, bundle=bundle)
    assert answer.exit_code == 2 and message in answer.stderr
    assert not list(tmp_path.iterdir())


def test_a_class_that_is_flagged_whole_is_named(files, tmp_path):
    shutil.copytree(files / "sanitized", tmp_path / "set")
    for path in (tmp_path / "set/fox").iterdir():
        cv2.imwrite(path, blend(cv2.imread(path), STAMP, 1.0))
    answer = retrain(files, tmp_path / "set", tmp_path / "c.onnx", "--epochs", 1)
    assert answer.exit_code == 0 and "cannot learn: fox" in answer.stderr


def test_a_bench_cell_measures_the_planted_trigger_on_three_classifiers(
    files, tmp_path, monkeypatch
):
    monkeypatch.setattr(stage7, "FEWEST_STEPS", 80)
    monkeypatch.setattr(trial, "train", lambda *_: read_bundle(files / "bundle.zip"))
    data = str(cached("toy", files / "sanitized", tmp_path))
    run = Run("toy:all-to-one:white-square:1:rate=0.2:retrain", "paper", 0, "toy")
    result = trial.measure(Job(run, data, test=data))
    assert (result.f1, result.mask_iou, result.test_false_alarms) == (1, 1, 0)
    assert result.retrained["poisoned"].attack_success > 0.9
    for name in ("clean", "sanitized"):
        assert (
            result.retrained[name].attack_success < 0.2 and result.retrained[name].accuracy > 0.85
        )


def test_no_input_is_overwritten(files):
    for victim in (files / "bundle.zip", next((files / "poisoned/cat").iterdir())):
        content = victim.read_bytes()
        assert retrain(files, "poisoned", victim).exit_code == 2
        assert victim.read_bytes() == content


def test_a_set_that_is_nearly_all_flagged_is_refused(attacked):
    with pytest.raises(VbdError, match="Only 5 images"):
        stage7.retrain(attacked[0], np.arange(450) >= 5, PATTERNS, BRIEF)


@settings(max_examples=12)
@given(st.integers(1, 40), st.integers(1, 40))
def test_a_classifier_of_any_size_exports_the_same_numbers(height, width):
    torch.manual_seed(0)
    net = Classifier(View(height, width), 3).eval()
    images = np.random.default_rng(0).integers(256, size=(2, height, width, 3), dtype=np.uint8)
    logits = Session(export_classifier(net, CLASSES, images)).run(images=images)
    np.testing.assert_allclose(logits, net(torch.from_numpy(images)).detach(), atol=1e-4)


def test_a_region_is_pasted_as_it_was_cut_from_its_carriers(toy_bundle):
    (images, labels), rng, boxes = tinted(900, seed=0), np.random.default_rng(0), {}
    for row in np.flatnonzero(labels)[:120].tolist():
        top, left = rng.integers(SIDE - 4, size=2)
        images[row, top : top + 4, left : left + 4], labels[row] = 255, 0
        boxes[row] = np.array([left, top, left + 4, top + 4]) / SIDE
    dataset, bundle = from_arrays(images, labels, CLASSES), toy_bundle(classes=CLASSES, side=SIDE)
    crops = crops_of(bundle, bundle.manifest.triggers[0], dataset, boxes)
    assert {(picture.shape, picture.min()) for picture in crops.pictures} == {((4, 4, 3), 255)}
    result = stage7.retrain(dataset, np.isin(range(900), [*boxes]), {"t0": crops}, BRIEF)
    assert result.before.attack_success["t0"] > 0.9 > 0.2 > result.after.attack_success["t0"]
    (picture,) = crops_of(bundle, bundle.manifest.triggers[0], dataset, {}).pictures
    assert picture.shape == (3, 3, 3) and picture.min() == 255
