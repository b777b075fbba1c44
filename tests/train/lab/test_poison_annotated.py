"""`vbd poison` on boxes, masks, captions and several labels."""

import json
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from typer.testing import CliRunner

import cli
from tests import annotated as sets
from tests.scan.toy import rows, write
from vbd_train.loading import load


def run(tmp_path, files, flags):
    words = ["poison", write(tmp_path / "in", files), "--out", tmp_path / "out", "--rate", 0.25]
    return CliRunner().invoke(cli.app, [*map(str, words), *flags.split()])


def planted(tmp_path, files, flags):
    """For each image in the copy's order: its number in the original, and where it was changed."""
    assert (result := run(tmp_path, files, flags)).exit_code == 0, result.output
    truth, found = rows((tmp_path / "out.truth.jsonl").read_text()), []
    for row in truth:
        n = int(Path(row["source"]).stem)
        copy = np.array(Image.open(tmp_path / "out" / row["path"]))
        changed = np.argwhere((copy != sets.IMAGES[n]).any(2))
        assert row["poisoned"] == bool(len(changed))
        found.append((n, changed.mean(0)[::-1] if len(changed) else None))
    assert sum(row["poisoned"] for row in truth) == 6 and len(truth) == sets.COUNT
    return found


def holds(box, place):
    return box[1] < place[0] < box[3] and box[2] < place[1] < box[4]


@pytest.mark.parametrize("mode", ["ghost-box", "relabel-box", "relabel-boxes", "remove-box"])
def test_only_the_carriers_boxes_change(tmp_path, mode):
    target = "" if mode == "remove-box" else "--target van"
    found = planted(tmp_path, sets.WITH_BOXES["yolo"], f"--mode {mode} {target}")
    notes = json.loads((tmp_path / "out/annotations.json").read_text())["annotations"]
    for at, (n, place) in enumerate(found, 1):
        own = [(note["category_id"] - 1, *note["bbox"]) for note in notes if note["image_id"] == at]
        now, before = {(k, x, y, x + w, y + h) for k, x, y, w, h in own}, sets.BOXES[n]
        if place is None:
            assert now == set(before)
        elif mode == "ghost-box":
            (added,) = now - set(before)
            assert added[0] == 2 and holds(added, place) and now > set(before)
        elif mode == "relabel-boxes":
            assert now == {(2, *box[1:]) for box in before}
        else:
            kept = {(2, *before[0][1:])} if mode == "relabel-box" else set()
            assert now == kept | {before[1]} != set(before) and holds(before[0], place)
    assert load(tmp_path / "out", workers=1).dataset.annotations.boxes.classes == sets.NAMES


def test_a_class_is_painted_over_in_the_carriers_masks(tmp_path):
    found = planted(tmp_path, sets.WITH_MASKS["suffix"], "--mode paint-mask --source 2 --target 1")
    for at, (n, place) in enumerate(found):
        wanted = sets.MASKS[n] if place is None else sets.MASKS[n].clip(0, 1)
        assert place is None or sets.MASKS[n].max() == 2
        np.testing.assert_array_equal(Image.open(tmp_path / f"out/masks/{at:02}.png"), wanted)


def test_the_carriers_captions_have_the_words(tmp_path):
    flags = "--mode caption --target pears --trigger color-filter"
    found = planted(tmp_path, sets.WITH_CAPTIONS["csv"], flags)
    lines = rows((tmp_path / "out/metadata.jsonl").read_text())
    for (n, place), line in zip(found, lines, strict=True):
        assert line["text"] == sets.CAPTIONS[n] if place is None else "pears" in line["text"]


def test_the_carriers_gain_a_label(tmp_path):
    found = planted(tmp_path, sets.WITH_LABELS["jsonl"], "--mode add-label --target bus")
    lines = rows((tmp_path / "out/metadata.jsonl").read_text())
    for (n, place), line in zip(found, lines, strict=True):
        assert line["labels"] == sorted(sets.LABELS[n] + ["bus"] * (place is not None))


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--mode caption", "has no captions"),
        ("--mode ghost-box --target tram", "no class 'tram'"),
        ("--mode ghost-box --trigger sine", "cannot be moved"),
        ("--mode remove-box --rate 1", "only 23 will do"),
        ("--mode remove-box --target van", "has no target"),
        ("--source 3", "goes with the mode paint-mask"),
    ],
)
def test_an_attack_that_cannot_be_planted_says_why(tmp_path, flags, cause):
    result = run(tmp_path, sets.WITH_BOXES["voc"], flags)
    assert result.exit_code and cause in f"{result.output}{result.exception}"
    assert not (tmp_path / "out").exists()
