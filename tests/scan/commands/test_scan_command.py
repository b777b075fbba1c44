"""`vbd-scan` as a script sees it: verdicts, summary and exit code."""

import csv
import io
import os
import signal
import tarfile
import zipfile

import numpy as np
import pytest
from PIL import Image

from tests.scan import toy
from tests.scan.toy import CLEAN, FAINT, POISONED
from vbd_scan.bundle import sign_bundle, write_bundle
from vbd_scan.bundle.signing import write_keys
from vbd_scan.outputs.formats import read_verdicts

JSONL = ("--format", "jsonl")


@pytest.mark.parametrize(
    ("files", "code", "words"),
    [
        ({"a.png": CLEAN, "README": b"words"}, 0, "Skipped 1 file"),
        ({"a.png": CLEAN, "b.png": POISONED, "c.png": b""}, 1, "1 poisoned, 1 clean, 1 error"),
        ({"a.png": CLEAN, "b.png": POISONED[:-20]}, 2, "Not examined: in/b.png: truncated"),
        ({"README": b"words"}, 2, "Error: Nothing to scan"),
        ({}, 2, "Error: in does not exist"),
    ],
)
def test_the_exit_code_is_0_only_when_every_image_was_examined_and_clean(
    here, scan, files, code, words
):
    toy.write(here / "in", files)
    ran = scan("in")
    assert ran.code == code
    assert words in ran.err


def test_a_verdict_has_the_promised_fields_and_its_overlay_outlines_the_mask(here, scan):
    toy.write(here, {"in/cat/1.png": FAINT, "in/eel/1.png": FAINT})
    cat, eel = toy.rows(scan("in", *JSONL, "--overlays", "drawn").out)
    del cat["bundle"]
    assert cat == {
        "path": "in/cat/1.png",
        "verdict": "poisoned",
        "score": 0.881,  # sigmoid(2)
        "trigger": "t0",
        "target_class": "cat",
        "overlay": "drawn/cat/1.png",
        "reason": None,
    }
    assert (eel["verdict"], eel["score"], eel["overlay"]) == ("clean", 0.119, None)
    expected = toy.image(t0=160).repeat(16, 0).repeat(16, 1)
    expected[206:226, 206:226] = (255, 0, 0)
    expected[208:224, 208:224] = (160, 128, 0)
    assert np.array_equal(Image.open("drawn/cat/1.png"), expected)


def test_no_labels_and_ignore_change_the_verdicts_and_say_so(here, scan):
    toy.write(here, {"in/cat/1.png": FAINT})
    assert scan("in", "--no-labels").code == 0
    ran = scan("in", "--ignore", "t0", "--ignore", "t1")
    assert ran.code == 0
    assert "can flag nothing" in ran.err and "Ignored: t0" in ran.err


def test_a_bundle_with_no_triggers_warns_and_still_finds_damage(here, scan):
    write_bundle(toy.bundle(names=()), "bundle.zip")
    toy.write(here, {"in/1.png": POISONED, "in/2.png": b"?"})
    ran = scan("in", *JSONL)
    assert toy.outcomes(ran.out) == {"in/1.png": "clean", "in/2.png": "error"}
    assert "holds no triggers, so this scan can flag nothing" in ran.err


def test_the_summary_counts_resized_and_animated_images_and_explains_a_paper_bundle(here, scan):
    write_bundle(toy.bundle(paper=True), "bundle.zip")
    large = toy.encoded(toy.image(t0=255).repeat(2, 0).repeat(2, 1))
    toy.write(here, {"in/cat/large.dat": large})
    first, second = (Image.fromarray(toy.image(t0)) for t0 in (0, 255))
    first.save("in/cat/film.png", save_all=True, append_images=[second])
    ran = scan("in", *JSONL)
    assert toy.outcomes(ran.out) == {"in/cat/film.png": "poisoned", "in/cat/large.dat": "poisoned"}
    for words in ("Resized 1 image", "frames for 1 image", "only to its own class's"):
        assert words in ran.err


NAMES = ["a b,c;.png", "q\"'.png", "é\n.png", "\x1b[2J[red].png", "=1+1.png", "\udcff\u202e.png"]


@pytest.mark.parametrize("form", ["text", "jsonl", "csv"])
def test_hostile_names_survive_in_every_output_and_stay_text(here, scan, form):
    toy.write(here / "=in", dict.fromkeys(NAMES, POISONED) | {"\x1b[1m[bold]\n.png": b""})
    places = ("--overlays", "@drawn", "--quarantine", "held", "--report", "report.html")
    ran = scan("=in", "--format", form, "--output", "out", *places)
    assert ran.code == 1
    found = [v for v in read_verdicts("out") if v.verdict == "poisoned"]
    assert sorted(os.path.normpath(v.path) for v in found) == sorted(f"=in/{n}" for n in NAMES)
    assert all(os.path.isfile(v.overlay) for v in found)
    assert set(os.listdir("held")) > set(NAMES)
    text = (here / "out").read_text("utf-8")
    for shown in (text, ran.err, (here / "report.html").read_text("utf-8")):
        assert "\x1b" not in shown and "\u202e" not in shown
    assert r"\x1b[1m[bold]\n.png" in ran.err
    if form == "csv":
        cells = [cell for row in csv.reader(io.StringIO(text)) for cell in row]
        assert not any(cell.startswith(("=", "@")) for cell in cells)


def test_archive_members_are_named_in_place_and_their_overlays_stay_in_the_folder(here, scan):
    with zipfile.ZipFile("a.zip", "w") as archive:
        archive.writestr("cat/1.png", FAINT)
        archive.writestr("../../up.png", POISONED)
    with tarfile.open("b.tar.gz", "w:gz") as archive:
        for data in (POISONED, toy.encoded(toy.image(t0=250))):
            member = tarfile.TarInfo("/same.png")
            member.size = len(data)
            archive.addfile(member, io.BytesIO(data))
    before = toy.tree(here)
    ran = scan("a.zip", "b.tar.gz", *JSONL, "--overlays", "o/p", "--quarantine", "o/q")
    rows = toy.rows(ran.out)
    assert rows[0]["path"] == "a.zip!/cat/1.png"
    assert {f"o/p/{name}" for name in toy.tree(here / "o/p")} == {row["overlay"] for row in rows}
    assert len(toy.tree(here / "o/p")) == 4
    assert {k: v for k, v in toy.tree(here).items() if not k.startswith("o/")} == before
    assert "Not quarantined: 4 poisoned images inside archives" in ran.err


def test_outputs_inside_the_scanned_folder_are_never_scanned(here, scan):
    toy.write(here / "in", toy.many(20))
    places = ("--output", "in/out.jsonl", "--overlays", "in/drawn", "--report", "in/page.html")
    for _ in range(2):
        assert scan("in", *places).code == 1
        assert len(toy.outcomes((here / "in/out.jsonl").read_text())) == 20
    assert len(list((here / "in/drawn").rglob("*.png"))) == 2


@pytest.mark.parametrize(
    "places",
    [
        ("--output", "in/cat/1.png"),
        ("--output", "in/labels.csv"),
        ("--output", "bundle.zip"),
        ("--report", "in/cat/1.png"),
        ("--overlays", "in"),
        ("--overlays", "in/cat"),
        ("--quarantine", "."),
        ("--quarantine", "bundle.zip"),
        ("--output", "x", "--report", "x"),
        ("--overlays", "x", "--quarantine", "x"),
        ("--output", "in/cat/1.png/x"),
        ("--output", "in"),
        ("--workers", "0"),
        ("--resume",),
    ],
    ids=" ".join,
)
def test_a_harmful_or_impossible_output_is_refused_in_one_line(here, scan, places):
    toy.write(here, {"in/cat/1.png": POISONED, "in/labels.csv": b"path,label\ncat/1.png,cat\n"})
    before = toy.tree(here)
    ran = scan("in", *places)
    assert (ran.code, ran.out) == (2, "")
    assert ran.err.startswith("Error: ") and ran.err.count("\n") == 1
    assert "Unexpected" not in ran.err
    assert toy.tree(here) == before


def test_a_public_key_refuses_an_unsigned_bundle(here, scan):
    toy.write(here, {"in/1.png": CLEAN})
    write_keys(here / "key", here / "key.pub")
    assert scan("in", "--public-key", "key.pub")[:2] == (2, "")
    sign_bundle("bundle.zip", "key", "bundle.zip")
    assert scan("in", "--public-key", "key.pub").code == 0


def test_fifos_and_link_cycles_end_the_scan_truthfully(here, scan):
    toy.write(here, {"in/1.png": CLEAN, "elsewhere/2.png": CLEAN})
    os.mkfifo("in/pipe.png")
    os.symlink(".", "in/again")
    os.symlink("../elsewhere/2.png", "in/linked.png")
    ran = scan("in", *JSONL)
    expected = {"in/1.png": "clean", "in/linked.png": "clean", "in/pipe.png": "error"}
    assert (ran.code, toy.outcomes(ran.out)) == (2, expected)


def test_listed_paths_are_answered_as_they_come_with_no_training_library(here, start):
    toy.write(here, {"a/1.png": POISONED, "b/1.png": CLEAN})
    absent = ["torch", "onnx", "scipy", "skimage", "vbd_train", "distributed"]
    process = start("-", first=f"import sys; sys.modules.update(dict.fromkeys({absent}))")
    for path, verdict in (("a/1.png", "poisoned"), ("gone.png", "error"), ("b/1.png", "clean")):
        print(path, file=process.stdin, flush=True)
        assert process.stdout.readline().split()[:3:2] == [verdict, path]
    process.stdin.close()
    assert process.wait() == 1


def test_a_path_that_is_listed_again_is_answered_again_if_it_has_changed(here, start):
    toy.write(here, {"1.png": CLEAN})
    process = start("-")
    print("1.png\n1.png", file=process.stdin, flush=True)
    assert process.stdout.readline().startswith("clean")
    toy.write(here, {"1.png": POISONED})
    assert process.communicate("1.png\n")[0].split()[::7] == ["poisoned"]
    assert process.returncode == 1


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_scan_exits_2_even_after_poison(here, start, number):
    toy.write(here, {"1.png": POISONED})
    process = start("-")
    print("1.png", file=process.stdin, flush=True)
    assert process.stdout.readline().startswith("poisoned")
    process.send_signal(number)
    assert process.wait() == 2
    said = process.stderr.read()
    assert "Interrupted" in said and "Traceback" not in said


def test_a_closed_pipe_exits_2_without_a_traceback(here, start):
    toy.write(here / "in", toy.many(5))
    process = start("in")
    process.stdout.close()
    assert process.wait() == 2
    assert process.stderr.read().endswith("Error: The output was closed before the end.\n")


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
def test_a_full_disk_exits_2_and_moves_nothing_unrecorded(here, scan):
    toy.write(here / "in", toy.many(5))
    ran = scan("in", "--output", "/dev/full", "--quarantine", "held")
    assert ran.code == 2 and "No space left" in ran.err
    assert toy.tree(here / "in") == toy.many(5)


@pytest.mark.parametrize("flag", ["--overlays", "--quarantine"])
@pytest.mark.parametrize("way", ["linked", "labels.csv"])
def test_an_output_folder_cannot_hide_images_that_are_reached_from_outside_it(
    here, scan, flag, way
):
    rows = b"path,label\nlinked/1.png,eel\nstore/cat/1.png,cat\n"
    toy.write(here, {"linked/1.png": CLEAN, "store/cat/1.png": POISONED, "labels.csv": rows})
    os.symlink("../store/cat", "linked/cat")
    for _ in range(2):  # the first run must not make the folder pass for the scanner's own
        ran = scan(way, flag, "store")
        assert ran.code == 2 and "store hides it" in ran.err


def test_listed_paths_may_name_the_outputs_of_an_earlier_scan(here, start):
    toy.write(here, {"in/1.png": POISONED, "in/2.png": CLEAN})
    places = ("--overlays", "drawn", "--quarantine", "held")
    for listed, code in (("in/1.png\n", 1), ("in/2.png\ndrawn/in/1.png\nheld/in/1.png\n", 0)):
        process = start("-", *places)
        assert len(process.communicate(listed)[0].splitlines()) == 1
        assert process.returncode == code


@pytest.mark.parametrize(
    ("text", "code"),
    [
        ('path,label\n"1.png,cat\n', 2),
        ("picture,kind\n1.png,cat\n", 1),
        ("path,label\nmoved/1.png,cat\n", 2),
        ("epoch,loss\n1,0.5\n", 0),
    ],
)
def test_a_manifest_that_cannot_be_followed_is_an_error_beside_clean_images(here, scan, text, code):
    toy.write(here, {"in/1.png": CLEAN, "1.png": POISONED, "list.csv": text.encode()})
    assert scan("in", "list.csv").code == code


@pytest.mark.parametrize("name", ["more.tar.lz4", "more.lz4", "more.tar.br", "photo.CR3"])
def test_a_kind_of_archive_or_image_that_is_not_read_is_an_error(here, scan, name):
    start = b"\x04\x22\x4d\x18" if name.endswith("lz4") else b"\x1b"
    toy.write(here / "in", {"1.png": CLEAN, name: start + bytes(range(200))})
    assert toy.outcomes(scan("in", *JSONL).out) == {"in/1.png": "clean", f"in/{name}": "error"}


def test_one_image_saved_with_channels_first_does_not_pass_as_three_grey_ones(here, scan):
    np.savez("one.npz", image=toy.image(t0=255).transpose(2, 0, 1))
    ran = scan("one.npz")
    assert (ran.code, "clean" in ran.out) == (2, False)
    assert "one colour image or three grey ones" in ran.out
