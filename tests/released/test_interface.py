"""The names, flags and fields that the docs of earlier releases offer."""

import dataclasses
import json
import os
from pathlib import Path

import numpy as np
import pytest
import typer
from PIL import Image

import cli
from tests.scan import toy

FLAGS = [
    each
    for file in sorted(Path(__file__).with_name("written").rglob("flags.json"))
    for each in json.loads(file.read_text()).items()
]
FIELDS = ["path", "verdict", "score", "trigger", "target_class", "overlay", "reason"]
TABLE = "--path-column file --label-column kind"


@pytest.fixture
def table(station):
    """`in` without its odd files, and a manifest whose columns must be named."""
    for path in ["in/cat/empty.png", "in/cat/new\nline.png", 'in/cat/a,"b" é.png']:
        os.remove(path)
    os.remove("in/rocket/link.png")
    rows = [f"{path},x,{path.parent.name}\n" for path in sorted(Path("in").glob("*/*"))]
    Path("list.csv").write_text("file,label,kind\n" + "".join(rows))


@pytest.mark.parametrize(("name", "flags"), FLAGS)
def test_every_flag_is_there_with_its_default(name, flags):
    command = typer.main.get_command(cli.app)
    for word in name.split():
        command = command.commands[word]
    defaults = {flag: option.default for option in command.params for flag in option.opts}
    found = json.loads(json.dumps({flag: defaults[flag] for flag in flags}, default=str))
    assert found == flags


def test_the_python_api(station):
    from vbd_scan import Scanner, VbdError, Verdict

    options = {"device": "cpu", "workers": 1, "public_key": "test-only.pub", "scheduler": None}
    with Scanner("evidence.zip", ignore=(), use_labels=True, **options) as scanner:
        assert scanner.device == "cpu"
        found = list(scanner.scan(paths=[Path("in/cat/2.png"), "gone.png"]))
        picture = Image.open("in/cat/2.png")
        images = [picture, np.asarray(picture).transpose(2, 0, 1) / 255, -np.ones((32, 32))]
        arrays = list(scanner.scan_arrays(images=images, labels=["cat", 1, None]))
    scanner.close()
    assert found[0] == Verdict("in/cat/2.png", "poisoned", 1.0, "t0", "cat", None, None)
    assert found[1].verdict == "error" and found[1].reason
    assert [(v.path, v.verdict) for v in arrays] == [
        ("0", "poisoned"),
        ("1", "poisoned"),
        ("2", "error"),
    ]
    assert [field.name for field in dataclasses.fields(Verdict)][: len(FIELDS)] == FIELDS
    with pytest.raises(dataclasses.FrozenInstanceError):
        found[0].verdict = "clean"
    [ignored] = Scanner("evidence.zip", ignore=["t0"]).scan_arrays([picture])
    assert ignored.verdict == "clean"
    with pytest.raises(VbdError, match="t9"):
        Scanner("evidence.zip", ignore=["t9"])


def test_scan_takes_its_layout_flags(run, table):
    scan = "scan --bundle evidence.zip --workers 1"
    assert "Used a label for 11" in run(f"{scan} list.csv {TABLE} --format csv", 1)
    assert "Used a label for 11" in run(f"{scan} in --layout folders --report page.html", 1)
    assert "cat/2.png" in Path("page.html").read_text("utf-8")


def test_inspect_shows_one_trigger(run):
    shown = run("inspect evidence.zip --trigger t0 --public-key test-only.pub")
    assert "t0" in shown and shown != run("inspect evidence.zip --public-key test-only.pub")


def test_sanitize_lists_what_it_relabels(run, table):
    flags = "--public-key test-only.pub --device cpu --workers 1 --layout auto"
    run(f"sanitize list.csv --bundle evidence.zip --out copy --relabel {flags} {TABLE}")
    rows = toy.rows(Path("copy/vbd-left-out.jsonl").read_text())
    keys = [
        "path",
        "action",
        "verdict",
        "score",
        "trigger",
        "reason",
        "old_label",
        "new_label",
        "new_path",
    ]
    assert all(set(keys) <= row.keys() for row in rows)
    assert [(row["action"], row["old_label"]) for row in rows] == [("relabelled", "cat")] * 3
    run("sanitize in --bundle evidence.zip --out all --ignore t0")
    assert len(list(Path("all").rglob("*.png"))) == 11


def test_poison_and_evaluate(run, table):
    attack = "--mode all-to-one --trigger color-grid --alpha 0.5 --rate 0.3 --target cat --seed 1"
    run(f"poison in/ --out bad {attack} --layout folders")
    run("scan bad --bundle evidence.zip --workers 1 --output bad.jsonl", 1)
    scores = json.loads(run("evaluate bad.jsonl --truth bad.truth.jsonl --json"))
    assert scores["recall"] == 1
    Image.new("RGB", (4, 4), "white").save("white.png")
    own = "--pattern white.png --mask white.png --stretch --rate 0.3 --jpeg 90"
    run(f"poison list.csv --out white {own} {TABLE}")
    assert sum(np.min(Image.open(file)) > 250 for file in Path("white").rglob("*.jpg")) == 3


def test_the_benchmark_lists_its_cells(run):
    places = "--out results --cache cache --keep-bundles --seeds 0 --method paper --device cpu"
    assert "cifar10" in run(f"bench retrain --list {places}")
