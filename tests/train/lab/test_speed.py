"""`vbd bench speed`: what it runs and how it pairs the times, not the times themselves."""

import json
import os
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

import cli
from tests import annotated
from tests.scan import toy
from vbd_scan.bundle import write_bundle
from vbd_scan.errors import VbdError
from vbd_train.lab.speed import ratios

pytestmark = pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="needs Linux")


def test_each_ratio_sets_the_right_two_commands_against_each_other(tmp_path, monkeypatch):
    def run(words, root=None, cores=2):
        seconds = 1.0
        if "--out" in words:
            write_bundle(toy.bundle(), words[words.index("--out") + 1])
            images = len(list(Path(words[words.index("--out") - 1]).glob("*/*")))
            seconds = images / cores / (4 if "overlays" in words else 1)
        return ratios.Run(seconds * (2 if root else 1), 0.5 if "-c" in words else 0.75, 0, "")

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(ratios, "run_python", run)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: {0, 1})
    toy.write(tmp_path, {"old/cli.py": b""})
    np.savez("set.npz", images=np.stack([toy.image()] * 80), labels=np.arange(80) % 2)
    words = ["bench", "speed", "set.npz", "--baseline", "old", "--json", "--parts"]
    done = CliRunner().invoke(cli.app, [*words, "auto,overlays,cores,size,scan,start,mark"])
    found = [json.loads(line)["ratio"] for line in done.stdout.splitlines()]
    assert found == [0.5, 0.125, 2, 10, 0.5, 1.5]
    assert done.exit_code == 2 and "lacks the trigger" in done.stderr  # the toy holds no mark


def test_annotations_are_timed_against_the_same_photographs_alone(tmp_path, monkeypatch):
    def run(words, more):
        assert more == {"VBD_CACHE_GB": "0"}
        return ratios.Run(sum(p.is_file() for p in Path(words[2]).rglob("*")), 0, 0, "")

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(ratios, "run_python", run)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: {0, 1})
    photographs = annotated.images("bare/{}.png")
    toy.write(tmp_path, photographs | annotated.images("set/{}.png"))
    toy.write(tmp_path, annotated.each("set/{}.xml", annotated.voc))
    words = ["bench", "speed", "--json", "--parts", "annotations"]
    row = json.loads(CliRunner().invoke(cli.app, [*words, "set"]).stdout)
    assert (row["ratio"], row["against_seconds"]) == (2, len(photographs))
    assert "no folder of images with boxes" in CliRunner().invoke(cli.app, [*words, "bare"]).stderr


def test_a_command_runs_on_the_source_and_the_cores_that_it_is_given(tmp_path):
    (tmp_path / "only_here.py").write_text("import os; assert len(os.sched_getaffinity(0)) == 1")
    before = os.sched_getaffinity(0)
    assert ratios.run_python(["-m", "only_here"], tmp_path, cores=1).peak_bytes > 1e6
    assert os.sched_getaffinity(0) == before
    with pytest.raises(VbdError, match="only_here"):
        ratios.run_python(["-m", "only_here"])
