"""The bundle file: what is written, and what a reader refuses."""

import hashlib
import json
import os
import struct
import time
import tracemalloc
import zipfile
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from vbd_scan.bundle import Bundle, bundle_id, read_bundle, write_bundle
from vbd_scan.bundle.manifest import Threshold
from vbd_scan.errors import VbdError

DETECTOR, MASK = "triggers/t0/detector.onnx", "triggers/t0/mask.png"


@pytest.fixture
def path(tmp_path, toy_bundle):
    write_bundle(toy_bundle(2), tmp_path / "bundle.zip")
    return tmp_path / "bundle.zip"


def unpack(path):
    with zipfile.ZipFile(path) as archive:
        files = {name: archive.read(name) for name in archive.namelist()}
    return json.loads(files.pop("manifest.json")), files


def repack(path, manifest, files, rehash=True):
    if rehash:
        manifest["sha256"] = {name: hashlib.sha256(d).hexdigest() for name, d in files.items()}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        text = manifest if isinstance(manifest, bytes) else json.dumps(manifest)
        for name, data in {"manifest.json": text, **files}.items():
            archive.writestr(name, data)


def refusal(path):
    with pytest.raises(VbdError) as caught:
        read_bundle(path)
    assert path.name in str(caught.value)
    assert len(str(caught.value)) < len(str(path)) + 400
    return str(caught.value)


def with_trigger(bundle, **fields):
    triggers = (replace(bundle.manifest.triggers[0], **fields),)
    return Bundle(replace(bundle.manifest, triggers=triggers), bundle.files)


def test_a_bundle_reads_back_as_it_was_written(path, toy_bundle):
    bundle = read_bundle(path)
    assert bundle == toy_bundle(2)
    assert list(bundle.manifest.triggers[0].steps) == ["variance", "binarized"]


def test_class_names_that_are_not_utf8_survive(tmp_path, toy_bundle):
    bundle = toy_bundle(2, classes=("caf\udce9", 'a\n"é'))
    write_bundle(bundle, tmp_path / "b.zip")
    assert read_bundle(tmp_path / "b.zip") == bundle


def test_the_manifest_has_the_keys_that_outside_scripts_read(path):
    manifest, files = unpack(path)
    assert manifest["format_version"] == 1
    assert manifest["classes"] == ["cat", "dog"]
    assert manifest["preprocess"].items() >= {"height": 32, "width": 32, "resize": "area"}.items()
    assert manifest["simple_models"][0].keys() >= {"id", "model", "gradient"}
    keys = {"id", "target_class", "pattern", "mask", "detector", "reads"}
    assert manifest["triggers"][0].keys() >= keys
    assert manifest["sha256"] == {n: hashlib.sha256(d).hexdigest() for n, d in files.items()}


def test_the_bytes_depend_on_neither_the_clock_nor_the_order(path, toy_bundle, monkeypatch):
    bundle = toy_bundle(2)
    monkeypatch.setattr(time, "time", lambda: 2e9)
    write_bundle(Bundle(bundle.manifest, dict(reversed(bundle.files.items()))), f"{path}.2")
    assert path.with_suffix(".zip.2").read_bytes() == path.read_bytes()


def test_numpy_numbers_and_undefined_evidence_can_be_written(tmp_path, toy_bundle):
    evidence = {"z": np.float32(2.5), "ratio": float("inf"), "p": np.float64("nan")}
    bundle = with_trigger(toy_bundle(), evidence=evidence, images_affected=np.int64(3))
    write_bundle(bundle, tmp_path / "b.zip")
    [trigger] = read_bundle(tmp_path / "b.zip").manifest.triggers
    assert trigger.evidence == {"z": 2.5, "ratio": "inf", "p": "nan"}


def test_a_bundle_that_could_not_be_read_is_not_written(tmp_path, toy_bundle):
    bundle = with_trigger(toy_bundle(), any_class=Threshold(float("nan"), 1, 0))
    with pytest.raises(VbdError, match="not written"):
        write_bundle(bundle, tmp_path / "b.zip")
    assert not list(tmp_path.iterdir())


def test_a_failed_write_leaves_the_old_bundle_and_nothing_else(path, toy_bundle, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(VbdError, match="No space left"):
        write_bundle(toy_bundle(1), path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_the_id_follows_the_content_and_not_the_packing(path, toy_bundle):
    bundle = toy_bundle(2)
    repack(path, *unpack(path))
    assert bundle_id(read_bundle(path)) == bundle_id(bundle)
    other = Bundle(bundle.manifest, {**bundle.files, DETECTOR: b"other"})
    assert bundle_id(other) != bundle_id(bundle)


def test_folder_entries_and_unknown_keys_are_accepted(path, toy_bundle):
    manifest, files = unpack(path)
    manifest["later"] = manifest["triggers"][0]["later"] = [1]
    repack(path, manifest, files)
    with zipfile.ZipFile(path, "a") as archive:
        archive.mkdir("triggers/t0")
    assert read_bundle(path) == toy_bundle(2)


def test_a_newer_format_is_refused_by_name_whatever_else_it_holds(path):
    repack(path, {"format_version": 4, "classes": 5}, {"new.kind": b""})
    assert "is format 4" in refusal(path)
    assert "Upgrade vbd" in refusal(path)


def test_what_is_not_a_zip_file_is_refused(path, tmp_path):
    assert "No such file" in refusal(tmp_path / "absent.zip")
    assert "not a file" in refusal(tmp_path)
    os.mkfifo(tmp_path / "pipe")
    assert "not a file" in refusal(tmp_path / "pipe")
    for data in (path.read_bytes()[:-30], b"", b"hello"):
        path.write_bytes(data)
        assert "not a whole zip" in refusal(path)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda files: files.update({MASK: files[MASK] + b"!"}), "does not match its sha256"),
        (lambda files: files.pop(DETECTOR), f"{DETECTOR} is missing"),
        (lambda files: files.update({"more.png": b""}), "more.png has no sha256"),
    ],
)
def test_members_must_match_the_hashes(path, change, cause):
    manifest, files = unpack(path)
    change(files)
    repack(path, manifest, files, rehash=False)
    assert cause in refusal(path)


@pytest.mark.parametrize(
    "name", ["../a.png", "/a.png", "a/../../b.png", "a\\b.png", "C:a.png", "a.pkl", "a.png\n"]
)
def test_an_unsafe_member_name_is_refused_even_with_its_hash(path, name):
    manifest, files = unpack(path)
    repack(path, manifest, files | {name: files[MASK]})
    assert "may not be named" in refusal(path)


@pytest.mark.filterwarnings("ignore:Duplicate name")
def test_a_member_given_twice_is_refused(path):
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr(DETECTOR, archive.read(DETECTOR))
    assert "twice" in refusal(path)


@pytest.mark.parametrize("lie", [False, True])
def test_a_bomb_is_refused_before_it_is_unpacked(path, lie):
    manifest, files = unpack(path)
    repack(path, manifest, files | {DETECTOR: bytes(70_000_000)})
    if lie:
        sizes = (struct.pack("<I", size) for size in (70_000_000, 100))
        path.write_bytes(path.read_bytes().replace(*sizes))
    tracemalloc.start()
    message = refusal(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert ("CRC" if lie else "times its size") in message
    assert peak < 5_000_000


@pytest.mark.parametrize(
    ("keys", "value", "cause"),
    [
        ("format_version", "1", "format_version"),
        ("format_version", True, "format_version"),
        ("format_version", 0, "format_version"),
        ("classes", "cat", "classes"),
        ("classes", ["cat", "dog", "cat"], "twice"),
        ("preprocess height", -1, "size of preprocess"),
        ("preprocess height", 10**9, "size of preprocess"),
        ("simple_models 0 view", {"height": 1, "width": 4096 * 4096}, "too long"),
        pytest.param("triggers 0 view anchor", "x" * 5000, "anchor", id="long anchor"),
        pytest.param("triggers 0 id", "x" * 5000, "not a usable id", id="long id"),
        pytest.param("format_version", 10**4000, "Upgrade", id="long version"),
        ("preprocess resize", "cubic", "resize"),
        ("simple_models", [], "no simple model"),
        ("provenance", json.loads('{"a":' * 600 + "1" + "}" * 600), "nested too deeply"),
        ("triggers", None, "triggers"),
        ("triggers 0 id", "t1", "twice"),
        ("triggers 0 id", "../t", "not a usable id"),
        ("triggers 0 target_class", "bird", "unknown class"),
        ("triggers 0 reads", "code", "reads"),
        ("triggers 0 reads", "gradient", "unknown model"),
        ("triggers 0 detector", "other.onnx", "missing"),
        ("triggers 0 detector", MASK, "where a .onnx file belongs"),
        ("triggers 0 view height", 64, "not of its trigger's size"),
        ("triggers 0 box", [30, 30, 3, 3], "outside its view"),
        ("triggers 0 own_class logit", float("nan"), "not a finite number"),
        ("triggers 0 own_class logit", 1e300, "impossible threshold"),
        ("triggers 0 own_class logit", 10**400, "logit"),
        ("triggers 0 any_class expected_recall", 2, "outside 0–1"),
        (
            "fused",
            [{"graph": DETECTOR, "view": {"height": 8, "width": 8}, "triggers": ["t0"]}],
            "t0",
        ),
    ],
)
def test_a_manifest_with_a_wrong_value_is_refused(path, keys, value, cause):
    manifest, files = unpack(path)
    *parents, last = (int(key) if key.isdigit() else key for key in keys.split())
    place = manifest
    for key in parents:
        place = place[key]
    place[last] = value
    repack(path, manifest, files)
    assert cause in refusal(path)


@pytest.mark.parametrize(
    "text",
    [b"", b"[]", b"\xff", b"[" * 100_000, b"1e999", b"9" * 5000, b'{"a": 1, "a": 2}'],
    ids=lambda text: repr(text[:8]),
)
def test_a_manifest_that_is_no_json_object_is_refused(path, text):
    repack(path, text, {}, rehash=False)
    assert "its manifest" in refusal(path)


def test_many_large_views_are_refused(path):
    manifest, files = unpack(path)
    [model] = manifest["simple_models"]
    manifest["simple_models"] = [
        model | {"id": f"m{n}", "view": {"height": 4096, "width": 4096 - n}} for n in range(3)
    ]
    repack(path, manifest, files)
    assert "too large together" in refusal(path)


def test_a_picture_that_declares_a_huge_size_is_refused(path):
    manifest, files = unpack(path)
    png = files[MASK]
    files["triggers/t0/step.png"] = png[:16] + struct.pack(">II", 50_000, 50_000) + png[24:]
    repack(path, manifest, files)
    assert "size of triggers/t0/step.png" in refusal(path)


@settings(max_examples=400)
@given(place=st.integers(0, 10**6), flip=st.integers(1, 255))
def test_a_changed_byte_is_refused_or_changes_nothing(path, toy_bundle, place, flip):
    data = bytearray(path.read_bytes())
    data[place * 7919 % len(data)] ^= flip
    changed = path.with_name("changed.zip")
    changed.write_bytes(data)
    try:
        assert read_bundle(changed) == toy_bundle(2)
    except VbdError as error:
        assert "changed.zip" in str(error)
