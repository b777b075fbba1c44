"""`--resume`: whatever stopped a scan, the file ends as if nothing had."""

import os
import zipfile

import pytest

from tests.scan import toy
from vbd_scan.bundle import write_bundle


@pytest.mark.parametrize("name", ["out.txt", "out.jsonl", "out.csv"])
def test_a_file_cut_inside_a_record_is_finished_byte_for_byte(here, scan, name):
    toy.write(here / "=in", toy.many(9) | {'eel/0\n",.png': b"", "eel/0\udcff.png": toy.CLEAN})
    assert scan("=in", "--output", name, "--resume").code == 1  # with no file, it starts afresh
    whole = (here / name).read_bytes()
    (here / name).write_bytes(whole[:-130])
    ran = scan("=in", "--output", name, "--resume")
    assert (here / name).read_bytes() == whole
    assert ran.code == 1  # the only poison is among the earlier verdicts
    assert "Scanned 11 images: 1 poisoned, 9 clean, 1 error" in ran.err


def test_a_killed_scan_resumes_with_every_verdict_overlay_and_move_made_once(here, scan, start):
    files = toy.many(60)
    toy.write(here / "in", files)
    places = ("--output", "out.jsonl", "--resume", "--overlays", "drawn", "--quarantine", "held")
    die_at_third_move = """
import itertools, os
from vbd_scan.station.quarantine import Quarantine
take, moves = Quarantine.take, itertools.count(1)
Quarantine.take = lambda *given: os.kill(os.getpid(), 9) if next(moves) == 3 else take(*given)
"""
    assert start("in", *places, first=die_at_third_move).wait() == -9
    assert scan("in", *places).code == 1
    flagged = {name for name, content in files.items() if content == toy.POISONED}
    assert toy.outcomes((here / "out.jsonl").read_text()) == {
        f"in/{name}": "poisoned" if name in flagged else "clean" for name in files
    }
    assert set(toy.tree(here / "drawn")) == flagged
    assert set(toy.tree(here / "held")) == flagged | {"vbd-quarantine.jsonl"}
    assert set(toy.tree(here / "in")) == files.keys() - flagged


def test_a_disk_that_fills_leaves_whole_records_that_resume(here, scan, start):
    toy.write(here / "in", toy.many(60))
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000))"
    process = start("in", "--output", "out.jsonl", first=limit)
    assert process.wait() == 2
    assert "Cut short" in (said := process.stderr.read()) and "use --resume" in said
    assert 0 < len(toy.outcomes((here / "out.jsonl").read_text())) < 60
    assert scan("in", "--output", "out.jsonl", "--resume").code == 1
    assert len(toy.outcomes((here / "out.jsonl").read_text())) == 60


def test_a_file_from_another_bundle_options_or_format_is_refused_untouched(here, scan):
    toy.write(here / "in", toy.many(2))
    write_bundle(toy.bundle(names=("t0",)), "other.zip")
    scan("in", "--output", "out.jsonl")
    before = (here / "out.jsonl").read_bytes()
    for change, words in [
        (("--bundle", "other.zip"), "another bundle"),
        (("--no-labels",), "other --ignore or --no-labels"),
        (("--ignore", "t0"), "other --ignore or --no-labels"),
        (("--format", "csv"), "--format jsonl"),
    ]:
        ran = scan("in", "--output", "out.jsonl", "--resume", *change)
        assert ran.code == 2 and words in ran.err
        assert (here / "out.jsonl").read_bytes() == before


def test_two_scans_cannot_share_an_output(here, scan, start):
    toy.write(here / "in", toy.many(2))
    first = start("-", "--output", "out.jsonl")
    assert first.stderr.readline().startswith("Scanning")
    ran = scan("in", "--output", "out.jsonl", "--resume")
    assert ran.code == 2 and "Another scan is writing" in ran.err


@pytest.mark.parametrize("given", ["in", "in.zip"])
def test_a_new_delivery_under_old_names_does_not_inherit_their_verdicts(here, scan, given):
    for second, code in ((toy.CLEAN, 0), (toy.POISONED, 1)):
        toy.write(here / "in", {"1.png": toy.CLEAN, "2.png": second})
        with zipfile.ZipFile("in.zip", "w") as archive:
            archive.writestr("1.png", toy.CLEAN)
            archive.writestr("2.png", second)
        assert scan(given, "--output", "out.jsonl", "--resume").code == code
        os.utime("out.jsonl", (1, 1))  # the clock may not tick before the next delivery
    assert scan(given, "--output", "out.jsonl", "--resume").code == 1
    rows = toy.rows((here / "out.jsonl").read_text())
    assert [(row["path"][-5:], row["verdict"]) for row in rows] == [
        ("1.png", "clean"),
        ("2.png", "clean"),
        ("2.png", "poisoned"),
    ]
