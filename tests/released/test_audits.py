"""What commit 68b0c7b added: bundles with marks, the audit's folder, and `vbd_train.audit`."""

import json
import shutil
import tarfile
from pathlib import Path

import cv2
import numpy as np
import pytest

import vbd_train
from tests.scan import toy
from tests.train.conftest import search  # noqa: F401
from vbd_scan import Scanner
from vbd_scan.bundle import read_bundle
from vbd_scan.outputs.formats import read_verdicts

MODELS = Path(__file__).parents[2] / "models"
WRITTEN = Path(__file__).with_name("written") / "68b0c7b"


@pytest.fixture
def images(station):
    """Two samples, cut to ever more colour levels. The station gets that release's files."""
    shutil.rmtree("in")
    shutil.copytree(MODELS / "samples", "in")
    shutil.copytree(WRITTEN, ".", dirs_exist_ok=True)
    with tarfile.open("audit.tar.xz") as archive:
        archive.extractall(filter="data")
    samples = [
        cv2.imread(f"in/{name}.png", cv2.IMREAD_COLOR_RGB) for name in ("coffee/0", "astronaut/1")
    ]
    steps = [255 / (levels - 1) for levels in (8, 10, 12, 16, 24, 32, 256)]
    cut = [np.rint(np.rint(x / step) * step).astype(np.uint8) for x in samples for step in steps]
    cv2.imwrite("in/rocket/levels.png", cut[0][..., ::-1])
    return cut


@pytest.mark.parametrize("label", ["rocket", "cat", None])
def test_a_marks_scores_are_those_of_the_release(images, label):
    assert read_bundle("audit/bundle.zip").manifest.format_version == 2
    pinned = json.loads(Path("scores.json").read_text())[str(label)]
    found = list(Scanner("audit/bundle.zip", device="cpu").scan_arrays(images, [label] * 14))
    assert [[each.verdict, each.trigger] for each in found] == [row[:2] for row in pinned]
    assert [each.score for each in found] == pytest.approx([row[2] for row in pinned], abs=0.02)


@pytest.mark.parametrize("name", ["verdicts.txt", "verdicts.jsonl", "verdicts.csv"])
def test_its_verdict_files_resume(images, run, name):
    shutil.copy("verdicts.jsonl.digests", ".verdicts.jsonl.digests")
    written = Path(name).read_bytes()
    printed = run(f"scan in --bundle audit/bundle.zip --workers 1 --output {name} --resume", 1)
    assert "Resumed after 12 earlier" in printed and Path(name).read_bytes() == written


def test_its_audit_folder_opens_and_a_new_audit_there_loses_none_of_it(images, run, search):  # noqa: F811
    flagged = [each for each in read_verdicts("audit/verdicts.csv") if each.verdict == "poisoned"]
    assert len(flagged) == 148 and "rocket" in run("inspect audit/bundle.zip")
    run("sanitize in --bundle audit/bundle.zip --out copy --workers 1")
    assert not Path("copy/rocket/levels.png").exists() and Path("copy/rocket/0.png").exists()
    before = toy.tree(Path("audit"))
    toy.write(Path("new"), toy.many(30))
    run("audit new --out audit --workers 1 --no-labels", 1)
    assert set(before.values()) <= set(toy.tree(Path("audit/vbd-earlier-1")).values())


def test_the_python_call(station, search):  # noqa: F811
    pictures, steps = [toy.image()] * 30, []
    flags = {"method": "auto", "encoder": None, "seed": 0, "device": "cpu", "workers": 1}
    flags |= {"layout": "auto", "path_column": None, "label_column": None}
    result = vbd_train.audit(
        images=pictures, labels=["a", "b"] * 15, progress=lambda *step: steps.append(step), **flags
    )
    assert isinstance(result, vbd_train.Audit) and result.clean and len(steps[0]) == 3
    assert result.poisoned.tolist() == [False] * 30 and (result.scores < 0.5).all()
    assert [verdict.verdict for verdict in result.verdicts] == ["clean"] * 30
    assert result.triggers == result.bundle.manifest.triggers and result.doubted_labels == ()
    assert "<html" in result.report and "<iframe" in result._repr_html_()
    result.save("saved.zip")
    assert read_bundle("saved.zip").manifest.classes == ("a", "b")
