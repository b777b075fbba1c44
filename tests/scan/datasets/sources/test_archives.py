"""Reading zip, tar and `.npz` files in place."""

import gzip
import io
import tarfile
import tracemalloc
import zipfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.scan.datasets.sources.packing import npz, tarred, zipped
from tests.scan.toy import CLEAN, POISONED
from vbd_scan.datasets.sources import Skipped, Source, unpack, walk
from vbd_scan.errors import ImageError
from vbd_scan.imaging.decode import decode

IMAGES = {"cat/1.png": CLEAN, "dog/é 2.PNG": POISONED, "dog/3": CLEAN}
FILES = {"README": b"hello", **IMAGES}
ARCHIVES = {
    "stored.zip": zipped(FILES, zipfile.ZIP_STORED),
    "deflate.zip": zipped(FILES),
    "bzip2.zip": zipped(FILES, zipfile.ZIP_BZIP2),
    "lzma.zip": zipped(FILES, zipfile.ZIP_LZMA),
    "unnamed": zipped(FILES),
    "a.tar": tarred(FILES),
    "a.tgz": tarred(FILES, "gz"),
    "a.tar.bz2": tarred(FILES, "bz2"),
    "a.tar.xz": tarred(FILES, "xz"),
}
STACK = np.random.default_rng(0).integers(0, 256, (4, 9, 8, 3), np.uint8)


@pytest.fixture
def read(tmp_path, monkeypatch):
    """Each image's bytes by its path, and a reason in place of the bytes for each error."""
    monkeypatch.chdir(tmp_path)

    def contents(name, data):
        (tmp_path / name).write_bytes(data)
        found = {}
        for entry in walk([name]):
            try:
                if not isinstance(entry, Skipped):
                    found[entry.path] = entry.read() if isinstance(entry, Source) else entry.reason
            except ImageError as error:
                found[entry.path] = str(error)
        return found

    return contents


def has_error(found):
    return any(isinstance(value, str) for value in found.values())


@pytest.mark.parametrize("name", ARCHIVES)
def test_members_are_named_after_their_archive(read, name):
    assert read(name, ARCHIVES[name]) == {f"{name}!/{k}": v for k, v in IMAGES.items()}


def test_zip64_and_a_zip_behind_a_stub_are_read(read, monkeypatch):
    monkeypatch.setattr(zipfile, "ZIP64_LIMIT", 10)
    wide = zipped(IMAGES)
    assert b"PK\6\6" in wide
    assert list(read("a.zip", wide).values()) == list(IMAGES.values())
    assert list(read("a.zip", b"#!/bin/sh\n" + wide).values()) == list(IMAGES.values())


@pytest.mark.parametrize("name", [name for name in ARCHIVES if "." in name])
def test_an_archive_cut_anywhere_gives_an_error_or_every_image(read, name):
    data = ARCHIVES[name]
    for length in range(0, min(len(data), 5120), 128 if name == "a.tar" else 23):
        found = read(name, data[:length])
        assert has_error(found) or list(found.values()) == list(IMAGES.values()), length


@pytest.mark.parametrize("name", [*ARCHIVES, "a.npz"])
@given(at=st.floats(0, 1, exclude_max=True), value=st.integers(1, 255))
def test_a_changed_byte_loses_no_image_in_silence(read, name, at, value):
    data = bytearray(ARCHIVES.get(name) or npz(images=STACK))
    data[4 + int(at * (min(len(data), 4096) - 4))] ^= value
    found = read(name, bytes(data))
    # A name or a tar's contents have no checksum, and an image may be known by either alone.
    assert has_error(found) or len(found) >= (4 if name == "a.npz" else 2)


def test_a_name_that_swallows_the_rest_of_a_zip_directory_is_an_error(read):
    data = bytearray(ARCHIVES["stored.zip"])
    data[data.index(b"PK\1\2") + 29] = 1
    assert "directory is broken" in read("a.zip", bytes(data))["a.zip"]


def test_images_in_a_zip_that_is_named_like_arrays_are_not_overlooked(read):
    assert "no array" in read("a.npz", zipped(IMAGES))["a.npz"]


def test_a_zip_member_with_a_wrong_checksum_is_an_error(read):
    found = read("a.zip", ARCHIVES["stored.zip"].replace(POISONED, POISONED[::-1]))
    assert "checksum" in found["a.zip!/dog/é 2.PNG"]
    assert found["a.zip!/cat/1.png"] == CLEAN


def test_tars_joined_end_to_end_are_read_to_the_end(read):
    found = read("a.tar", tarred({"1.png": CLEAN}) + tarred({"2.png": POISONED}))
    assert found == {"a.tar!/1.png": CLEAN, "a.tar!/2.png": POISONED}


@pytest.mark.parametrize("codec", ["", "gz"])
def test_links_in_a_tar_give_their_targets_and_never_leave_it(read, codec):
    files = {
        "a/1.png": POISONED,
        "b/2.png": (tarfile.LNKTYPE, "a/1.png"),
        "b/3.png": (tarfile.SYMTYPE, "../a/1.png"),
        "b/4.png": (tarfile.SYMTYPE, "../a.tar"),
    }
    *inside, outside = read("a.tar", tarred(files, codec)).values()
    assert inside == [POISONED] * 3
    assert "not in the archive" in outside


def test_a_member_name_cannot_climb_out(tmp_path):
    (tmp_path / "a.zip").write_bytes(zipped({"../../x.png": CLEAN, "/y.png": CLEAN}))
    assert [e.relative for e in walk([tmp_path])] == ["a.zip!/__/__/x.png", "a.zip!/y.png"]


def test_archives_nest_up_to_the_limit(read):
    three = zipped({"b.tgz": tarred({"c.zip": zipped({"1.png": CLEAN})}, "gz")})
    assert read("a.zip", three) == {"a.zip!/b.tgz!/c.zip!/1.png": CLEAN}
    (reason,) = read("top.tar", tarred({"a.zip": three})).values()
    assert "nested past the limit of 3" in reason


@pytest.mark.parametrize(
    ("name", "pack"),
    [
        ("a.zip", lambda zeros: zipped({"1.png": zeros})),
        ("a.zip", lambda zeros: zipped({"b.tar": tarred({"notes": zeros})})),
        ("a.zip", lambda zeros: zipped({"1.png": zeros}, zipfile.ZIP_BZIP2)),
        ("a.zip", lambda zeros: zipped({"1.png": zeros}, zipfile.ZIP_LZMA)),
        ("a.tgz", lambda zeros: tarred({"notes": zeros}, "gz")),
        ("1.png.gz", gzip.compress),
        ("a.npz", lambda zeros: npz(x=np.frombuffer(zeros, np.uint8).reshape(-1, 100, 100))),
    ],
)
def test_a_bomb_is_stopped(read, monkeypatch, name, pack):
    monkeypatch.setattr(unpack, "FREE_EXPANSION_BYTES", 0)
    assert "expands past the limit" in read(name, pack(bytes(4_000_000)))[name]


@pytest.mark.parametrize("method", [zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA])
def test_a_zip_member_that_understates_its_size_is_never_expanded_whole(read, method):
    data = bytearray(zipped({"1.png": bytes(24_000_000)}, method))
    size = data.index(b"PK\1\2") + 24
    data[size : size + 4] = (100).to_bytes(4, "little")
    tracemalloc.start()
    found = read("a.zip", bytes(data))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert "size or checksum is wrong" in found["a.zip!/1.png"]
    assert peak < 12_000_000  # LZMA's dictionary takes 8 MB


def test_an_archive_that_is_not_read_is_an_error_not_a_skip(read):
    assert "7z archives are not read" in read("a.7z", b"7z\xbc\xaf\x27\x1c" + bytes(30))["a.7z"]
    locked = bytearray(zipped({"1.png": CLEAN}))
    locked[locked.index(b"PK\1\2") + 8] |= 1
    assert "encrypted" in read("a.zip", bytes(locked))["a.zip!/1.png"]


@pytest.mark.parametrize(
    "stored",
    [
        STACK,
        STACK.transpose(0, 3, 1, 2),
        np.asfortranarray(STACK),
        STACK / 255,
        STACK.astype(np.float32),
        STACK.astype(">i8"),
        STACK.astype(np.uint16) * 257,
    ],
    ids=["plain", "channels-first", "fortran", "unit", "float", "int", "16-bit"],
)
def test_arrays_of_any_usual_form_give_the_same_pixels(read, stored):
    found = read("a.npz", npz(images=stored, labels=np.arange(4)))
    assert list(found) == [f"a.npz!/images/{row}" for row in range(4)]
    np.testing.assert_array_equal([decode(data).image for data in found.values()], STACK)


@pytest.mark.parametrize(
    ("stored", "reason"),
    [
        (STACK / 128 - 1, "are not pixels"),
        (STACK * np.nan, "are not pixels"),
        (np.array([STACK[0], None], object), "pickled"),
    ],
)
def test_arrays_that_are_not_pixels_are_an_error(read, stored, reason):
    assert reason in read("a.npz", npz(images=stored))["a.npz"]


def test_an_array_that_declares_more_than_it_holds_is_an_error(read):
    header = io.BytesIO()
    fields = {"descr": "|u1", "fortran_order": False, "shape": (10**12, 32, 32, 3)}
    np.lib.format.write_array_header_1_0(header, fields)
    assert "truncated" in read("a.npz", zipped({"x.npy": header.getvalue()}))["a.npz"]
