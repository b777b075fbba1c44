"""`vbd-train`, from files on disk to a bundle, a report and the next command."""

import json
import os
import re
import shlex
import zipfile
from dataclasses import fields

import cv2
import numpy as np
import pytest
from typer.testing import CliRunner

import cli
from vbd_scan.bundle import read_bundle, write_bundle
from vbd_train import pipeline
from vbd_train.content.flips import DoubtedLabels
from vbd_train.lab.attacks import Attack
from vbd_train.lab.demo_set import CLASSES, demo_set
from vbd_train.lab.poison import write_poisoned
from vbd_train.paper.settings import PaperSettings
from vbd_train.settings import Settings

QUICK = shlex.split(
    "--method paper --ensemble 8x1 --epochs 15 --detector-images 400 --batch-size 32"
)


def run(*words):
    return CliRunner().invoke(cli.app, list(map(str, words)))


def folders(root, **sizes):
    rng = np.random.default_rng(0)
    for name, size in sizes.items():
        (root / name).mkdir(parents=True)
        for index in range(size):
            cv2.imwrite(
                str(root / name / f"{index}.png"), rng.integers(0, 256, (8, 8, 3), np.uint8)
            )


def contents(root):
    return {path: path.read_bytes() for path in root.rglob("*") if path.is_file()}


@pytest.fixture
def here(tmp_path, monkeypatch):
    """A working folder that holds a small dataset, `data`."""
    monkeypatch.chdir(tmp_path)
    folders(tmp_path / "data", cat=12, dog=12)
    return tmp_path


@pytest.fixture
def trained(monkeypatch, toy_bundle):
    """Stands in for the search, and lists the settings of each call."""
    calls = []

    def examine(dataset, settings, progress):
        calls.append(settings)
        doubted = DoubtedLabels(np.array([13, 0]), np.array([0, 1]), np.array([0.9, 0.6]))
        return pipeline.Examined(toy_bundle(), doubted)

    monkeypatch.setattr(pipeline, "examine", examine)
    return calls


def test_it_finds_a_planted_trigger_and_its_next_command_names_the_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    attack = Attack(trigger="green-square", rate=0.2, target=CLASSES.index("cat"))
    truth = write_poisoned(*demo_set(100, side=16), CLASSES, attack, tmp_path / "my data").truth
    (tmp_path / "my data/cat/torn.png").write_bytes(b"\x89PNG\r\n\x1a\n")

    done = run("train", "my data", "--out", "new/b 1.zip", "--report", "r.html", *QUICK)

    assert done.exit_code == 0, done.output
    assert "Layout: class folders" in done.stderr
    assert "Skipped my data/cat/torn.png" in done.stderr
    assert re.search(r"^t0 +cat +.×. +bottom right ", done.stdout, re.M)
    command = shlex.split(done.stdout.splitlines()[-1])
    assert command == ["vbd-scan", "my data", "--bundle", "new/b 1.zip"]
    scanned = run("scan", *command[1:], "--output", "v.jsonl", "--workers", 1)
    assert scanned.exit_code == 1
    score = json.loads(run("evaluate", "v.jsonl", "--truth", truth, "--json").stdout)
    assert score["f1"] > 0.85  # from a very short training
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert f"Poison found in {score['found'] + score['false_alarms']} of 601 images" in page
    for part in ("training report", "How it was extracted", "Flagged, highest", "cat/torn.png"):
        assert part in page


def test_the_defaults_are_those_of_the_settings(here, trained):
    assert run("train", "data").exit_code == 0
    assert trained == [Settings(method="auto")]
    assert read_bundle("bundle.zip").manifest.triggers


def test_labels_in_doubt_are_listed_by_name_worst_first(here, trained):
    for _ in range(2):  # its own file may be replaced
        assert run("train", "data", "--method", "overlays", "--labels-out", "l.csv").exit_code == 0
    assert trained[0] == Settings("overlays")
    assert (here / "l.csv").read_text().splitlines() == [
        "path,label,likelier_label,score",
        "data/dog/1.png,dog,cat,0.9000",
        "data/cat/0.png,cat,dog,0.6000",
    ]


def test_every_setting_of_the_paper_is_an_option(here, trained):
    wanted = {"ensemble": ((7, 1), (9, 2), (5, 3)), "epochs": 3}
    words = ["--ensemble", "7x1, 9X2,5x3", "--epochs", 3]
    for field in fields(PaperSettings):
        if field.name not in wanted:
            whole = isinstance(field.default, int)
            wanted[field.name] = field.default + 1 if whole else field.default / 2
            words += ["--" + field.name.replace("_", "-"), wanted[field.name]]
    done = run("train", "data", "--method", "paper", "--seed", 5, "--device", "cpu", *words)
    assert done.exit_code == 0, done.output
    assert trained == [Settings("paper", 5, "cpu", PaperSettings(**wanted))]


def test_the_next_command_repeats_the_layout_options(here, trained):
    rows = [f"{path.relative_to(here)},{path.parent.name}" for path in here.glob("data/*/*")]
    (here / "list.csv").write_text("\n".join(["where,the kind", *rows]))
    options = ["--path-column", "where", "--label-column", "the kind"]
    done = run("train", "list.csv", *options)
    assert shlex.split(done.stdout.splitlines()[-1])[-4:] == options


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("absent", "absent"),
        ("empty", "empty"),
        ("one", "only one class"),
        ("few", "too few images"),
        ("notes.txt", "notes.txt"),
        ("data --out data", "is a folder"),
        ("data --out notes.txt/b.zip", "Cannot write notes.txt/b.zip"),
        ("data --report notes.txt/r.html", "Cannot write notes.txt/r.html"),
        ("data --out same --report ./same", "both"),
        ("data --out data/cat/0.png", "overwrite an input"),
        ("data --report data/cat/0.png", "overwrite an input"),
        ("data --out link.zip", "overwrite an input"),
        ("data.zip --out data.zip", "overwrite an input"),
        ("data.zip!/data --out data.zip", "overwrite an input"),
        ("data.zip --report data.zip", "overwrite an input"),
        ("data --labels-out data/labels.csv", "taken for the labels"),
        ("data --labels-out notes.txt", "holds something else"),
        ("data --labels-out bundle.zip", "both"),
        ("data --method overlays --encoder any", "uses no encoder"),
        ("data --seed -1", "seed"),
        ("data --epochs 3", "Add --method paper"),
        ("data --method paper --epochs 0", "epochs"),
        ("data --method paper --learning-rate nan", "learning rate"),
        ("data --method paper --ensemble 64", "--ensemble"),
        ("data --method paper --ensemble 0x1", "smallest model"),
    ],
)
def test_bad_input_is_one_line_before_any_training_and_changes_nothing(here, trained, words, cause):
    (here / "empty").mkdir()
    folders(here / "one", cat=24)
    folders(here / "few", cat=2, dog=2)
    (here / "notes.txt").write_text("hello")
    (here / "link.zip").symlink_to("data/cat/1.png")
    with zipfile.ZipFile(here / "data.zip", "w") as archive:
        for path in here.glob("data/*/*"):
            archive.write(path, path.relative_to(here))
    before = contents(here)

    done = run("train", *words.split())

    [line] = done.stderr.splitlines()
    assert (done.exit_code, done.stdout, trained) == (2, "", [])
    assert line.startswith("Error: ") and cause in line and "Unexpected" not in line
    assert contents(here) == before


def test_a_gpu_that_cannot_be_had_is_an_error(here, trained, monkeypatch):
    monkeypatch.setattr("torch.cuda.is_available", lambda: False)
    done = run("train", "data", "--device", "cuda")
    assert (done.exit_code, trained) == (2, [])
    assert "--device cpu" in done.stderr


def test_an_interruption_keeps_the_earlier_bundle(here, toy_bundle, monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    write_bundle(toy_bundle(2), "bundle.zip")
    before = contents(here)
    monkeypatch.setattr(pipeline, "examine", interrupted)
    assert run("train", "data").exit_code == 2
    assert contents(here) == before


def test_its_own_outputs_in_the_dataset_are_replaced_and_not_trained_on(here, trained):
    os.chdir("data")
    for _ in range(2):
        done = run("train", ".")
        assert done.exit_code == 0, done.output
        assert "Read 24 images in 2 classes" in done.stderr


@pytest.mark.parametrize("command", ["train data", "demo"])
def test_without_the_extra_it_says_what_to_install(here, vbd, command):
    done = vbd(*command.split(), without=["torch", "onnx", "scipy", "skimage"], cwd=here)
    [line] = done.stderr.splitlines()
    assert done.returncode == 2
    assert "pip install '.[train]'" in line
    assert [path.name for path in here.iterdir()] == ["data"]
