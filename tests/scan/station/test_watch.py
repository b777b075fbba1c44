"""`--watch`: each file once, and only when it is whole."""

import os
import signal
import sys

import pytest

from tests.scan import toy
from tests.scan.toy import CLEAN, POISONED, eventually
from vbd_scan.station import watch

HASTY = "from vbd_scan.station import watch; watch.QUIET_SECONDS = 0.05; watch.PATIENT_SECONDS = {}"
WATCH = ("in", "--watch", "--output", "out.jsonl", "--resume")


def written(here):
    output = here / "out.jsonl"
    text = output.read_text().rpartition("\n")[0] if output.exists() else ""
    return [(row["path"], row["verdict"]) for row in toy.rows(text)]


def stop(process):
    process.send_signal(signal.SIGTERM)
    return process.wait()


@pytest.fixture
def rounds(here, monkeypatch):
    """A function that lets some rounds of a watch on `in` pass, and returns their files."""
    for name in ("QUIET_SECONDS", "PATIENT_SECONDS", "POLL_SECONDS"):
        monkeypatch.setattr(watch, name, 0.01)
    monkeypatch.setattr(watch, "SWEEP_SECONDS", 1000)
    os.mkdir("in")
    running = watch.Watcher(["in"], ["in/held"], pytest.fail).rounds()
    next(running)

    def wait_for(path):
        given = []
        eventually(lambda: given.extend(next(running).get("in", [])) or path in given)
        return sorted(given)

    yield wait_for
    running.close()


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux says who has a file open")
def test_a_file_is_not_given_while_its_writer_has_it_open(here, rounds):
    with open("in/slow.png", "wb", buffering=0) as slow:
        slow.write(POISONED[:30])
        toy.write(here, {"in/later.png": CLEAN})
        assert rounds("in/later.png") == ["in/later.png"]
        slow.write(POISONED[30:])
    assert rounds("in/slow.png") == ["in/slow.png"]


def test_folders_that_are_moved_in_are_found_and_outputs_are_not(here, rounds):
    toy.write(here, {"in/held/1.png": POISONED, "stage/cat/1.png": CLEAN})
    os.rename("stage", "in/batch")
    assert rounds("in/batch/cat/1.png") == ["in/batch/cat/1.png"]


def test_a_file_that_is_replaced_is_given_again(here, rounds):
    for content in (CLEAN, POISONED):
        toy.write(here, {"new": content})
        os.replace("new", "in/1.png")
        assert rounds("in/1.png") == ["in/1.png"]


def test_a_sweep_finds_files_that_raise_no_event(here, monkeypatch):
    monkeypatch.setattr(watch, "MAX_EVENTS", 0)
    for name in ("QUIET_SECONDS", "SWEEP_SECONDS", "SWEEP_REST"):
        monkeypatch.setattr(watch, name, 0)
    os.mkdir("in")
    running = watch.Watcher(["in"], [], pytest.fail).rounds()
    assert next(running) == {}
    toy.write(here, {"in/1.png": CLEAN})
    assert [next(running) for _ in range(4)] == [{"in": ["in/1.png"]}, {}, {}, {}]
    running.close()


def test_a_watch_scans_old_and_new_files_waits_for_halves_and_stops_cleanly(here, start):
    toy.write(here, {"in/old.png": CLEAN, "in/half.png": POISONED[:40]})
    process = start(*WATCH, "--quarantine", "in/held", first=HASTY.format(1000))
    eventually(lambda: written(here))
    toy.write(here, {"in/cat/new.png": toy.FAINT})
    eventually((here / "in/held/cat/new.png").exists)
    toy.write(here, {"in/half.png": POISONED})
    eventually((here / "in/held/half.png").exists)
    assert stop(process) == 1
    assert written(here) == [
        ("in/old.png", "clean"),
        ("in/cat/new.png", "poisoned"),
        ("in/half.png", "poisoned"),
    ]
    assert "Scanned 3 images" in process.stderr.read()


def test_a_restarted_watch_repeats_nothing_and_sees_a_file_swapped_while_it_was_down(
    here, scan, start
):
    toy.write(here, {"in/1.png": CLEAN, "in/2.png": CLEAN})
    assert scan("in", "--output", "out.jsonl").code == 0
    toy.write(here, {"in/2.png": POISONED, "in/3.png": b""})
    os.utime("out.jsonl", (4e9, 4e9))  # as if other verdicts had been written since the swap
    process = start(*WATCH, first=HASTY.format(0.1))
    eventually(lambda: len(written(here)) >= 4)
    assert stop(process) == 1
    assert sorted(written(here)[2:]) == [("in/2.png", "poisoned"), ("in/3.png", "error")]


def test_a_watch_that_stops_with_a_file_unscanned_does_not_exit_0(here, start):
    toy.write(here, {"in/0.tmp": POISONED, "in/1.png": CLEAN})
    process = start(*WATCH, first=HASTY.format(1000))
    eventually(lambda: written(here))
    assert stop(process) == 2
    assert "Not scanned: 1 file still arriving" in process.stderr.read()
