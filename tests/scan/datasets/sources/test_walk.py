"""The walk over folders, links and lists of paths."""

import io
import os
import tracemalloc

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.scan.toy import CLEAN, write
from vbd_scan.datasets.layouts import labelled, recognise
from vbd_scan.datasets.sources import Skipped, Source, Unreadable, listed_paths, walk, walker
from vbd_scan.datasets.sources.entries import safe_relative
from vbd_scan.datasets.sources.readers import folders
from vbd_scan.errors import ImageError, VbdError
from vbd_scan.imaging import headers


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def found(*paths, kind=Source, **options):
    return [entry.path for entry in walk(paths, **options) if isinstance(entry, kind)]


def test_an_image_is_known_by_name_or_by_content(tmp_path):
    images = {"d/a.PNG": CLEAN, "d/b.txt": CLEAN, "d/c": CLEAN, "d/e.jpg": b"", "d/.f/._g": CLEAN}
    others = {"d/.DS_Store": b"\0\0\0\1Bud1", "d/._a.png": b"\0\5\x16\7", "d/README": b"hello"}
    write(tmp_path, images | others)
    assert sorted(found("d")) == sorted(images)
    assert sorted(found("d", kind=Skipped)) == sorted(others)


def test_odd_names_are_kept(tmp_path):
    names = ["d/a b,'\".png", "d/line\nbreak.png", "d/é.png", os.fsdecode(b"d/\xff.png")]
    write(tmp_path, dict.fromkeys(names, CLEAN))
    assert {entry.path: entry.read() for entry in walk(["d"])} == dict.fromkeys(names, CLEAN)


def test_links_are_followed_and_cycles_end(tmp_path):
    write(tmp_path, {"d/a.png": CLEAN, "far/b.png": CLEAN, "c.png": CLEAN})
    links = {"d/far": "../far", "d/c.png": "../c.png", "d/up": "..", "d/self": "self"}
    for name, target in {**links, "far/back": "../d"}.items():
        os.symlink(target, name)
    assert found("d") == ["d/a.png", "d/c.png", "d/far/b.png"]
    assert found("d", kind=Unreadable) == []


def test_links_that_double_at_every_level_are_walked_once(tmp_path):
    for level in range(30):
        os.mkdir(f"l{level}")
        for name in "ab":
            os.symlink(f"../l{level + 1}", f"l{level}/{name}")
    write(tmp_path, {"l30/x.png": CLEAN})
    assert len(found("l0")) == 1


@pytest.mark.parametrize(
    "arguments", ["d d", "d d/e", "d/e d", "d/e/a.png d", "d ./d/e/a.png", "d/e/a.png d/e/a.png"]
)
def test_a_file_reached_twice_comes_once(tmp_path, arguments):
    write(tmp_path, {"d/e/a.png": CLEAN})
    os.symlink("e", "d/alias")
    os.symlink("e/a.png", "d/b.png")
    assert len(found(*arguments.split())) == 1


def test_training_counts_each_name_of_a_file_that_a_scan_examines_once(tmp_path):
    write(tmp_path, {"d/cat/a.png": CLEAN, "d/dog/b.png": CLEAN})
    os.symlink("a.png", "d/cat/again.png")
    assert (len(found("d")), len(recognise("d").sources)) == (2, 3)


def test_a_link_under_another_class_is_examined_under_that_class_too(tmp_path):
    write(tmp_path, {"d/dog/a.png": CLEAN, "d/cat/README": b""})
    os.symlink("../dog/a.png", "d/cat/a.png")
    entries = labelled(["d"], ["cat", "dog"])
    assert [e.label for e in entries if isinstance(e, Source)] == ["cat", "dog"]


def test_what_cannot_be_read_is_an_error_and_a_fifo_is_never_opened(tmp_path):
    write(tmp_path, {"d/a.png": CLEAN})
    os.mkfifo("d/pipe")
    os.mkfifo("d/pipe.png")
    os.symlink("nowhere", "d/broken")
    assert found("d", "absent", kind=Unreadable) == ["d/broken", "d/pipe.png", "absent"]
    assert found("d", kind=Skipped) == ["d/pipe"]


def test_a_folder_that_cannot_be_listed_is_an_error(tmp_path, monkeypatch):
    write(tmp_path, {"d/locked/a.png": CLEAN, "d/open/b.png": CLEAN})
    scandir = os.scandir

    def refusing(path):  # permissions do not bind root, who may be running this
        if path.endswith("locked"):
            raise PermissionError(13, "Permission denied")
        return scandir(path)

    with monkeypatch.context() as patch:
        patch.setattr(os, "scandir", refusing)
        locked, image = walk(["d"])
    assert locked == Unreadable("d/locked", "folder cannot be read: permission denied")
    assert image.path == "d/open/b.png"


def test_a_file_that_changes_after_it_was_listed_is_an_error(tmp_path):
    write(tmp_path, {"a.png": CLEAN})
    (source,) = walk(["a.png"])
    os.truncate("a.png", headers.MAX_FILE_BYTES + 1)
    with pytest.raises(ImageError, match="too large"):
        source.read()
    os.remove("a.png")
    with pytest.raises(ImageError, match="no such file"):
        source.read()
    os.mkfifo("a.png")
    with pytest.raises(ImageError, match="not a regular file"):
        source.read()


def test_folders_past_the_depth_limit_are_an_error(tmp_path):
    write(tmp_path, {"d/" * (walker.MAX_DEPTH + 2) + "a.png": CLEAN})
    (entry,) = walk(["d"])
    assert "nested past the limit" in entry.reason


def test_excluded_places_are_not_reached_even_through_links(tmp_path):
    write(tmp_path, {"d/a.png": CLEAN, "d/out/b.png": CLEAN, "d/outer/c.png": CLEAN})
    os.symlink("out", "d/link")
    os.symlink("out/b.png", "d/link.png")
    assert found("d", "d/out/b.png", exclude=["d/out"]) == ["d/a.png", "d/outer/c.png"]


def test_memory_does_not_grow_with_a_flat_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(folders, "_SORTED_RUN", 100)
    peaks = []
    for count in (500, 5000):
        write(tmp_path, {f"{count}/{n}.png": b"" for n in range(count)})
        tracemalloc.start()
        assert sum(1 for _ in labelled([str(count)], ["cat"])) == count
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]


def test_the_walk_is_lazy(tmp_path):
    write(tmp_path, {"d/a/1.png": CLEAN, "d/b/README": b""})
    entries = walk(["d"])
    assert next(entries).path == "d/a/1.png"
    write(tmp_path, {"d/b/2.png": CLEAN})
    assert next(entries).path == "d/b/2.png"


@pytest.mark.parametrize(
    ("text", "paths"),
    [
        (b"a b.png\n\nc.png", ["a b.png", "c.png"]),
        (b"\xef\xbb\xbfa.png\r\nb.png\r\n", ["a.png", "b.png"]),
        ("a.png\r\né.png\r\n".encode("utf-16"), ["a.png", "é.png"]),
        (b"a\nb.png\0\xff.png\0", ["a\nb.png", os.fsdecode(b"\xff.png")]),
    ],
)
def test_a_list_of_paths_is_split_at_lines_or_nuls(text, paths):
    assert list(listed_paths(io.BytesIO(text))) == paths


def test_an_endless_line_is_no_list_of_paths():
    with pytest.raises(VbdError, match="not a list of paths"):
        list(listed_paths(io.BytesIO(b"a" * 200_000)))


@given(st.text("./\\a\0"))
def test_a_relative_name_stays_below_any_folder(name):
    assert os.path.normpath(os.path.join("/top", safe_relative(name))).startswith("/top/")
