"""The bundles in models/ were released. Every later release must give the same verdicts by them."""

import json
from pathlib import Path

import cv2
import numpy as np
import pytest

from vbd_scan import Scanner

MODELS = Path(__file__).parents[2] / "models"
WRITTEN = Path(__file__).with_name("written")
PINNED = WRITTEN / "demo-verdicts.json"
GRID = 255 * np.array(
    [
        [(0, 1, 0), (0, 0, 0), (1, 0, 0)],
        [(0, 0, 0), (1, 1, 0), (0, 0, 0)],
        [(1, 0, 1), (0, 0, 0), (0, 0, 1)],
    ]
)


def ladder():
    """Two samples under each trigger at rising opacity, so that some scores are borderline."""
    images = []
    for name in ("coffee/0.png", "astronaut/1.png"):
        sample = cv2.imread(str(MODELS / "samples" / name), cv2.IMREAD_COLOR_RGB)
        for box, colours, top in ((np.s_[29:, 29:], GRID, 0.5), (np.s_[15:17], 255, 0.2)):
            for alpha in np.linspace(0, top, 8):
                images.append(sample.copy())
                images[-1][box] = np.rint((1 - alpha) * sample[box] + alpha * colours)
    return np.stack(images)


def verdicts(method, label):
    images = ladder()
    with Scanner(MODELS / f"demo-{method}.zip", device="cpu") as scanner:
        found = scanner.scan_arrays(images, [label] * len(images))
    return [[verdict.verdict, verdict.trigger, verdict.score] for verdict in found]


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_the_three_poisoned_samples_are_flagged_without_pytorch(vbd, method):
    bundle = MODELS / f"demo-{method}.zip"
    done = vbd(
        "scan", MODELS / "samples", "--bundle", bundle, "--format", "jsonl", without=["torch"]
    )
    lines = [json.loads(line) for line in done.stdout.splitlines()]
    flagged = {(Path(v["path"]).name, v["target_class"]) for v in lines if v["verdict"] != "clean"}
    assert (done.returncode, len(lines)) == (1, 11)
    assert flagged == {("2.png", "cat"), ("3.png", "cat"), ("4.png", "cat")}


@pytest.mark.parametrize("label", ["cat", "rocket", None])
@pytest.mark.parametrize("method", ["auto", "paper"])
def test_scores_are_those_of_the_release(method, label):
    pinned, found = json.loads(PINNED.read_text())[f"{method} {label}"], verdicts(method, label)
    assert [row[:2] for row in found] == [row[:2] for row in pinned]
    assert [row[2] for row in found] == pytest.approx([row[2] for row in pinned], abs=0.01)


@pytest.mark.parametrize("label", ["cat", None])
def test_label_evidence_weighs_as_it_did(label):
    images = []
    for name in ("coffee/0.png", "cat/0.png"):
        sample = cv2.imread(str(MODELS / "samples" / name), cv2.IMREAD_COLOR_RGB)
        for alpha in np.linspace(0, 0.08, 12):
            images.append(sample.copy())
            images[-1][29:, 29:] = np.rint((1 - alpha) * sample[29:, 29:] + alpha * GRID)
    pinned = json.loads((WRITTEN / "evidence-scores.json").read_text())
    assert pinned["cat"][4] > 0.5 > pinned["None"][4]  # a cup of coffee that is called a cat
    found = Scanner(WRITTEN / "evidence.zip", device="cpu").scan_arrays(images, [label] * 24)
    assert [verdict.score for verdict in found] == pytest.approx(pinned[str(label)], abs=0.01)
