"""`--resume`: whatever stopped a scan, the file ends as if nothing had."""

import mmap
import os
import zipfile

import pytest

from tests.scan import toy
from vbd_scan.bundle import write_bundle
from vbd_scan.scanner import Scanner

RESUME = ("in", "--output", "out.jsonl", "--resume")


def lines(here):
    return [(row["path"], row["verdict"]) for row in toy.rows((here / "out.jsonl").read_text())]


def pack(*members):
    with zipfile.ZipFile("in/a.zip", "w") as archive:
        for content in members:
            archive.writestr("1.png", content)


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
    assert scan(given, "--output", "out.jsonl", "--resume").code == 1
    rows = toy.rows((here / "out.jsonl").read_text())
    assert [(row["path"][-5:], row["verdict"]) for row in rows] == [
        ("1.png", "clean"),
        ("2.png", "clean"),
        ("2.png", "poisoned"),
    ]


@pytest.fixture
def examined(monkeypatch):
    """The paths that are decoded and scored."""
    paths, batches = [], Scanner.batches

    def spy(*arguments, **options):
        for batch in batches(*arguments, **options):
            paths.extend(v.path for n, v in enumerate(batch.verdicts) if not batch.is_unchanged(n))
            yield batch

    monkeypatch.setattr(Scanner, "batches", spy)
    return paths


def test_only_clean_files_with_the_same_bytes_are_spared(here, scan, examined):
    toy.write(here / "in", toy.many(12))
    scan(*RESUME)
    examined.clear()
    toy.write(here / "in", toy.many(12) | {"eel/00005.png": toy.POISONED, "eel/x.png": toy.FAINT})
    scan(*RESUME)
    assert examined == [f"in/eel/{name}.png" for name in ("00000", "00005", "00010", "x")]
    rows = toy.rows((here / "out.jsonl").read_text())[12:]
    assert [(row["path"], row["score"]) for row in rows] == [  # sigmoid(3.94) and sigmoid(-2)
        ("in/eel/00005.png", 0.981),
        ("in/eel/x.png", 0.119),
    ]


def test_no_name_size_or_time_makes_a_file_pass_for_the_one_that_was_clean(here, scan):
    good, bad = (toy.encoded(toy.image(t0), "BMP") for t0 in (0, 255))
    toy.write(here, {"in/a/1.png": toy.CLEAN, "staged/1.png": toy.POISONED, "in/b.bmp": good})
    toy.write(here, {"in/c.png": toy.CLEAN, "in/d.png": toy.FAINT})
    toy.write(here, {"in/labels.csv": b"path,label\nd.png,dog\n"})
    with open("in/b.bmp", "r+b") as file, mmap.mmap(file.fileno(), 0) as mapped:
        mapped[:] = good  # only the first write to a page moves the file's times
        assert scan(*RESUME).code == 0
        mapped[:] = bad
        os.rename("in/a", "old")
        os.rename("staged", "in/a")
        os.remove("in/c.png")
        os.symlink("nowhere", "in/c.png")
        toy.write(here, {"in/labels.csv": b"path,label\nd.png,cat\n"})
        os.utime("out.jsonl", (4e9, 4e9))
        assert scan(*RESUME).code == 1
    assert lines(here)[4:] == [
        ("in/a/1.png", "poisoned"),
        ("in/b.bmp", "poisoned"),
        ("in/c.png", "error"),
        ("in/d.png", "poisoned"),
    ]


@pytest.mark.parametrize("name", ["in/1.png", "in/a.zip!/1.png"])
def test_the_last_line_follows_a_file_back_and_forth(here, scan, name):
    os.mkdir("in")
    for content in (toy.CLEAN, toy.POISONED, toy.CLEAN, toy.CLEAN, toy.POISONED):
        pack(content) if "!" in name else toy.write(here, {name: content})
        scan(*RESUME)
    assert lines(here) == [(name, "clean"), (name, "poisoned")] * 2


@pytest.mark.filterwarnings("ignore:Duplicate name")
def test_members_with_one_name_keep_a_line_each(here, scan):
    os.mkdir("in")
    members = [toy.CLEAN, toy.CLEAN, toy.POISONED, toy.CLEAN]
    for count in (1, 3, 4, 4):
        pack(*members[:count])
        scan(*RESUME)
    assert [outcome for _, outcome in lines(here)] == ["clean", "clean", "poisoned", "clean"]


def test_a_file_that_was_quarantined_is_not_missed(here, scan):
    toy.write(here, {"1.png": toy.POISONED})
    for _ in range(2):
        assert scan("1.png", *RESUME[1:], "--quarantine", "held").code == 1
    assert lines(here) == [("1.png", "poisoned")]


def test_torn_digests_cost_only_time_and_another_file_of_their_name_is_left_alone(
    here, scan, examined
):
    toy.write(here / "in", {"1.png": toy.CLEAN, "2.png": toy.CLEAN})
    digests = here / ".out.jsonl.digests"
    scan(*RESUME)
    digests.write_bytes(digests.read_bytes()[:-5])
    assert scan(*RESUME).code == scan(*RESUME).code == 0
    assert examined == ["in/1.png", "in/2.png", "in/2.png"]
    digests.write_bytes(b"my notes")
    assert scan(*RESUME).code == 0
    assert (digests.read_bytes(), len(lines(here))) == (b"my notes", 2)
