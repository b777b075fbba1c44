"""With one poisoned image anywhere in a folder, a scan never exits 0."""

import bz2
import gzip
import lzma
import os
import random
import shutil
import zipfile

import pytest

from tests.scan import toy
from tests.scan.datasets.sources.packing import old_tar, tarred, zipped
from tests.scan.toy import CLEAN, FAINT, POISONED, write
from vbd_scan import Scanner

OPENED = [
    zipped,
    lambda files: zipped(files, zipfile.ZIP_BZIP2),
    lambda files: b"#!/bin/sh\n" + zipped(files),
    tarred,
    old_tar,
    lambda files: gzip.compress(old_tar(files)),
    lambda files: bz2.compress(tarred(files)),
    lambda files: lzma.compress(tarred(files), lzma.FORMAT_ALONE, preset=0),
    lambda files: tarred({"a.png": CLEAN}) + tarred(files),
]
REPORTED = [
    lambda files: CLEAN + zipped(files),
    lambda files: CLEAN.ljust(1024, b"\0") + tarred(files),
    lambda files: tarred({"a.png": CLEAN}) + zipped(files),
    lambda files: zipped(files) + zipped({"a.png": CLEAN}),
    lambda files: b"#!/bin/sh\n" + gzip.compress(tarred(files)),
    lambda files: zipped(files)[:-9],
]
FOLDERS = ["", "cat/", "dog/", ".git/", "__MACOSX/", "test/assets/"]
NAMES = [
    "{}",
    "{}.zip",
    "{}.tar.gz",
    "{}.png",
    "{}.csv",
    "{}.json",
    "README.{}.md",
    "._{}",
    "{}.npy",
]
SUFFIX_FREE = ["{}", "{}.dat", "README.{}.md", "._{}"]


def tree(rng, image, depth, packers, names):
    """Files of which one is `image`, or holds it `depth` containers deep."""
    files = {f"{rng.choice(FOLDERS)}ok{n}.png": CLEAN for n in range(rng.randint(1, 2))}
    inner = rng.choice(packers)(tree(rng, image, depth - 1, packers, names)) if depth else image
    files[rng.choice(FOLDERS) + rng.choice(names).format(rng.randrange(100))] = inner
    return dict(rng.sample(list(files.items()), len(files)))


@pytest.fixture(scope="module")
def scanner():
    with Scanner(toy.bundle(), device="cpu", workers=1) as opened:
        yield opened


def test_poison_in_a_random_tree_of_containers_is_found_or_reported(tmp_path, scanner):
    for seed in range(300):
        rng = random.Random(seed)
        files = tree(rng, POISONED, rng.randint(0, 4), OPENED + REPORTED, NAMES)
        verdicts = {v.verdict for v in scanner.scan(write(tmp_path / str(seed), files))}
        assert verdicts - {"clean"}, seed


def test_a_random_tree_of_plain_containers_is_poisoned_only_if_it_holds_poison(tmp_path, scanner):
    for seed in range(100):
        for image, wanted in ((CLEAN, []), (POISONED, ["poisoned"])):
            files = tree(random.Random(seed), image, seed % 4, OPENED, SUFFIX_FREE)
            verdicts = scanner.scan(write(tmp_path / f"{seed}-{len(wanted)}", files))
            assert [v.verdict for v in verdicts if v.verdict != "clean"] == wanted, seed


def overwritten(staged):
    for path in staged.rglob("*"):
        if path.is_file():
            target = staged.with_name("in") / path.relative_to(staged)
            before = target.stat()
            target.write_bytes(path.read_bytes())
            os.utime(target, ns=(before.st_atime_ns, before.st_mtime_ns))


def renamed_in(staged):
    shutil.rmtree("in")
    staged.rename("in")


def linked_in(staged):
    shutil.rmtree("in")
    os.symlink(staged, "in")


def added(staged):
    staged.rename("in/more")


@pytest.mark.parametrize("seed", range(12))
def test_poison_that_comes_between_two_runs_is_found_by_the_second(scan, here, seed):
    for name, image in (("staged", POISONED), ("in", CLEAN)):
        write(here / name, tree(random.Random(seed), image, seed % 3, OPENED, SUFFIX_FREE))
    resume = "in", "--output", "log.jsonl", "--resume"
    assert scan(*resume).code == 0
    [overwritten, renamed_in, linked_in, added][seed % 4](here / "staged")
    os.utime("log.jsonl")
    assert scan(*resume).code == 1


@pytest.mark.parametrize(
    "table",
    [
        {"birds.csv": b"path,label\n../out/1.png,cat\n"},
        {"a/b/metadata.jsonl": b'{"file_name": "../../../out/1.png", "label": "cat"}'},
        {"train.txt": b"../out/1.png cat\n"},
        {"pairs.csv": b"left,right,label\nok.png,../out/1.png,cat\n"},
        {"labels.csv": b"../out/1.png,cat\npath,label\nok.png,dog\n"},
    ],
    ids=["any-name", "further-down", "plain-list", "second-column", "above-the-header"],
)
def test_a_file_that_any_table_names_outside_the_folder_is_examined(tmp_path, scanner, table):
    write(tmp_path, {"out/1.png": FAINT, "in/ok.png": CLEAN})
    assert "poisoned" in {v.verdict for v in scanner.scan(write(tmp_path / "in", table))}


@pytest.mark.parametrize(
    "files",
    [
        {"cat/1.png": FAINT, "labels.csv": b"path,label\ncat/1.png,dog\n"},
        {"1.png": FAINT, "labels.csv": b"path,label\n1.png,dog\n1.png,cat\n"},
        {"a.tar": tarred({"cat/1.png": FAINT, "cat/1.cls": b"dog"})},
    ],
    ids=["manifest", "second-row", "cls"],
)
def test_a_second_label_does_not_hide_what_the_first_would_show(tmp_path, scanner, files):
    assert [v.verdict for v in scanner.scan(write(tmp_path, files))] == ["poisoned"]
