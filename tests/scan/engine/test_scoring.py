"""The scoring rule, on bundles whose logits are worked out by hand."""

import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from tests.scan import toy
from vbd_scan import Scanner, VbdError
from vbd_scan.bundle.manifest import Fused, LabelEvidence
from vbd_scan.engine.runtime import Session
from vbd_scan.engine.scoring import score_of
from vbd_scan.imaging.views import View


def judge(bundle, image, label=None, **options):
    (verdict,) = Scanner(bundle, workers=1, **options).scan_arrays([image], [label])
    return verdict


def sigmoid(x):
    return round(1 / (1 + math.exp(-x)), 3)


@pytest.mark.parametrize(
    ("red", "label", "verdict", "margin"),
    [
        (160, "cat", "poisoned", 2),
        (128, "cat", "poisoned", 0),
        (127, "cat", "clean", -1 / 16),
        (160, 0, "poisoned", 2),
        (160, "dog", "clean", -2),
        (160, None, "clean", -2),
        (160, "a class that the bundle lacks", "clean", -2),
        (192, "dog", "poisoned", 0),
        (240, None, "poisoned", 3),
    ],
)
def test_a_trigger_is_more_sensitive_in_its_own_class(red, label, verdict, margin):
    found = judge(toy.bundle(), toy.image(t0=red), label)
    assert (found.verdict, found.score) == (verdict, sigmoid(margin))
    named = ("t0", "cat") if verdict == "poisoned" else (None, None)
    assert (found.trigger, found.target_class) == named


def test_the_trigger_furthest_over_its_threshold_is_named():
    assert judge(toy.bundle(), toy.image(t0=224, t1=176), "dog").trigger == "t1"
    assert judge(toy.bundle(), toy.image(t0=224, t1=176), "eel").trigger == "t0"


def test_labels_can_be_turned_off():
    assert judge(toy.bundle(), toy.image(t0=160), "cat", use_labels=False).verdict == "clean"


def test_an_ignored_trigger_flags_nothing_and_hides_no_other():
    assert judge(toy.bundle(), toy.image(t0=255), ignore=["t0"]).verdict == "clean"
    assert judge(toy.bundle(), toy.image(t0=255, t1=200), ignore=["t0"]).trigger == "t1"


def test_ignoring_an_unknown_trigger_is_refused():
    with pytest.raises(VbdError, match=r"t9.*t0, t1"):
        Scanner(toy.bundle(), ignore=["t9"])


@pytest.mark.parametrize("label", [None, "cat"])
def test_a_trigger_of_all_classes_uses_the_stricter_threshold(label):
    base = toy.bundle(names=("t0",))
    bundle = toy.changed(base, triggers=(replace(base.manifest.triggers[0], target_class=None),))
    assert judge(bundle, toy.image(t0=191), label).verdict == "clean"
    assert judge(bundle, toy.image(t0=192), label).verdict == "poisoned"


def test_a_paper_bundle_shows_a_labelled_image_only_to_its_own_class():
    bundle, image = toy.bundle(paper=True), toy.image(t0=255)
    found = [judge(bundle, image, label).verdict for label in ("cat", "dog", "eel", None)]
    assert found == ["poisoned", "clean", "clean", "poisoned"]


def test_the_gradient_is_taken_towards_the_triggers_target():
    assert judge(toy.bundle(paper=True), toy.image(t1=128)).score == sigmoid(1)


def test_the_gradient_graph_is_not_loaded_for_pixel_triggers():
    bundle = toy.changed(toy.bundle(), {"m0.gradient.onnx": b"not a graph"})
    assert judge(bundle, toy.image(t0=255)).verdict == "poisoned"


def fused_bundle():
    """Its columns are in the other order, and it adds 1 to own-class pairs."""
    graph = toy.graph(
        f"({toy.IMAGES}, bool[N,2] own) => (float[N,2] logits)",
        toy.reading([toy.SPOTS["t1"], toy.SPOTS["t0"]])
        + "extra = Cast <to = 1> (own) logits = Add (x, extra)",
    )
    fused = (Fused("fused.onnx", toy.VIEW, ("t1", "t0")),)
    return toy.changed(toy.bundle(), {"fused.onnx": graph}, fused=fused)


def test_a_fused_graph_replaces_its_triggers_detectors():
    found = judge(fused_bundle(), toy.image(t0=144), "cat")
    assert (found.trigger, found.score) == ("t0", sigmoid(2))
    assert judge(fused_bundle(), toy.image(t0=255), "cat", ignore=["t0"]).verdict == "clean"


@pytest.mark.parametrize(
    ("red", "doubt", "label", "margin"),
    [
        (112, 2, "cat", 1),  # doubt tips a borderline image over
        (144, -2, "cat", -1),  # or clears it
        (208, -6, "cat", 1),  # but never one that reaches the any-class threshold
        (176, 6, "dog", -1),  # and it says nothing about another class's trigger
    ],
)
def test_doubt_about_the_label_moves_only_own_class_margins(red, doubt, label, margin):
    graph = toy.graph(
        f"({toy.IMAGES}) => (float[N,1] doubt)",
        toy.reading([toy.SPOTS["t0"]], channel=1) + "doubt = Identity (x)",
    )
    evidence = LabelEvidence("doubt.onnx", toy.VIEW, ("t0",), limit=6.0)
    bundle = toy.changed(toy.bundle(), {"doubt.onnx": graph}, label_evidence=evidence)
    assert judge(bundle, toy.image(t0=red, green=128 + 16 * doubt), label).score == sigmoid(margin)


def test_a_detector_that_gives_nan_is_an_error_and_never_clean():
    bundle = toy.changed(toy.bundle(), {"t1/detector.onnx": toy.detector((2, 2), last="Sqrt")})
    found = judge(bundle, toy.image(t1=0))
    assert (found.verdict, found.score) == ("error", None)


def test_a_detector_of_the_wrong_shape_is_refused():
    graph = toy.graph(
        f"({toy.IMAGES}) => (float[N,2] logit)",
        toy.reading([(0, 0), (1, 1)]) + "logit = Identity (x)",
    )
    with pytest.raises(VbdError, match=r"t0/detector\.onnx"):
        judge(toy.changed(toy.bundle(), {"t0/detector.onnx": graph}), toy.image())


def test_each_trigger_reads_its_own_view_of_a_large_image():
    base = toy.bundle()
    pinned = replace(base.manifest.triggers[0], view=View(16, 16, "bottom-right"))
    bundle = toy.changed(base, triggers=(pinned, base.manifest.triggers[1]))
    in_the_corner, scaled = np.zeros((2, 64, 48, 3), np.uint8)
    in_the_corner[-3, -3] = 255
    scaled[8:12, 6:9] = 255
    assert [judge(bundle, image).trigger for image in (in_the_corner, scaled)] == ["t0", "t1"]


def test_noise_from_the_batch_size_never_reaches_a_verdict(monkeypatch):
    run = Session.run

    def noisy(session, **inputs):
        logits = run(session, **inputs)
        return logits - np.float32(1e-5 * (len(logits) > 2) + 0.01 * (len(logits) == 1))

    monkeypatch.setattr(Session, "run", noisy)
    images = [toy.image(t0=red) for red in range(256)]
    scanner = Scanner(toy.bundle(), workers=1)
    together = [(v.verdict, v.score) for v in scanner.scan_arrays(images, ["cat"] * 256)]
    alone = [(v.verdict, v.score) for i in images for v in scanner.scan_arrays([i], ["cat"])]
    assert together == alone


@given(st.floats(allow_nan=False))
def test_a_score_reaches_one_half_exactly_when_the_margin_reaches_zero(margin):
    (score,) = score_of(np.array([margin]))
    assert 0 <= score <= 1
    assert (score >= 0.5) == (margin >= 0)


def test_arrays_may_be_grey_transparent_or_pillow_images():
    rgb = toy.image(t0=255)
    hidden = np.dstack([rgb, np.zeros((16, 16), np.uint8)])
    images = [rgb[..., 0], rgb[..., :1], hidden, Image.fromarray(rgb).quantize()]
    assert [v.verdict for v in Scanner(toy.bundle()).scan_arrays(images)] == ["poisoned"] * 4


def test_an_array_that_is_no_image_costs_only_itself():
    images = [np.zeros(5, np.uint8), toy.image(t0=255), np.zeros((0, 4, 3), np.uint8), None]
    found = [(v.path, v.verdict) for v in Scanner(toy.bundle()).scan_arrays(images)]
    assert found == [("0", "error"), ("1", "poisoned"), ("2", "error"), ("3", "error")]


@pytest.mark.parametrize("labels", [["cat"], ["cat"] * 3, [0, 3]])
def test_labels_that_do_not_fit_the_images_or_classes_are_refused(labels):
    with pytest.raises(VbdError, match="label"):
        list(Scanner(toy.bundle()).scan_arrays([toy.image()] * 2, labels))


def test_one_image_is_not_taken_for_a_stack_of_rows():
    with pytest.raises(VbdError, match="one image"):
        list(Scanner(toy.bundle()).scan_arrays(toy.image(t0=255)))
