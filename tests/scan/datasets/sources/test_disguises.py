"""Whatever may hold an image is opened or is an error, however it is named and begins."""

import base64
import bz2
import gzip
import io
import json
import lzma
import tarfile
import zlib

import cv2
import numpy as np
import pytest
from PIL import Image

from tests.scan.datasets.sources.packing import old_tar, tarred, zipped
from tests.scan.toy import CLEAN, POISONED, write
from vbd_scan.datasets.layouts import recognise
from vbd_scan.datasets.sources import Skipped, Source, Unreadable, walk
from vbd_scan.datasets.sources.disguises import image_bytes
from vbd_scan.errors import ImageError, VbdError
from vbd_scan.imaging.decode import decode

FILES = {"cat/1.png": POISONED}
ZIP, TAR, SCRIPT = zipped(FILES), tarred(FILES), b"#!/bin/sh\nexit\n"
PIXELS = np.random.default_rng(0).integers(0, 256, (32, 32, 3), np.uint8)
POINTER = b"version https://git-lfs.github.com/spec/v1\noid sha256:00\nsize 9\n"


def saved(form, mode="RGB"):
    file = io.BytesIO()
    Image.fromarray(PIXELS).convert(mode).save(file, form)
    return file.getvalue()


def rows(joint, values=PIXELS):
    return (joint.join(map(str, values.ravel())) + "\n").encode() * 3


def outcome(tmp_path, name, data):
    """The images' bytes, the errors' reasons, and the kinds of what was skipped."""
    images, errors, kinds = [], [], []
    for entry in walk([write(tmp_path, {name: data})]):
        try:
            if isinstance(entry, Source):
                images.append(image_bytes(entry.content))
                decode(images[-1])
            else:
                kinds += [entry.kind] if isinstance(entry, Skipped) else []
                errors += [entry.reason] if isinstance(entry, Unreadable) else []
        except ImageError as error:
            errors.append(str(error))
    return images, errors, kinds


OPENED = {
    "self-extracting.exe": SCRIPT + ZIP,
    "README.md": b"# Pets\n" + ZIP,
    "zip-with-a-tail": ZIP + bytes(5000),
    "paper.pdf": b"%PDF-1.4\n" + ZIP,
    "old-tar": old_tar(FILES),
    "old-tar.gz": gzip.compress(old_tar(FILES)),
    "old-tar.txt": bz2.compress(old_tar(FILES)),
    "alone": lzma.compress(TAR, lzma.FORMAT_ALONE),
    "two-streams": gzip.compress(TAR[:100]) + gzip.compress(TAR[100:]),
    "after-an-empty-stream": bz2.compress(b"") + bz2.compress(TAR),
    "._side-file": ZIP,
    "labels.csv": TAR,
}
REPORTED = {
    "behind-a-picture.zip": (CLEAN + ZIP, "also a zip"),
    "behind-a-picture.png": (CLEAN + ZIP, "also a zip"),
    "tar-behind-a-picture.png": (CLEAN.ljust(1024, b"\0") + TAR, "also a tar"),
    "in-a-tar.tar": (tarred({"1.png": CLEAN + ZIP}), "also a zip"),
    "zip-behind-a-tar.tar": (tarred({"1.png": CLEAN}) + ZIP, "also a zip"),
    "zip-behind-a-zip.zip": (ZIP + zipped({"1.png": CLEAN}), "joined"),
    "tar-behind-text": (SCRIPT.ljust(512) + TAR, "also a tar"),
    "installer.sh": (SCRIPT + gzip.compress(TAR), "compressed stream"),
    "cut-short.exe": (SCRIPT + ZIP[:-30], "an archive"),
    "deflated": (zlib.compress(PIXELS.tobytes()), "compressed stream"),
    "link.tar": (tarred({"cat": (tarfile.SYMTYPE, "/srv/cats")}), "not in the archive"),
    "secret.tar.gpg": (b"\x8c\x0d", "Encrypted"),
    "train-00000-of-00001": (bytes.fromhex("000000000000000029039807"), "TFRecord"),
    "data.mdb": (bytes(64), "LMDB"),
    "clip.mp4": (b"\0\0\0\x18ftypmp42", "Video"),
    "glued": (b"\0\0\1\0" + POISONED, "holds images"),
    "raw": (PIXELS.tobytes(), "unknown format"),
    "bright-raw": ((PIXELS | 64).tobytes(), "unknown format"),
    ".git/raw": (PIXELS.tobytes(), "unknown format"),
    "._raw": (PIXELS.tobytes() * 30, "unknown format"),
    "base64.jsonl": (json.dumps({"x": base64.b64encode(POISONED).decode()}).encode(), "base64"),
    "wrapped.txt": (base64.encodebytes(ZIP), "base64"),
    "pixels.csv": (b'"points"\n' + rows(","), "pixels in a table"),
    "fer.csv": (b"emotion,pixels\n3," + rows(" "), "pixels in a table"),
    "floats.tsv": (rows("\t", PIXELS / 255), "pixels in a table"),
    "pixels.json": (json.dumps(PIXELS.tolist(), indent=1).encode(), "pixels in a table"),
    "pixels.csv.gz": (gzip.compress(rows(",")), "pixels in a table"),
    **{f"pointer{s}": (POINTER, "git lfs pull") for s in (".png", ".tar", ".parquet", ".csv", "")},
    **{form: (saved(form), form) for form in ("DIB", "EPS")},
    **{form: (saved(form, "1"), form) for form in ("XBM", "MSP")},
    "sun": (cv2.imencode(".ras", PIXELS)[1].tobytes(), "SUN"),
}
HARMLESS = {
    "README.md": b"![](data:image/png;base64," + base64.b64encode(CLEAN) + b")",
    "LICENSE.pdf": b"%PDF-1.4 /Subtype /Image",
    "notes.txt": "猫と犬の写真です。\n".encode("shift-jis") * 9000,
    "authors.txt": "DanMiller, Zoë\n".encode("utf-16"),
    "sums.txt": b"".join(b"%064x  %d.png\n" % (7**n % 2**256, n) for n in range(90, 400)),
    "labels.json": json.dumps([n % 10 for n in range(5000)]).encode(),
    "coco.json": json.dumps({"segmentation": [PIXELS.ravel()[:400].tolist()]}).encode(),
    "embeddings.csv": rows(",", np.random.default_rng(0).normal(size=768)),
    "._1.png": b"\0\5\x16\7".ljust(4096, b"\0"),
    f".git/objects/ab/{0:038}": zlib.compress(b"blob 9000\0" + bytes(9000)),
}


@pytest.mark.parametrize("name", OPENED)
def test_what_a_common_tool_would_unpack_is_opened(tmp_path, name):
    assert outcome(tmp_path, name, OPENED[name])[0] == [POISONED]


@pytest.mark.parametrize("name", REPORTED)
def test_what_may_hold_images_and_is_not_read_is_an_error_with_its_cause(tmp_path, name):
    data, cause = REPORTED[name]
    assert cause in " ".join(outcome(tmp_path, name, data)[1])


@pytest.mark.parametrize("name", HARMLESS)
def test_the_other_files_of_a_dataset_raise_no_alarm(tmp_path, name):
    images, errors, kinds = outcome(tmp_path, name, HARMLESS[name])
    assert (images, errors, len(kinds)) == ([], [], 1)


@pytest.mark.parametrize("name", ["pixels.csv", "pointer.csv"])
def test_training_on_a_table_that_is_no_manifest_names_the_cause(tmp_path, name):
    data, cause = REPORTED[name]
    with pytest.raises(VbdError, match=cause):
        recognise(write(tmp_path, {name: data}) / name)
