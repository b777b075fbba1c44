"""Whatever is done to a watched folder, the watch ends as a plain scan of it would."""

import mmap
import os
import random
import zipfile

import pytest

from tests.scan import toy
from tests.scan.toy import CLEAN, FAINT, POISONED
from vbd_scan.station import watch

SETTLE = 4  # rounds that a change is given


@pytest.fixture
def watched(here, scan, monkeypatch):
    """Watch `in` with no events, as on a share. Each `yield` of `script` lets some rounds pass."""
    for name in ("QUIET_SECONDS", "PATIENT_SECONDS", "POLL_SECONDS", "SWEEP_REST"):
        monkeypatch.setattr(watch, name, 0)
    monkeypatch.setattr(watch.Watcher, "_hear", lambda *_: None)
    rounds = watch.Watcher.rounds

    def run(script, *arguments, sweep_seconds=0):
        def scripted(watcher):
            for number, whole in enumerate(rounds(watcher), 1):
                yield whole
                if number % SETTLE == 0 and next(script, "ended") == "ended":
                    watcher.stop()

        monkeypatch.setattr(watch, "SWEEP_SECONDS", sweep_seconds)
        monkeypatch.setattr(watch.Watcher, "rounds", scripted)
        ran = scan("in", "--watch", "--output", "out.jsonl", *arguments)
        rows = toy.rows((here / "out.jsonl").read_text())
        return ran.code, [(os.path.normpath(row["path"]), row["verdict"]) for row in rows]

    return run


@pytest.mark.parametrize("resume", [(), ("--resume",)])
def test_a_folder_that_is_swapped_out_and_back_gets_its_own_verdict_again(here, watched, resume):
    toy.write(here, {"in/cat/1.png": POISONED, "second/1.png": CLEAN})

    def script():
        for away, back in (("first", "second"), ("second", "first")):
            os.rename("in/cat", away)
            os.rename(back, "in/cat")
            yield

    _, lines = watched(script(), *resume)
    assert [outcome for _, outcome in lines] == ["poisoned", "clean", "poisoned"]


def test_a_stop_between_sweeps_still_finds_new_files_and_traceless_changes(here, watched):
    good, bad = (toy.encoded(toy.image(t0), "BMP") for t0 in (0, 255))
    toy.write(here, {"in/1.bmp": good})
    with open("in/1.bmp", "r+b") as file, mmap.mmap(file.fileno(), 0) as mapped:
        mapped[:] = good  # only the first write to a page moves the file's times

        def script():
            mapped[:] = bad
            toy.write(here, {"in/2.png": POISONED})
            yield

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(watch, "OPEN_SECONDS", 0)
            code, lines = watched(script(), sweep_seconds=1000)
    assert code == 1
    assert lines == [("in/1.bmp", "clean"), ("in/2.png", "poisoned"), ("in/1.bmp", "poisoned")]


def test_a_file_that_is_never_still_does_not_keep_its_clean_line(here, watched, monkeypatch):
    toy.write(here, {"in/1.png": CLEAN})

    def script():
        monkeypatch.setattr(watch, "QUIET_SECONDS", 1000)
        monkeypatch.setattr(watch, "RESTLESS_SECONDS", 0)
        toy.write(here, {"in/1.png": POISONED})
        yield
        assert toy.rows((here / "out.jsonl").read_text())[-1]["verdict"] == "poisoned"

    assert watched(script())[0] == 1


def test_a_watch_with_no_time_for_its_last_look_does_not_exit_0(here, watched, monkeypatch):
    toy.write(here, {"in/1.png": CLEAN})
    assert watched(iter(())) == (0, [("in/1.png", "clean")])
    monkeypatch.setattr(watch, "LAST_LOOK_SECONDS", 0)
    assert watched(iter(())) == (2, [("in/1.png", "clean")])


def test_a_manifest_that_comes_late_brings_its_labels_and_its_files(here, watched):
    toy.write(here, {"in/1.png": FAINT, "outside/2.png": POISONED[:30]})

    def script():
        toy.write(here, {"in/labels.csv": b"path,label\n1.png,cat\n../outside/2.png,cat\n"})
        yield
        toy.write(here, {"outside/2.png": POISONED})
        yield

    code, lines = watched(script())
    assert code == 1
    assert [outcome for path, outcome in lines if path == "in/1.png"] == ["clean", "poisoned"]
    assert [outcome for path, outcome in lines if path != "in/1.png"] == ["error", "poisoned"]


def test_a_quiet_folder_gets_no_more_lines_and_its_skipped_files_count_once(
    here, watched, scan, monkeypatch
):
    toy.write(here / "in", {"1.png": CLEAN, "2.png": POISONED, "3.png": b"", "notes.xyz": b"hi"})
    with zipfile.ZipFile("in/a.zip", "w") as archive:
        archive.writestr("1.png", CLEAN)
    said = []
    monkeypatch.setattr("vbd_scan.commands.scan.say", lambda text, *_: said.append(text))
    _, lines = watched(iter(range(3)))
    assert len(lines) == 4
    assert any(text.startswith("Skipped 1 file") for text in said)


def change(here, rng, number):
    folder = rng.choice(["in/cat", "in/dog", "share"])
    content = rng.choice([CLEAN, CLEAN, FAINT, POISONED, b""])
    match rng.randrange(5):
        case 0:
            toy.write(here, {f"{folder}/{rng.randrange(3)}.png": content})
        case 1:
            with zipfile.ZipFile(f"{folder}/a.zip", "w") as archive:
                archive.writestr(f"{rng.randrange(2)}.png", content)
        case 2:
            for one, other in (("in/cat", "aside"), (folder, "in/cat"), ("aside", folder)):
                if folder != "in/cat":
                    os.rename(one, other)
        case 3:
            os.mkdir(f"in/{number}")
            os.symlink(here / folder, f"in/{number}/{rng.choice(toy.CLASSES)}")
        case 4:
            rows = f"path,label\ncat/0.png,{rng.choice(toy.CLASSES)}\n../share/0.png,cat\n"
            toy.write(here, {"in/labels.csv": rows.encode()})


@pytest.mark.parametrize("seed", range(6))
def test_after_random_changes_no_last_line_is_clean_where_a_plain_scan_disagrees(
    here, watched, scan, seed
):
    rng = random.Random(seed)
    toy.write(here, {"in/cat/0.png": CLEAN, "in/dog/0.png": FAINT, "share/0.png": FAINT})

    def script():
        for number in range(15):
            change(here, rng, number)
            if rng.random() < 0.6:
                yield

    code, lines = watched(script(), "--resume", sweep_seconds=1000 * (seed % 2))
    plain, last = scan("in", "--format", "jsonl"), dict(lines)
    found = [(os.path.normpath(row["path"]), row["verdict"]) for row in toy.rows(plain.out)]
    assert {path for path, _ in found} <= last.keys()
    assert [path for path, outcome in found if outcome != "clean" and last[path] == "clean"] == []
    assert code or not plain.code
