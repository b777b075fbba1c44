"""Moving files aside and back loses none, whatever happens meanwhile."""

import errno
import itertools
import json
import os
import shutil
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.scan import toy
from vbd_scan import VbdError, Verdict
from vbd_scan.commands.restore import restore as restore_command
from vbd_scan.outputs.placing import places
from vbd_scan.station import quarantine
from vbd_scan.station.quarantine import Quarantine, restore
from vbd_scan.station.quarantine_log import LOG_NAME, moves

HELD = Path("held")


def take(file, relative="a.png"):
    Quarantine(HELD).take(file, relative, Verdict(file, "poisoned", 1.0, "t0"))


def held():
    return {name: data for name, data in toy.tree(HELD).items() if name != LOG_NAME}


def test_a_scan_moves_flagged_files_and_restore_undoes_it(here, scan, call):
    files = toy.many(12) | {"broken.png": b""}
    toy.write(here / "in", files)
    assert scan("in", "--quarantine", "in/held").code == 1
    assert set(toy.tree(here / "in/held")) == {LOG_NAME, "eel/00000.png", "eel/00010.png"}
    assert scan("in/eel", "--quarantine", "in/held").code == 0
    for count in ("2 files", "0 files"):
        assert call(restore_command, "in/held") == (0, "", f"Restored {count}.\n")
    shutil.rmtree("in/held")
    assert toy.tree(here / "in") == files


def test_a_file_that_cannot_be_moved_makes_the_scan_exit_2(here, scan, monkeypatch):
    def refuse(source, target):
        raise PermissionError(errno.EACCES, "Permission denied")

    monkeypatch.setattr(quarantine, "rename_new", refuse)
    toy.write(here, {"in/1.png": toy.POISONED})
    ran = scan("in", "--quarantine", "held")
    assert ran.code == 2 and "in/1.png is poisoned and stays in place" in ran.err


def test_neither_a_move_nor_a_restore_overwrites(here, call):
    for content in (b"first", b"second"):
        toy.write(here, {"in/a.png": content})
        take("in/a.png")
    assert held() == {"a.png": b"first", "a.2.png": b"second"}
    toy.write(HELD, {"stray.png": b"?"})
    ran = call(restore_command, "held")
    assert ran.code == 2 and "another file is there" in ran.err and "held/stray.png" in ran.err
    assert toy.tree(here / "in") == {"a.png": b"first"}
    assert held() == {"a.2.png": b"second", "stray.png": b"?"}


def test_a_link_is_moved_and_restored_as_a_link(here):
    toy.write(here, {"store/blob": b"data", "in/deep/x": b""})
    os.symlink("../../store/blob", "in/deep/a.png")
    take("in/deep/a.png")
    assert not os.path.lexists("in/deep/a.png") and held() == {"a.png": b"data"}
    assert [file.outcome for file in restore(HELD)] == ["restored"]
    assert os.readlink("in/deep/a.png") == "../../store/blob"
    assert (here / "store/blob").read_bytes() == b"data"


@pytest.fixture(params=["one file system", "two file systems", "no hard links"])
def disks(request, monkeypatch):
    def limited(real, code):
        def call(source, target, **options):
            if code == errno.EPERM or Path(source).parent.name != Path(target).parent.name:
                raise OSError(code, os.strerror(code))
            real(source, target, **options)

        return call

    if request.param == "two file systems":
        for name in ("link", "rename"):
            monkeypatch.setattr(os, name, limited(getattr(os, name), errno.EXDEV))
    if request.param == "no hard links":
        monkeypatch.setattr(os, "link", limited(os.link, errno.EPERM))


def survives(action, step):
    """Run `action` in a process that dies just before its `step`-th change to a disk."""
    if pid := os.fork():
        code = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
        assert code in (0, 9)
        return code == 0
    try:
        steps = itertools.count()

        def mortal(real):
            return lambda *a, **k: os._exit(9) if next(steps) == step else real(*a, **k)

        for name in ("link", "rename", "unlink", "fsync", "sendfile", "chmod"):
            setattr(os, name, mortal(getattr(os, name)))
        action()
        os._exit(0)
    finally:
        os._exit(1)


@pytest.mark.parametrize("then", ["move again", "restore"])
def test_a_kill_at_any_step_of_a_move_loses_and_doubles_nothing(here, disks, then):
    for step in itertools.count():
        shutil.rmtree(HELD, ignore_errors=True)
        toy.write(here, {"in/a.png": b"data"})
        finished = survives(lambda: take("in/a.png"), step)
        if then == "move again":
            if os.path.exists("in/a.png"):
                take("in/a.png")
            assert held() == {"a.png": b"data"} and not os.path.exists("in/a.png")
        assert all(file.outcome != "failed" for file in restore(HELD))
        assert toy.tree(here / "in") == {"a.png": b"data"} and not held()
        if finished:
            break
    assert step >= 2


def test_a_kill_at_any_step_of_a_restore_loses_nothing(here, disks):
    for step in itertools.count():
        toy.write(here, {"in/a.png": b"data"})
        take("in/a.png")
        finished = survives(lambda: list(restore(HELD)), step)
        list(restore(HELD))
        assert toy.tree(here / "in") == {"a.png": b"data"} and not held()
        if finished:
            break
    assert step >= 2


def test_a_copy_that_fills_the_disk_leaves_the_original_and_no_part(here, monkeypatch):
    def across(*given, **options):
        raise OSError(errno.EXDEV, "Invalid cross-device link")

    def fill(source, target):
        target.write_bytes(b"da")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(quarantine, "rename_new", across)
    monkeypatch.setattr(shutil, "copy2", fill)
    toy.write(here, {"in/a.png": b"data"})
    with pytest.raises(OSError, match="No space"):
        take("in/a.png")
    assert toy.tree(here / "in") == {"a.png": b"data"} and not held()


def line(here, **changes):
    entry = {"version": 1, "from": str(here / "back.png"), "to": "a.png", "link": None}
    return json.dumps(entry | changes).encode() + b"\n"


@pytest.mark.parametrize(
    "changes",
    [
        {"to": "../bundle.zip"},
        {"to": "out/bundle.zip"},
        {"to": LOG_NAME},
        {"to": "."},
        {"to": "loop/a.png"},
        {"to": "a\0.png"},
        {"to": 7},
        {"from": "relative.png"},
        {"from": "/a\0"},
        {"from": "/\ud800"},
        {"link": "\0"},
        {"link": "bundle.zip"},
        {"link": []},
        {"version": None},
    ],
    ids=ascii,
)
def test_a_damaged_line_of_the_log_moves_nothing(here, changes):
    toy.write(HELD, {"a.png": b"data", LOG_NAME: line(here, **changes)})
    os.symlink("loop", HELD / "loop")
    os.symlink("..", HELD / "out")
    before = toy.tree(here)
    assert all(file.outcome == "failed" for file in restore(HELD))
    assert toy.tree(here) == before


@pytest.mark.parametrize("junk", [b'{"version": 1, "fr', b"[" * 100_000, b"x" * 3_000_000], ids=len)
def test_a_torn_line_hides_no_later_move(here, junk):
    toy.write(here, {"in/a.png": b"data", f"held/{LOG_NAME}": junk})
    take("in/a.png")
    assert [move.origin for move in moves(HELD)] == [here / "in/a.png"]


def test_a_newer_log_is_refused_by_name(here):
    toy.write(HELD, {LOG_NAME: line(here, version=2)})
    with pytest.raises(VbdError, match="is format 2"):
        list(restore(HELD))


parts = st.sampled_from(["..", ".", "", "out", "file", "a\0", "é" * 300, "\ud800"]) | st.text()


@given(st.lists(parts, max_size=4))
def test_no_name_leads_out_of_an_output_folder(here, names):
    toy.write(HELD, {"file": b""})
    if not os.path.lexists(HELD / "out"):
        os.symlink("..", HELD / "out")
    path = next(p for p in places(HELD, "/".join(names)) if not os.path.lexists(p))
    path.touch()
    assert here / HELD in path.resolve().parents
