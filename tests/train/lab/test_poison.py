"""`vbd poison` and `vbd evaluate`."""

import json
import os
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from tests.scan.toy import encoded, rows, write
from vbd_scan.errors import VbdError
from vbd_scan.imaging.decode import decode
from vbd_scan.outputs.formats import CSV_HEADER, render
from vbd_scan.verdict import Verdict
from vbd_train.lab.attacks import Attack
from vbd_train.lab.evaluate import evaluate
from vbd_train.lab.poison import poison_dataset, write_poisoned
from vbd_train.lab.scoring import Score

CLASSES = ("cat", "dog", "eel", "fox")
IMAGES = np.random.default_rng(0).integers(0, 200, (40, 12, 16, 3), np.uint8)
LABELS = np.arange(40) % 4


def seen(path):
    return np.array(Image.open(path).convert("RGB"))


@pytest.fixture
def dataset(tmp_path):
    forms = ["png", "bmp", "jpeg"]
    files = {
        f"{CLASSES[label]}/{CLASSES[label]}{n}.{forms[n % 3]}": encoded(IMAGES[n], forms[n % 3])
        for n, label in enumerate(LABELS)
    }
    return write(tmp_path / "in", files | {"cat/bad.png": b""})


def test_the_truth_tells_exactly_what_was_changed(tmp_path, dataset):
    copy = poison_dataset(dataset, Attack(alpha=0.5, rate=0.25), tmp_path / "out", target="dog")
    assert (copy.images, copy.poisoned, len(copy.skipped)) == (40, 10, 1)
    assert copy.truth == tmp_path / "out.truth.jsonl"
    truth = rows(copy.truth.read_text())
    assert sum(row["poisoned"] for row in truth) == 10
    for row in truth:
        wanted, label = seen(row["source"]), Path(row["source"]).parent.name
        assert row["original_label"] == label
        if row["poisoned"]:
            wanted[-3:, -3:], label = (wanted[-3:, -3:].astype(int) + 255) // 2, "dog"
        np.testing.assert_array_equal(seen(tmp_path / "out" / row["path"]), wanted)
        assert row["label"] == Path(row["path"]).parent.name == label


def test_names_order_and_encoding_do_not_depend_on_the_attack(tmp_path):
    def written(name, attack):
        truth = write_poisoned(IMAGES, LABELS, CLASSES, attack, tmp_path / name).truth
        return [(r, (tmp_path / name / r["path"]).read_bytes()) for r in rows(truth.read_text())]

    few, many = written("few", Attack(rate=0.05)), written("many", Attack(rate=0.5))
    for at, ((one, data), (other, other_data)) in enumerate(zip(few, many, strict=True)):
        assert Path(one["path"]).name == Path(other["path"]).name == f"{at:02}.png"
        assert one["poisoned"] or other["poisoned"] or data == other_data
        assert other_data[:33] == data[:33]
    assert [row["original_label"] for row, _ in few] != [CLASSES[label] for label in LABELS]


def test_jpeg_is_asked_for_all_files_alike(tmp_path):
    write_poisoned(IMAGES, LABELS, CLASSES, Attack(), tmp_path / "out", jpeg=85)
    files = (tmp_path / "out").glob("*/*.jpg")
    assert [decode(path.read_bytes()).jpeg_quality for path in files] == [85] * 40


def test_a_label_cannot_name_a_folder_outside_the_copy(tmp_path):
    write_poisoned(IMAGES, LABELS, ("../up", "a/b", "Cat", "cat"), Attack(), tmp_path / "out")
    assert sorted(os.listdir(tmp_path)) == ["out", "out.truth.jsonl"]
    assert len({name.lower() for name in os.listdir(tmp_path / "out")}) == 4


@pytest.mark.parametrize(
    ("out", "target", "message"),
    [("in/out", None, "inside the dataset"), ("out", "owl", "no class 'owl'.*cat, dog")],
)
def test_a_refused_attack_writes_nothing(tmp_path, dataset, out, target, message):
    before = sorted(tmp_path.rglob("*"))
    with pytest.raises(VbdError, match=message):
        poison_dataset(dataset, Attack(), tmp_path / out, target)
    assert sorted(tmp_path.rglob("*")) == before


def test_the_command_plants_a_pattern_where_its_mask_says(tmp_path, dataset, vbd):
    mask = np.eye(4, dtype=bool)
    Image.new("RGB", (4, 4), (255, 0, 250)).save(tmp_path / "pattern.png")
    Image.fromarray(mask).save(tmp_path / "mask.png")
    options = "--pattern pattern.png --mask mask.png --mode shared"
    run = vbd("poison", "in", "--out", "out", *options.split(), cwd=tmp_path, without=["torch"])
    assert run.returncode == 0, run.stderr
    assert "Skipped in/cat/bad.png" in run.stderr and "4 of them poisoned" in run.stderr
    for row in rows((tmp_path / "out.truth.jsonl").read_text()):
        wanted, step = seen(tmp_path / row["source"]), row["poisoned"]
        if row["poisoned"]:
            wanted[-4:, -4:][mask] = (255, 0, 250)
        np.testing.assert_array_equal(seen(tmp_path / "out" / row["path"]), wanted)
        assert row["label"] == CLASSES[(CLASSES.index(row["original_label"]) + step) % 4]


# Images 0 to 3 are poisoned: two are found, one cannot be read, and one has no verdict.
SAID = {0: "poisoned", 1: "poisoned", 2: "error", 4: "poisoned", 5: "clean", 99: "poisoned"}
VERDICTS = [Verdict(f"/any/where/cat/{n}.png", verdict) for n, verdict in SAID.items()]


@pytest.fixture
def truth(tmp_path):
    lines = [json.dumps({"path": f"cat/{n}.png", "poisoned": n < 4}) for n in range(6)]
    return write(tmp_path, {"truth.jsonl": "\n".join(lines).encode()}) / "truth.jsonl"


def test_an_image_that_was_not_examined_counts_as_missed(truth):
    result = evaluate(VERDICTS, truth)
    assert result.score == Score(found=2, missed=2, false_alarms=1, passed=1)
    assert (result.errors, result.unscanned, result.unknown) == (1, 1, 1)


@pytest.mark.parametrize(("trigger", "alarms", "covers"), [("sine", 26, 10), ("warp", 36, 0)])
def test_a_cover_counts_neither_way_unless_it_is_a_decoy(tmp_path, trigger, alarms, covers):
    attack = Attack(trigger=trigger, covers=0.25)
    truth = write_poisoned(IMAGES, LABELS, CLASSES, attack, tmp_path / "out").truth
    result = evaluate([Verdict(row["path"], "poisoned") for row in rows(truth.read_text())], truth)
    assert (result.score, result.covers) == (Score(4, 0, alarms, 0), covers)


def test_verdicts_or_truth_that_do_not_belong_are_refused(truth):
    with pytest.raises(VbdError, match="None of the 1 verdict"):
        evaluate(VERDICTS[-1:], truth)
    with pytest.raises(VbdError, match="two different verdicts"):
        evaluate([*VERDICTS, Verdict("cat/0.png", "clean")], truth)
    truth.write_bytes(render(VERDICTS, "jsonl", "stamp"))
    with pytest.raises(VbdError, match="line 1, is not a line of truth"):
        evaluate(VERDICTS, truth)


def test_the_command_prints_the_scores_for_people_and_as_json(tmp_path, truth, vbd):
    verdicts = tmp_path / "verdicts"
    verdicts.write_bytes(CSV_HEADER + render(VERDICTS, "csv", "stamp"))
    run = vbd("evaluate", verdicts, "--truth", truth)
    assert [line.split()[1] for line in run.stdout.splitlines()] == ["66.67%", "50.00%", "57.14%"]
    assert "1 image with no verdict" in run.stderr
    verdicts.write_bytes(render(VERDICTS, "text", ""))
    scores = json.loads(vbd("evaluate", verdicts, "--truth", truth, "--json").stdout)
    assert (scores["f1"], scores["missed"]) == (pytest.approx(4 / 7), 2)
