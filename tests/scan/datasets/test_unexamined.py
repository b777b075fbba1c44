"""What a scan says of the files that it did not examine, and when they cost exit code 0."""

import pytest

from tests.scan.datasets.sources.packing import zipped
from tests.scan.toy import CLEAN, POISONED, write
from vbd_scan.datasets.unexamined import Unexamined

HARMLESS = {"in/a.png": CLEAN, "in/README.md": b"# Pets", "in/LICENSE": b"MIT"}
HARMLESS["in/.DS_Store"] = b"\0\0\0\1Bud1"
STRAYS = {"in/notes.doc": b"\0\1\2", "in/run.sh": b"ls\n", "in/old/run.sh": b"ls\n"}


def test_the_summary_counts_by_kind_and_lists_on_request(scan, here):
    write(here, HARMLESS | STRAYS)
    code, _, said = scan("in")
    assert code == 0 and "run.sh" not in said
    assert "Skipped 6 files (README or the like: 2, text: 2, system file: 1, binary: 1)" in said
    listed = scan("in", "--list-skipped")
    assert "Skipped in/old/run.sh: text" in listed.err and listed.out.count("\n") == 1


def test_strict_refuses_every_file_but_a_readme_until_it_is_accepted(scan, here):
    write(here, HARMLESS)
    assert scan("in", "--strict").code == 0
    write(here, STRAYS)
    code, _, said = scan("in", "--strict", "--skip", "*.sh")
    assert code == 2 and "Not examined: in/notes.doc" in said and "--skip GLOB" in said
    assert scan("in", "--strict", "--skip", "*.sh", "--skip", "notes.*").code == 0


@pytest.mark.parametrize("name", ["data.tfrecord", "torn.png", "torn.zip"])
def test_what_may_hold_images_is_an_error_until_it_is_accepted(scan, here, name):
    write(here, HARMLESS | {f"in/{name}": b"\0\1\2"})
    logged = "--output", "log.jsonl", "--resume"
    assert scan("in", *logged).code == 2
    code, out, said = scan("in", "--skip", name)
    assert code == 0 and name not in out and "accepted by --skip: 1" in said
    assert scan("in", "--skip", name, *logged).code == 0


def test_strict_refuses_a_link_to_a_folder_above_the_scan(scan, here):
    write(here, HARMLESS | {"beside/b.png": POISONED})
    (here / "in/self").symlink_to(".")
    assert scan("in", "--strict").code == 0
    (here / "in/up").symlink_to("..")
    assert scan("in", "--strict").code == 2


def test_skip_hides_no_image_that_can_be_read(scan, here):
    write(here, HARMLESS | {"in/more.bin": zipped({"1.png": POISONED})})
    assert scan("in", "--skip", "*").code == 1


def test_a_scan_that_accepts_everything_and_examines_nothing_is_not_clean(scan, here):
    write(here, {"in/data.tfrecord": b"\0\1\2"})
    assert scan("in", "--skip", "*").code == 2


@pytest.mark.parametrize(
    ("glob", "accepted"),
    [
        *[(glob, True) for glob in ("*.pt", "old/*.pt", "./in/a.zip!/old/w[1].pt", "old/")],
        *[(glob, True) for glob in ("*.zip", "in/**/*.pt", "in/*")],
        *[(glob, False) for glob in ("*.p", "in/*.pt", "ol", "")],
    ],
)
def test_a_glob_matches_names_as_git_does(glob, accepted):
    assert Unexamined(skip=[glob]).accepts("in/a.zip!/old/w[1].pt") == accepted
