"""A toy mark: t0's detector, with a witness whose odds for class c are pixel (0, c)'s reading."""

from dataclasses import replace

import cv2
import numpy as np
import pytest

from tests.scan import toy
from vbd_scan.bundle.manifest import Witness
from vbd_scan.engine.scoring import Scorer
from vbd_scan.outputs.overlays import Overlays
from vbd_scan.verdict import UNLABELLED

CAT, DOG = 0, 1


def marked(target):
    plain = toy.bundle(names=("t0",))
    odds = f"{toy.reading([(0, 0), (0, 1), (0, 2)])} odds = Identity (x)"
    heat = f"""{toy.reading([(0, 0), (0, 15), (15, 0), (15, 15)])}
        shape = Constant <value = int64[3] {{0,2,2}}> ()
        heat = Reshape (x, shape)"""
    files = {
        "witness.onnx": toy.graph(f"({toy.IMAGES}) => (float[N,3] odds)", odds),
        "heat.onnx": toy.graph(f"({toy.IMAGES}) => (float[N,2,2] heat)", heat),
    }
    parts = {"kind": "mark", "heat": "heat.onnx", "witness": Witness("witness.onnx", toy.VIEW, 3)}
    mark = replace(plain.manifest.triggers[0], target_class=target, **parts)
    return replace(toy.changed(plain, triggers=(mark,)), files={**plain.files, **files})


@pytest.mark.parametrize(
    ("target", "label", "logit", "odds", "margin"),
    [
        ("cat", CAT, -1, 2, 1),  # content tips a borderline image either way
        ("cat", CAT, 1, -2, -1),
        ("cat", CAT, -5, 2, -5),  # too far off to be asked
        ("cat", CAT, 5, -3, 5),  # past the threshold for any image, so content cannot clear it
        ("cat", DOG, 1, 2, -3),
        ("cat", UNLABELLED, 1, 2, -3),
        (None, DOG, -1, 2, 1),  # a mark in all classes is every labelled image's own
        (None, UNLABELLED, -1, 2, -5),
    ],
)
def test_the_witness_weighs_only_borderline_images_of_the_marks_class(
    target, label, logit, odds, margin
):
    image = np.full((1, toy.SIDE, toy.SIDE, 3), 128, np.uint8)
    image[(0, *toy.SPOTS["t0"], 0)], image[0, 0, max(label, 0), 0] = (
        128 + 16 * logit,
        128 + 16 * odds,
    )
    scores = Scorer(marked(target)).score({toy.VIEW: image}, np.array([label]))
    assert scores.margin.tolist() == [margin]


def test_a_marks_overlay_is_the_image_beside_its_heat_map(tmp_path):
    image = np.full((toy.SIDE, toy.SIDE, 3), 100, np.uint8)
    image[-1, -1, 0] = 255
    picture = cv2.imread(Overlays(tmp_path, marked("cat")).draw(image, "t0", "a.png"))
    assert picture.shape == (256, 512, 3) and (picture[:200, :256] == 100).all()
    assert picture[220, 256 + 220].mean() > 2 * picture[30, 256 + 30].mean()
