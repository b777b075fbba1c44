"""`vbd audit`, with the toy bundle in place of a search. The demo's test runs a real one."""

import csv
import shlex
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from typer.testing import CliRunner

import cli
from tests.scan import toy
from vbd_scan.bundle.manifest import Coverage, Group, LabelWarning
from vbd_train.content.flips import DoubtedLabels

TRAIN = {f"train/{name}/{n:02}.png": toy.CLEAN for name in ("cat", "dog") for n in range(12)}


def run(*words):
    return CliRunner().invoke(cli.app, [*map(str, words), "--workers", "1", "--device", "cpu"])


def verdicts(path="vbd-audit/verdicts.csv"):
    with open(path, newline="") as file:
        return {row["path"]: (row["verdict"], row["score"]) for row in csv.DictReader(file)}


def animation():
    first, second = Image.fromarray(toy.image()), Image.fromarray(toy.image(t0=255))
    first.save("a.png", save_all=True, append_images=[second])
    return Path("a.png").read_bytes()


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch, search):
    monkeypatch.chdir(tmp_path)
    return toy.write(tmp_path / "data", TRAIN)


def test_it_writes_one_folder_and_its_next_command_makes_the_copy(here, search):
    toy.write(here, {"train/cat/bad.png": toy.FAINT})
    search.labels = DoubtedLabels(np.array([0]), np.array([1]), np.array([0.9]))
    done = run("audit", "data")
    assert done.exit_code == 1, done.output
    written = ["bundle.zip", "groups.csv", "labels.csv", "overlays/train/cat/bad.png"]
    written += ["report.html", "review.html", "summary.json", "verdicts.csv"]
    assert sorted(toy.tree("vbd-audit")) == written
    assert "data/train/cat/00.png,cat,dog" in Path("vbd-audit/labels.csv").read_text()
    assert "Poison found in 1 of 25 images" in Path("vbd-audit/report.html").read_text("utf-8")
    assert "t0 (cat), 1 flagged" in done.stdout and len(done.stdout.splitlines()) < 10
    assert run(*shlex.split(done.stdout.splitlines()[-1])[1:]).exit_code == 0
    assert TRAIN.keys() == toy.tree("vbd-audit/clean").keys() - {"vbd-left-out.jsonl"}


@pytest.mark.parametrize(
    ("name", "content", "flags", "code"),
    [
        ("README.md", b"hello", ["--strict"], 0),
        ("test/dog/1.png", toy.POISONED, [], 1),
        ("train/.hidden/1.png", toy.POISONED, [], 1),
        ("train/dog/frames.png", animation, [], 1),
        ("train/dog/big.png", toy.encoded(toy.image(t0=255).repeat(2, 0).repeat(2, 1)), [], 1),
        ("train/cat/1.png", toy.POISONED, ["--ignore", "t0"], 0),
        ("test/dog/torn.png", toy.CLEAN[:40], [], 2),
        ("test/dog/torn.png", toy.CLEAN[:40], ["--skip", "torn.*"], 0),
        ("load.py", b"print()", [], 0),
        ("load.py", b"print()", ["--strict"], 2),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_its_verdicts_and_exit_code_are_the_scanners(here, name, content, flags, code):
    toy.write(here, {name: content() if callable(content) else content})
    done = run("audit", "data", *flags)
    scanned = run("scan", "data", "--bundle", "vbd-audit/bundle.zip", "--output", "v.csv", *flags)
    assert (done.exit_code, scanned.exit_code) == (code, code), done.output
    assert verdicts() == verdicts("v.csv")
    if code == 2:
        assert name in done.stdout.partition("Not examined:")[2]
        assert 'class="card doubt"' in Path("vbd-audit/report.html").read_text("utf-8")


def test_the_scan_takes_trainings_pixels_but_not_for_a_file_that_changed(here, search):
    def meanwhile():
        search.datasets[0].images[:] = toy.image(t0=255)  # only a scan that reuses these flags any
        toy.write(here, {"train/cat/03.png": toy.encoded(toy.image(t0=1))})

    search.meanwhile = meanwhile
    run("audit", "data")
    assert [p for p, v in verdicts().items() if v[0] == "clean"] == ["data/train/cat/03.png"]


@pytest.mark.parametrize(
    ("fields", "code", "said"),
    [
        ({"searches": (Coverage("overlays", "skipped", "Few."),)}, 2, "could not be searched"),
        (
            {"searches": (Coverage("marks", "skipped", "Few."),)},
            0,
            "Not searched for:\n  marks: Few.",
        ),
        ({"not_judged": ("cat", "dog")}, 2, "could not be searched"),
        ({"not_judged": ("cat",)}, 0, "too small to search: cat"),
        ({"worth_a_look": (Group("dog", 9, "Snow.", {}),)}, 0, "1 group in dog"),
        ({"label_warnings": (LabelWarning("dog", 0.3, ("cat",)),)}, 0, "in dog: about 30%"),
    ],
)
def test_with_no_trigger_only_a_set_that_was_searched_is_clean(search, fields, code, said):
    search.bundle = toy.changed(search.bundle, triggers=(), **fields)
    done = run("audit", "data", "--sanitize")
    assert (done.exit_code, said in done.stdout) == (code, True), done.output
    assert Path("vbd-audit/clean").exists() == (code == 0)


@pytest.mark.parametrize("words", ["data/train/cat", "data --no-labels"])
def test_without_labels_a_finding_is_a_repeated_pattern(here, search, words):
    toy.write(here, {f"train/cat/b{n}.png": toy.FAINT if n else toy.POISONED for n in range(9)})
    done = run("audit", *words.split())
    assert done.exit_code == 1 and "A repeated pattern is on 1 of" in done.stdout, done.output
    assert set(search.datasets[0].labels) == {-1}


def test_inside_the_dataset_its_outputs_are_replaced_and_never_read(here, search, monkeypatch):
    monkeypatch.chdir(here / "train")
    Path("cat/bad.png").write_bytes(toy.POISONED)
    assert run("audit", ".").exit_code == 1
    Path("cat/bad.png").unlink()
    done = run("audit", ".", "--strict")
    assert done.exit_code == 0, done.output
    assert search.datasets[1].classes == ("cat", "dog") and len(verdicts()) == 24
    assert not list(Path("vbd-audit").rglob("*.png"))
    Path("vbd-audit/overlays/hidden.png").write_bytes(toy.POISONED)
    assert run("audit", ".").exit_code == 2


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("absent", "absent"),
        ("data --out mine", "mine/labels.csv is not from an earlier audit"),
        ("data --out mine/labels.csv", "Cannot write"),
        ("data --out data", "taken for the labels"),
        ("data --out data/audit --sanitize", "inside the dataset"),
        ("data --out old --sanitize", "not an empty folder"),
        ("data --report x --output x", "one place"),
        ("data --method paper --encoder any", "uses no encoder"),
    ],
)
def test_bad_input_is_one_line_before_any_search_and_changes_nothing(search, words, cause):
    toy.write(Path(), {"mine/labels.csv": b"path,label\n", "old/clean/1.png": toy.CLEAN})
    before = toy.tree(".")
    done = run("audit", *words.split())
    [line] = done.stderr.splitlines()
    assert (done.exit_code, search.datasets, toy.tree(".")) == (2, [], before)
    assert cause in line


def test_a_flagged_image_is_no_label_in_doubt_and_searches_are_no_files(here, search):
    toy.write(here, {"train/cat/00.png": toy.POISONED})
    search.labels = DoubtedLabels(np.array([0, 1]), np.array([1, 1]), np.array([0.9, 0.8]))
    search.bundle = toy.changed(search.bundle, searches=(Coverage("grain", "limited", "Few."),))
    done = run("audit", "data")
    labels, page = (
        Path("vbd-audit", name).read_text("utf-8") for name in ("labels.csv", "report.html")
    )
    assert "01.png" in labels and "00.png" not in labels
    assert "VBD audit report" in page and page.count("cat</bdi> →") == 1
    assert (
        "Searched, with limits:\n  added noise" in done.stdout and "Not examined" not in done.stdout
    )


def test_the_common_flags_come_first_and_fit_one_screen(vbd):
    lines = vbd("audit", "--help", env={"COLUMNS": "80"}).stdout.splitlines()
    screen = "\n".join(lines[:24])
    assert all(flag in screen for flag in ("--out ", "--sanitize", "--encoder", "--no-labels"))
    assert "--ensemble" not in "\n".join(lines[: len(lines) // 2])
