"""`vbd bench`: its cells, its records, and real runs on a very small set."""

import json
import os
import socket
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from statistics import fmean

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from typer.testing import CliRunner

from vbd_scan import Scanner
from vbd_scan.bundle import read_bundle
from vbd_scan.errors import VbdError
from vbd_train.commands.bench import app
from vbd_train.lab.attacks import MODES, Attack, plan
from vbd_train.lab.bench import runner
from vbd_train.lab.bench.cells import Cell, groups, parse, published, select
from vbd_train.lab.bench.data import cached, read_cached
from vbd_train.lab.bench.logbook import Logbook
from vbd_train.lab.bench.results import Job, Result, Run
from vbd_train.lab.bench.table import table
from vbd_train.lab.bench.trial import _attacked, mask_overlaps
from vbd_train.lab.poison import poison_dataset

ROOT = Path(__file__).parents[3]
CELL = "toy:all-to-one:green-square:1:rate=0.2"
WHITE_SQUARE = "cifar10:all-to-one:white-square:0.1"  # the paper's VBD has 74.2 here


def write_set(folder, count, seed=0):
    """Three classes of dim noise, each a little brighter in one channel."""
    labels = np.arange(count) * 3 // count
    noise = np.random.default_rng(seed).integers(40, size=(count, 12, 12, 3))
    for row, image in enumerate((noise + 6 * np.eye(3)[labels, None, None]).astype(np.uint8)):
        path = folder / "abc"[labels[row]] / f"{row:03}.png"
        path.parent.mkdir(parents=True, exist_ok=True)
        cv2.imwrite(path, image)
    return folder


def result_of(run, f1=0.5):
    return Result(run, 100, 10, 10, f1, f1, f1, 1, 1.0, 1.0, None, 2.0, 2.0, 300.0)


def bench(*arguments):
    return CliRunner().invoke(app, [str(word) for word in arguments])


def row_of(text, start):
    """A table's row, by heading."""
    lines = [
        [c.strip() for c in line.split("|")[1:-1]] for line in text.splitlines() if "|" in line
    ]
    return dict(zip(lines[0], next(x for x in lines if x[0].startswith(start)), strict=True))


@pytest.fixture(scope="module")
def toy(tmp_path_factory):
    folder = tmp_path_factory.mktemp("toy")
    return write_set(folder / "train", 450), write_set(folder / "test", 90, seed=1)


@pytest.fixture
def made(monkeypatch):
    """The runs that were asked for. They train nothing, and seed 7 fails."""
    runs = []

    def pretend(job, progress):
        runs.append(job.run)
        if job.run.seed == 7:
            raise VbdError("It broke.")
        return result_of(job.run)

    monkeypatch.setattr(runner, "run_apart", pretend)
    return runs


def test_the_grid_averages_to_the_papers_summary_table():
    assert len(select(["grid"])) == len(published()) == 80
    means = [fmean(row[m] for row in published().values()) for m in ("VBD", "ABL", "AGPD", "SCAn")]
    assert means == pytest.approx([78.74, 62.47, 70.76, 55.41], abs=0.01)


def test_the_panel_is_twelve_published_cells():
    rows = [published()[cell.name] for cell in select(["panel"])]
    assert len(rows) == 12
    assert fmean(row["VBD"] for row in rows) == pytest.approx(53.8, abs=0.05)


def test_names_groups_and_wildcards_give_each_cell_once():
    chosen = select([WHITE_SQUARE + "0", "cifar10:all-to-one:white-square:*", "tiny:clean"])
    assert [cell.alpha for cell in chosen[:-1]] == [0.1, 1, 0.2, 0.5]
    assert chosen[-1] == Cell("tiny")


@given(
    st.sampled_from(MODES),
    st.integers(1, 100),
    st.integers(1, 1000),
    st.none() | st.integers(1, 100),
    st.booleans(),
)
def test_a_cell_is_read_back_from_its_name(mode, alpha, rate, jpeg, retrain):
    cell = Cell("my-set", mode, "white-grid", alpha / 100, rate / 1000, jpeg, retrain)
    assert parse(cell.name) == cell


@given(st.lists(st.sampled_from(["a", "clean", "shared", "bar", "1", "rate=", "jpeg=0", "", ".."])))
def test_any_name_is_a_cell_or_a_clear_error(words):
    try:
        cell = parse(":".join(words))
    except VbdError as error:
        assert "Give" in str(error) or "Choose" in str(error)
    else:
        assert cell.dataset == words[0] != ".."


def test_every_group_spells_its_cells_as_the_log_will():
    for names in groups().values():
        assert [parse(name).name for name in names] == names


def test_a_flawed_set_has_its_flaw_and_no_other_change(toy, tmp_path):
    path = cached("toy", toy[0], tmp_path)
    clean = read_cached(path)

    def changes(name):
        data, chosen = _attacked(read_cached(path), parse(name), Job(Run(name, "auto", 1, ""), ""))
        assert chosen is None
        return data, data.labels != clean.labels, (data.images != clean.images).any(axis=(1, 2, 3))

    _, labels, pixels = changes("toy:clean:flip=0.1")
    assert (labels.sum(), pixels.sum()) == (45, 0)
    data, labels, pixels = changes("toy:clean:relabel=0.25")
    assert (data.labels[labels].tolist(), (data.labels == 1).sum(), pixels.sum()) == (
        [1] * 50,
        200,
        0,
    )
    data, labels, pixels = changes("toy:clean:camera=0.2")
    assert (labels.sum(), data.labels[pixels].tolist()) == (0, [1] * 30)
    assert not np.ptp(changes("toy:clean:grey")[0].images, axis=3).any()


def test_the_cache_holds_the_files_pixels_and_follows_their_changes(tmp_path):
    folder = write_set(tmp_path / "set", 4)
    first = cached("toy", folder, tmp_path / "cache")
    made_at = first.stat().st_mtime_ns
    assert cached("toy", folder, tmp_path / "cache").stat().st_mtime_ns == made_at
    data = read_cached(first)
    assert (data.classes, data.labels.tolist()) == (("a", "b", "c"), [0, 0, 1, 2])
    assert (data.images[1] == cv2.imread(folder / "a/001.png")[..., ::-1]).all()

    cv2.imwrite(folder / "a/001.png", np.full((12, 15, 3), 9, np.uint8))
    mixed = read_cached(cached("toy", folder, tmp_path / "cache")).images
    assert [image.shape[:2] for image in mixed] == [(12, 12), (12, 15), (12, 12), (12, 12)]
    assert read_cached(cached("gtsrb", folder, tmp_path / "cache")).images.shape == (4, 32, 32, 3)
    (folder / "a/001.png").write_bytes(b"")
    with pytest.raises(VbdError, match=r"001\.png cannot be read"):
        cached("toy", folder, tmp_path / "cache")


def test_the_papers_pictures_are_taken_from_files(toy, tmp_path):
    cv2.imwrite(tmp_path / "small-kitty-12.png", np.full((12, 12, 3), 250, np.uint8))
    cv2.imwrite(tmp_path / "small-kitty-12-mask.png", np.eye(12, dtype=np.uint8) * 255)
    cell = parse("toy:all-to-one:small-picture:1")
    job = Job(Run(cell.name, "paper", 0, "toy", True), "", pictures=str(tmp_path))
    data, chosen = _attacked(read_cached(cached("toy", toy[0], tmp_path)), cell, job)
    assert ((data.images[chosen.poisoned] == 250).all(axis=3) == np.eye(12)).all()


def test_a_mask_counts_only_for_the_class_that_it_is_aimed_at(toy_bundle):
    labels = np.arange(40) % 2
    bundle = toy_bundle(triggers=1)  # a 3×3 square at the bottom right, aimed at class 0
    assert mask_overlaps(bundle, plan(Attack(target=0), labels)) == [1]
    assert mask_overlaps(bundle, plan(Attack(target=1), labels)) == [0]
    assert mask_overlaps(bundle, plan(Attack("all-to-all", "white-grid", rate=1), labels)) == [
        5 / 9,
        0,
    ]


def test_the_table_gives_means_over_seeds_beside_the_published_figure():
    run = Run(WHITE_SQUARE, "auto", 0, "cifar10-0")
    other = replace(run, cell="tiny:all-to-all:green-square:0.1")
    unpublished = replace(run, cell="mine:shared:bar:1")
    scores = {run: 0.9, replace(run, seed=1): 0.8, other: 0.55, unpublished: 0.0}
    text = table(result_of(*pair) for pair in scores.items())
    row = row_of(text, WHITE_SQUARE)
    assert (row["Seeds"], row["F1"], row["VBD"]) == ("2", "85.0", "74.2")
    mean = row_of(text, "Mean of the 2 published cells")
    assert (mean["F1"], mean["VBD"]) == ("70.0", "37.1")
    assert "3 cells" in text and row_of(text, "mine")["VBD"] == ""


def test_the_table_tells_a_warning_of_the_flawed_class_from_another():
    result = result_of(Run("a:clean:relabel=0.3", "auto", 0, "a", encoder="dino"), None)
    text = table([replace(result, target="cat", label_warnings=("cat", "dog"))])
    assert row_of(text, "a:clean")["Label warnings"] == "dog, target"
    assert "--method auto --encoder dino" in text


def test_only_missing_and_failed_runs_are_made_again(toy, tmp_path, made):
    common = (CELL, "--data", f"toy={toy[0]}", "--out", tmp_path)
    first = bench(*common, "--seeds", "6-8")
    assert first.exit_code == 2 and "seed 7 failed: It broke." in first.stderr
    assert bench(*common, "--seeds", "6,8").exit_code == 0
    bench(*common, "--seeds", "7-8", "--method", "auto,paper")
    assert [(run.seed, run.method) for run in made[3:]] == [(7, "auto"), (7, "paper"), (8, "paper")]
    assert [result.run.seed for result in Logbook(tmp_path).results()] == [6, 8, 8]
    assert row_of((tmp_path / "table.md").read_text(), CELL)["Seeds"] == "2"


def test_a_run_that_another_process_has_claimed_is_left_to_it(toy, tmp_path, made):
    common = (CELL, "--data", f"toy={toy[0]}", "--out", tmp_path)
    bench(*common)
    with Logbook(tmp_path).claim(replace(made[0], seed=1)) as ours:
        shared = bench(*common, "--seeds", "0-2")
    assert ours and shared.exit_code == 0 and "Left to another process: 1 run" in shared.stderr
    bench(*common, "--seeds", "0-2")
    assert [run.seed for run in made] == [0, 2, 1]
    with Logbook(tmp_path).claim(made[0]) as ours:
        assert not ours


def test_processes_that_record_at_once_lose_nothing(tmp_path):
    program = (
        "import sys, pathlib\n"
        "from vbd_train.lab.bench.logbook import Logbook, Result, Run\n"
        "input('ready\\n')\n"
        "for seed in range(20):\n"
        "    run = Run('a:clean', sys.argv[1], seed, 'a')\n"
        "    Logbook(pathlib.Path(sys.argv[2])).add(Result(run, *[1] * 13))"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "cwd": ROOT}
    children = [
        subprocess.Popen([sys.executable, "-c", program, m, tmp_path], **pipes) for m in "xy"
    ]
    assert [child.stdout.readline() for child in children] == [b"ready\n"] * 2
    for child in children:
        os.write(child.stdin.fileno(), b"\n")
    for child in children:
        child.communicate()
    assert len(Logbook(tmp_path).results()) == 40


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["panels"], "no cell or group"),
        (["toy:clean:flip=1"], "under 1"),
        ([CELL + ":flip=0.1"], "no cell or group"),
        (["x*"], "No cell matches"),
        (["panel"], "--data cifar10=DIR --data tiny=DIR"),
        ([CELL + ":retrain"], "--data toy-test=DIR"),
        ([CELL, "--seeds", "4-1"], "--seeds"),
        ([CELL, "--method", "best"], "no method"),
        ([CELL, "--method", "overlays", "--encoder", "dino"], "uses no encoder"),
        ([CELL, "--data", "toy"], "NAME=DIR"),
        ([CELL, "--data", "toy=missing"], "missing"),
        ([CELL, "--pictures", "missing"], "not a folder"),
    ],
)
def test_bad_arguments_stop_it_before_any_run(toy, tmp_path, made, arguments, message):
    answer = bench("--data", f"toy={toy[0]}", "--out", tmp_path, *arguments)
    assert (answer.exit_code, made) == (2, [])
    assert message in answer.stderr


@pytest.mark.parametrize(
    ("content", "message"),
    [("notes\n", "no results file"), ('{"format_version": 2}\n', "format 2")],
)
def test_a_file_that_it_cannot_read_is_left_alone(toy, tmp_path, made, content, message):
    (tmp_path / "results.jsonl").write_text(content)
    answer = bench(CELL, "--data", f"toy={toy[0]}", "--out", tmp_path)
    assert answer.exit_code == 2 and message in answer.stderr
    assert (tmp_path / "results.jsonl").read_text() == content


def test_without_pytorch_it_says_what_to_install(vbd, tmp_path):
    answer = vbd("bench", "--out", tmp_path, without=["torch"])
    assert answer.returncode == 2 and "vbd[train]" in answer.stderr


def test_a_real_run_on_a_dask_cluster_scores_as_the_commands_do_on_files(toy, tmp_path):
    distributed = pytest.importorskip("distributed")
    data = ("--data", f"toy={toy[0]}", "--data", f"toy-test={toy[1]}")
    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    local["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **local) as c:
        options = ("--method", "paper", "--keep-bundles", "--scheduler", c.scheduler_address)
        answer = bench(CELL, *data, "--out", tmp_path, *options)
    assert answer.exit_code == 0, answer.stderr
    record = json.loads((tmp_path / "results.jsonl").read_text())
    assert (record["images"], record["poisoned"]) == (450, 90)
    assert row_of(answer.stdout, CELL)["F1"] == f"{100 * record['f1']:.1f}"
    (kept,) = (tmp_path / "bundles").iterdir()
    assert len(read_bundle(kept).manifest.triggers) == record["triggers"] > 0

    # The same attack and bundle, through files as a user would take them.
    copy = poison_dataset(toy[0], parse(CELL).attack(seed=0), tmp_path / "poisoned")
    lines = map(json.loads, copy.truth.read_text().splitlines())
    truth = {line["path"] for line in lines if line["poisoned"]}
    with Scanner(kept, device="cpu", workers=1) as scanner:
        flagged, alarms = (
            {Path(v.path).relative_to(at).as_posix() for v in scanner.scan(at) if v.trigger}
            for at in (tmp_path / "poisoned", toy[1])
        )
    assert record["f1"] == 2 * len(flagged & truth) / (len(flagged) + len(truth))
    assert record["test_false_alarms"] >= len(alarms) / 90  # without labels, no fewer
    assert record["test_recall"] > 0.5


def test_a_scheduler_that_is_not_there_is_an_error(toy, tmp_path, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr("vbd_scan.workers.cluster.CONNECT_SECONDS", 0.2)
    with socket.socket() as held:  # ours, and not listening
        held.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{held.getsockname()[1]}"
        answer = bench(CELL, "--data", f"toy={toy[0]}", "--out", tmp_path, "--scheduler", address)
    assert answer.exit_code == 2 and "No Dask scheduler answers" in answer.stderr


def test_a_runs_own_failure_is_reported_and_not_recorded(toy, tmp_path):
    answer = bench("toy:all-to-one:picture-24:1", "--data", f"toy={toy[0]}", "--out", tmp_path)
    assert answer.exit_code == 2 and "no room for a trigger" in answer.stderr
    assert Logbook(tmp_path).results() == []
