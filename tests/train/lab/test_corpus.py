"""Recording candidates, fitting the judge to them, and checking it on unseen sources."""

from dataclasses import replace

import cv2
import msgspec
import numpy as np
import pytest

from tests.scenes import CLASSES, scenes
from vbd_train.judge.labels import LabelLink
from vbd_train.judge.model import Route
from vbd_train.judge.signs import Signs
from vbd_train.lab.corpus import recording
from vbd_train.lab.corpus.cases import Case, made
from vbd_train.lab.corpus.checking import left_out_in_turn
from vbd_train.lab.corpus.edits import ALL_EDITS
from vbd_train.lab.corpus.recording import Record, Seen
from vbd_train.lab.demo_set import demo_set
from vbd_train.loading import from_arrays


def record(source, planted, sharpness, rng):
    """A mark, whose only telling sign is its sharpness."""
    signs = Signs(scenes=50, lean=1, relabelled=1, surely_relabelled=0.8, diversity=1)
    signs = replace(signs, blind_diversity=1, clarity=1, sharpness=sharpness + rng.normal(0, 0.03))
    seen = Seen("marks", list(range(50)), LabelLink(0, 1, True, ""), signs, planted, planted)
    return Record(source, Case("blur" * planted), 0, [seen])


def test_a_source_is_judged_by_the_others_alone():
    rng = np.random.default_rng(0)
    records = [record(s, n % 2, 0.1 + n % 2 * 0.8, rng) for s in "abcd" for n in range(20)]
    records += [record("odd", 0, 0.9, rng)] * 60
    results = left_out_in_turn([r for r in records if r.source != "odd"])
    assert all(r.is_found == bool(r.record.case.edit) and not r.is_false_alarm for r in results)
    assert all(r.is_false_alarm for r in left_out_in_turn(records) if r.record.source == "odd")


@pytest.mark.parametrize("edit", ALL_EDITS)
def test_an_attack_changes_its_carriers_alone(edit):
    images, labels = scenes(40)
    dataset, carriers, _ = made("s", from_arrays(images, labels, CLASSES), Case(edit, rate=0.1))
    changed = [row for row in range(40) if (dataset.photograph(row) != images[row]).any()]
    assert changed == carriers.tolist() == np.flatnonzero(dataset.labels != labels).tolist()
    assert len(changed) == 4


def test_the_command_records_each_case_once_and_writes_weights(tmp_path, monkeypatch, capfd):
    from vbd_train.commands.bench_judge import bench_judge

    cases = [Case("stamp", "overlays"), Case(search="overlays")]
    monkeypatch.setattr(recording, "cases_for", lambda source, dataset: cases)
    for seed in range(2):
        for row, (image, label) in enumerate(zip(*demo_set(80, seed=seed), strict=True)):
            (folder := tmp_path / f"set{seed}" / str(label)).mkdir(parents=True, exist_ok=True)
            cv2.imwrite(str(folder / f"{row}.png"), image)
    sources, out = [tmp_path / "set0", tmp_path / "set1"], tmp_path / "out"
    bench_judge(sources, out)
    monkeypatch.delattr(recording, "_record")
    bench_judge(sources, out)
    assert "| All | 2 | 0 | 0 | 2 | 2 | 2 | 0 |" in (out / "table.md").read_text()
    assert msgspec.json.decode((out / "weights.json").read_bytes(), type=list[Route])
