"""What `vbd audit` searches, and what becomes of its folder. The toy bundle stands for a search."""

import io
import json
import shlex
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from tests.scan import toy
from tests.scan.datasets.sources.packing import npz, zipped
from tests.train.commands.test_audit_command import TRAIN, run, verdicts
from vbd_scan.bundle import read_bundle
from vbd_scan.bundle.manifest import Group

ROOT = Path(__file__).parents[3]
BAD = {"train/cat/bad.png": toy.POISONED}
MARKED = toy.image(t1=7)  # no detector sees it, but a test can tell it from the others
RESULTS = {"bundle.zip", "groups.csv", "labels.csv", "report.html", "summary.json", "verdicts.csv"}
RESULTS.add("review.html")


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch, search):
    monkeypatch.chdir(tmp_path)
    return toy.write(tmp_path / "data", TRAIN)


def summary(folder="vbd-audit"):
    return json.loads(Path(folder, "summary.json").read_text())


def marked_labels(search):
    dataset = search.datasets[-1]
    labels = dataset.labels[[np.array_equal(image, MARKED) for image in dataset.images]]
    return [dataset.classes[label] if label >= 0 else None for label in labels]


FLAT = {f"images/{n}.png": toy.CLEAN for n in range(24)} | {"images/x.png": toy.encoded(MARKED)}
ROWS = "".join(f"images/{n}.png,{toy.CLASSES[n % 2]},train\n" for n in range(24))
HEAD, LAST = "path,label,split\n", "images/x.png,dog,val\n"
STACK = {"x_train": [toy.image()] * 24, "y_train": ["cat", "dog"] * 12}
SPLITS = {
    "folders": (TRAIN | {"val/dog/x.png": toy.encoded(MARKED)}, "dog"),
    "no-labels": (TRAIN | {"test/x.png": toy.encoded(MARKED)}, None),
    "archive": (TRAIN | {"val.zip": zipped({"dog/x.png": toy.encoded(MARKED)})}, "dog"),
    "column": (FLAT | {"labels.csv": (HEAD + ROWS + LAST).encode()}, "dog"),
    "tables": (
        FLAT | {"train.csv": (HEAD + ROWS).encode(), "val.csv": (HEAD + LAST).encode()},
        "dog",
    ),
    "arrays": ({"d.npz": npz(**STACK, x_test=[MARKED], y_test=["dog"])}, "dog"),
}


@pytest.mark.parametrize("form", SPLITS)
def test_every_split_is_searched_under_its_labels(search, form):
    files, label = SPLITS[form]
    done = run("audit", toy.write(Path("set"), files))
    assert done.exit_code == 0 and "no search" not in done.output, done.output
    assert marked_labels(search) == [label] and len(search.datasets[0].labels) == 25


@pytest.mark.parametrize("form", ["TIFF", "PNG", "WEBP"])
def test_every_page_is_searched_and_its_file_is_counted_once(here, search, form):
    first, file = Image.fromarray(toy.image()), io.BytesIO()
    later = [Image.fromarray(MARKED), first]
    first.save(file, form, save_all=True, append_images=later, lossless=True)
    toy.write(here, {"train/dog/pages.img": file.getvalue()})
    done = run("audit", "data")
    assert marked_labels(search) == ["dog"] and "1 later page of 1 file" in done.output
    assert "first frame" not in done.output
    assert summary()["images"] == 25


def test_masks_are_neither_searched_nor_counted_but_are_scanned(here, search):
    masks = {name.replace(".png", "_mask.png"): toy.encoded(MARKED) for name in TRAIN}
    toy.write(here, masks)
    assert run("audit", "data").exit_code == 0
    assert (marked_labels(search), summary()["images"], len(verdicts())) == ([], 24, 48)
    toy.write(here, {"train/cat/03_mask.png": toy.POISONED})
    assert run("audit", "data").exit_code == 1


def test_the_summary_and_the_groups_say_what_was_found(here):
    toy.write(here, BAD | {"train/cat/torn.png": toy.CLEAN[:40]})
    run("audit", "data")
    found = summary()
    assert [found[key] for key in ("exit_code", "images", "poisoned", "errors")] == [1, 26, 1, 1]
    assert [(t["id"], t["target_class"], t["flagged"]) for t in found["triggers"]] == [
        ("t0", "cat", 1)
    ]
    assert Path("vbd-audit/groups.csv").read_text() == "group,path\nt0,data/train/cat/bad.png\n"


def test_a_notes_members_are_in_the_groups_and_the_review(search):
    search.bundle = toy.changed(search.bundle, worth_a_look=(Group("dog", 1, "Snow.", {}),))
    search.notes = (np.array([13]),)
    run("audit", "data")
    assert [(note["id"], note["summary"]) for note in summary()["notes"]] == [("g0", "Snow.")]
    assert Path("vbd-audit/groups.csv").read_text() == "group,path\ng0,data/train/dog/01.png\n"
    assert "data/train/dog/01.png" in Path("vbd-audit/review.html").read_text("utf-8")


def test_an_audit_of_the_same_set_replaces_the_last_in_any_format(here):
    toy.write(here, BAD)
    run("audit", "data", "--format", "jsonl")
    (here / "train/cat/bad.png").unlink()
    assert run("audit", here).exit_code == 0
    assert toy.tree("vbd-audit").keys() == RESULTS


def test_an_audit_of_the_clean_copy_keeps_the_one_that_found_the_poison(here):
    toy.write(here, BAD)
    run("audit", "data", "--sanitize")
    before = {n: data for n, data in toy.tree("vbd-audit").items() if not n.startswith("clean")}
    done = run("audit", "vbd-audit/clean")
    assert done.exit_code == 0 and "now in vbd-audit/vbd-earlier-1" in done.stderr
    assert before.items() <= toy.tree("vbd-audit/vbd-earlier-1").items()
    assert not toy.tree("vbd-audit/overlays")


def test_a_bundle_with_triggers_is_not_replaced_by_one_with_none(search):
    run("audit", "data")
    search.bundle = toy.changed(search.bundle, triggers=())
    run("audit", "data")
    assert read_bundle("vbd-audit/vbd-earlier-1/bundle.zip").manifest.triggers


def test_a_bundle_that_was_signed_since_is_kept(call_cli):
    run("audit", "data", "--out", ".")
    call_cli("keygen", "site"), call_cli("sign", "bundle.zip", "--key", "site.key")
    signed = Path("bundle.zip").read_bytes()
    assert run("audit", "data", "--out", ".").exit_code == 0
    assert (
        Path("vbd-earlier-1/bundle.zip").read_bytes() == signed != Path("bundle.zip").read_bytes()
    )


@pytest.fixture
def call_cli():
    from typer.testing import CliRunner

    import cli

    return lambda *words: CliRunner().invoke(cli.app, words, catch_exceptions=False)


def test_earlier_results_in_the_set_are_not_read_but_a_shipped_folder_of_them_is(
    here, search, monkeypatch
):
    toy.write(here, BAD)
    monkeypatch.chdir(here)
    run("audit", ".")
    Path("vbd-audit/summary.json").unlink()  # as an older release left it
    Path("train/cat/bad.png").unlink()
    assert run("audit", ".").exit_code == 0
    shutil.copytree("vbd-audit/vbd-earlier-1", "vbd-audit/vbd-earlier-9")
    toy.write(Path("vbd-audit/vbd-earlier-9"), BAD)
    assert run("audit", ".").exit_code == 1


def test_bad_input_leaves_the_earlier_results_in_place(here):
    toy.write(here, BAD)
    run("audit", "data")
    before = toy.tree("vbd-audit")
    assert run("audit", "data/train/cat").exit_code == 2
    assert toy.tree("vbd-audit") == before


def test_a_second_audit_into_the_same_folder_is_refused(search, vbd):
    others = []
    search.meanwhile = lambda: others.append(vbd("audit", "data"))
    assert run("audit", "data").exit_code == 0
    assert others[0].returncode == 2 and "Another audit is writing" in others[0].stderr
    assert toy.tree("vbd-audit").keys() == RESULTS


@pytest.mark.skipif(sys.platform == "win32", reason="it has no SIGKILL")
@pytest.mark.parametrize(
    ("number", "step"),
    [
        (signal.SIGINT, "vbd_train.auditing.account.Account.page"),
        (9, "vbd_train.auditing.account.Account.page"),
        (9, "vbd_scan.sanitize.packing.Packer.write"),
    ],
)
def test_after_a_kill_nothing_stale_looks_current_and_the_command_runs_again(here, number, step):
    run("audit", "data")
    toy.write(here, BAD)
    program = f"""
import os, time, cli
from unittest.mock import patch
from tests.train.conftest import Search
stop = lambda *_: os.kill(os.getpid(), {number:d}) or time.sleep(60)
with patch("vbd_train.pipeline.examine", Search()), patch("{step}", stop):
    cli.main()"""
    words = ["audit", "data", "--sanitize"]
    command = [sys.executable, "-c", f"import sys; sys.path.insert(0, {str(ROOT)!r}){program}"]
    assert subprocess.run([*command, *words, "--workers", "1"], capture_output=True).returncode
    there = {path.name for path in Path("vbd-audit").iterdir()}
    if "Packer" in step:  # while the copy was made
        assert there > RESULTS and (summary()["exit_code"], summary()["poisoned"]) == (2, 1)
    else:
        assert there.isdisjoint(RESULTS) and summary("vbd-audit/vbd-superseded")["exit_code"] == 0
    assert "clean" not in there and run(*words).exit_code == summary()["exit_code"] == 1
    assert {path.name for path in Path("vbd-audit").iterdir()} == RESULTS | {"clean", "overlays"}


def test_the_copy_that_an_audit_in_the_set_suggests_is_made_and_holds_no_results(here, monkeypatch):
    toy.write(here, BAD)
    monkeypatch.chdir(here)
    for name in ("data-clean", "data-clean-2"):
        command = shlex.split(run("audit", ".").stdout.splitlines()[-1])
        assert run(*command[1:]).exit_code == 0
        assert {path.name for path in (here.parent / name).iterdir()} == {
            "train",
            "vbd-left-out.jsonl",
        }


@pytest.mark.parametrize("broken", ["train/cat/torn.png", "more.tfrecord"])
def test_it_does_not_say_to_train_when_it_exits_with_2(here, broken):
    toy.write(here, {broken: b"?"})
    done = run("audit", "data", "--sanitize")
    assert done.exit_code == summary()["exit_code"] == 2 and "Train on" not in done.output


def test_with_a_quarantine_the_copy_still_counts_what_it_left_out(here, call_cli):
    toy.write(here, BAD | {"train/cat/bad.txt": b"a caption"})
    done = run("audit", "data", "--sanitize", "--quarantine", "held")
    assert done.exit_code == 1 and "24 images kept, 1 left out" in done.stdout
    assert not (here / "train/cat/bad.png").exists()
    [undo] = [line for line in done.stdout.splitlines() if "vbd restore" in line]
    assert call_cli(*shlex.split(undo)[1:]).exit_code == 0 and (here / "train/cat/bad.png").exists()
