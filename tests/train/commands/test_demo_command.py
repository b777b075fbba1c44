"""`vbd demo`, and the images that it makes."""

import re
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

import cli
from vbd_scan.bundle import read_bundle
from vbd_train.commands import demo
from vbd_train.lab.demo_set import CLASSES, demo_set


def test_the_set_is_even_repeatable_and_has_no_two_images_alike():
    images, labels = demo_set(10, side=16, seed=3)
    assert (images.shape, images.dtype) == ((10 * len(CLASSES), 16, 16, 3), np.uint8)
    assert np.bincount(labels).tolist() == [10] * len(CLASSES)
    assert len(np.unique(images, axis=0)) == len(images)
    assert np.array_equal(demo_set(10, side=16, seed=3)[0], images)


def test_it_finds_what_it_planted_and_replaces_only_an_earlier_demo(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(demo, "PER_CLASS", 200)
    for name in (demo.MARK, "dataset/cat/old.png", "overlays/old.png", "notes.txt"):
        Path("vbd-demo", name).parent.mkdir(parents=True, exist_ok=True)
        Path("vbd-demo", name).touch()

    done = CliRunner().invoke(cli.app, ["demo"])

    assert done.exit_code == 0, done.output
    figures = dict(re.findall(r"^(Precision|Recall) +([\d.]+)%", done.stdout, re.M))
    assert float(figures["Precision"]) > 90 and float(figures["Recall"]) > 90
    found = {t.target_class: t.kind for t in read_bundle("vbd-demo/bundle.zip").manifest.triggers}
    assert found == {"cat": "overlay", "rocket": "mark"}
    assert "vbd-demo/overlays" in done.stdout
    assert len(list(Path("vbd-demo/overlays/cat").iterdir())) > 50
    page = Path("vbd-demo/report.html").read_text(encoding="utf-8")
    assert "Poison found" in page and 'alt="Heat map"' in page
    assert not list(Path("vbd-demo").rglob("old.png"))
    assert Path("vbd-demo/notes.txt").exists()


@pytest.mark.parametrize(("out", "cause"), [("", "holds other files"), ("bundle.zip", "Cannot")])
def test_it_leaves_other_files_alone(tmp_path, out, cause):
    (tmp_path / "bundle.zip").write_text("mine")
    done = CliRunner().invoke(cli.app, ["demo", "--out", str(tmp_path / out)])
    assert done.exit_code == 2
    assert cause in done.stderr
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
