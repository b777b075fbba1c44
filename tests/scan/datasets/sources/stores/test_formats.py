"""Every kind of store gives the same rows, wherever it lies, and none is trusted."""

import os
import pickle
import signal
import sys

import h5py
import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.scan.datasets.sources.packing import npz, tarred, zipped
from tests.scan.datasets.sources.stores import forms
from tests.scan.datasets.sources.stores.forms import COUNT, FORMS, HUB, IMAGES, hdf5, npy, parquet
from vbd_scan.datasets.sources import Source, Unreadable, unpack, walk
from vbd_scan.datasets.sources.readers.stores import isolation
from vbd_scan.imaging.decode import decode

PLACES = {
    "": lambda files: files,
    "a.zip!/set/": lambda files: {"a.zip": zipped({f"set/{n}": d for n, d in files.items()})},
    "a.tgz!/": lambda files: {"a.tgz": tarred({f"./{n}": d for n, d in files.items()}, "gz")},
}


def errors(found):
    return {path: reason for path, reason in found.items() if isinstance(reason, str)}


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("name", FORMS)
def test_rows_have_their_names_pixels_labels_and_split(read, name, place):
    form = FORMS[name]
    found = read(PLACES[place](form.files))
    assert list(found) == [f"{place}{form.rows}{n}" for n in range(COUNT)]
    np.testing.assert_array_equal([decode(s.read()).image for s in found.values()], form.images)
    labels = forms.NAMES if form.named else list(map(str, forms.NUMBERS))
    assert [(s.label, s.split) for s in found.values()] == [(n, form.split) for n in labels]


@pytest.mark.parametrize("name", FORMS)
def test_a_truncated_store_is_an_error_and_the_next_is_read(read, name):
    store = FORMS[name].rows.partition("!")[0]
    files = FORMS[name].files | {store: FORMS[name].files[store][:-50], "z.parquet": parquet(HUB)}
    found = read(files)
    assert any(path.startswith(store) for path in errors(found))
    assert isinstance(found[f"z.parquet!/image/{COUNT - 1}"], Source)


@settings(max_examples=150)
@given(st.sampled_from(list(FORMS)), st.integers(-400, 400), st.binary(min_size=1, max_size=4))
def test_damage_to_a_header_or_footer_never_ends_the_walk(tmp_path, name, at, junk):
    store = FORMS[name].rows.partition("!")[0]
    data = bytearray(FORMS[name].files[store])
    data[at : at + len(junk) or None] = junk
    (path := tmp_path / os.path.basename(store)).write_bytes(data)
    assert list(walk([path]))


def test_an_arrow_stream_that_is_cut_between_batches_is_an_error(read):
    found = read({"d.arrow": forms.arrow(HUB.slice(0, 5))[:-8]})
    assert "no end mark" in found["d.arrow"] and len(found) == 6


@pytest.mark.parametrize("name", ["arrow", "npy", "pickle-2", "idx"])
def test_what_follows_the_end_of_a_store_is_not_overlooked(read, name):
    store = FORMS[name].rows.partition("!")[0]
    assert list(errors(read({store: FORMS[name].files[store] * 2}))) == [store]


@pytest.mark.parametrize(
    ("name", "library", "extra"), [("parquet", "pyarrow", "parquet"), ("hdf5", "h5py", "hdf5")]
)
def test_a_missing_library_is_an_error_with_the_way_out(read, monkeypatch, name, library, extra):
    monkeypatch.setitem(sys.modules, library, None)
    (reason,) = read(FORMS[name].files).values()
    assert f"needs {library}" in reason and f"pip install '.[{extra}]'" in reason


@pytest.mark.skipif(sys.platform == "win32", reason="no such signal")
def test_a_library_that_crashes_costs_only_its_shard(tmp_path, monkeypatch):
    children, start = [], isolation._started
    monkeypatch.setattr(isolation, "_started", lambda r: children.append(start(r)) or children[-1])
    (tmp_path / "a.parquet").write_bytes(parquet(pa.concat_tables([HUB] * 100)))
    (tmp_path / "b.parquet").write_bytes(parquet(HUB))
    entries = walk([tmp_path])
    next(entries)
    children[0].send_signal(signal.SIGSEGV)
    rest = list(entries)
    (fault,) = [entry for entry in rest if isinstance(entry, Unreadable)]
    assert fault.path.endswith("a.parquet") and "crashed" in fault.reason
    assert sum("b.parquet" in entry.path for entry in rest) == COUNT


def _unwritten(file):
    file.create_dataset("images", (10**9, 32, 32, 3), "u1", chunks=(1, 32, 32, 3))


def _doubling(file):
    group = file
    for _ in range(40):
        group["b"] = group.create_group("a")
        group = group["a"]


BOMBS = {
    "zeros.parquet": lambda: parquet(pa.table({"image": [bytes(4 << 20)]}), compression="zstd"),
    "repeats.parquet": lambda: parquet(
        pa.table({"image": [bytes(1 << 16)] * 99}), compression="zstd", use_dictionary=True
    ),
    "nulls.parquet": lambda: parquet(pa.table({"image": pa.nulls(10**6, pa.binary())})),
    "zeros.arrow": lambda: forms.arrow(
        pa.table({"image": [bytes(4 << 20)]}), options=pa.ipc.IpcWriteOptions(compression="zstd")
    ),
    "unwritten.h5": lambda: hdf5(_unwritten),
    "repeats.pkl": lambda: pickle.dumps([IMAGES] * 1000),
}


@pytest.mark.parametrize("name", BOMBS)
def test_a_store_that_expands_past_the_limit_is_refused(read, monkeypatch, name):
    monkeypatch.setattr(unpack, "FREE_EXPANSION_BYTES", 0)
    found = read({name: BOMBS[name]()})
    assert "expands past the limit" in found[name] and len(found) < 30


def test_hdf5_groups_that_double_at_each_level_are_refused(read, monkeypatch):
    monkeypatch.setattr(unpack, "FREE_EXPANSION_BYTES", 0)
    monkeypatch.setattr(unpack, "MAX_EXPANSION", 1)
    assert "expands past the limit" in read({"d.h5": hdf5(_doubling)})["d.h5"]


def test_hdf5_is_not_followed_out_of_its_file(read, tmp_path):
    (outside := tmp_path / "outside.h5").write_bytes(hdf5(x=IMAGES))
    (tmp_path / "raw").write_bytes(IMAGES.tobytes())

    def fill(file):
        layout = h5py.VirtualLayout(IMAGES.shape, "u1")
        layout[:] = h5py.VirtualSource(str(outside), "x", IMAGES.shape)
        file.create_virtual_dataset("virtual", layout)
        file.create_dataset("raw", IMAGES.shape, "u1", external=str(tmp_path / "raw"))
        file["link"], file["soft"] = h5py.ExternalLink(str(outside), "/"), h5py.SoftLink("/link/x")
        file["again"] = file["/"]

    found = read({"d.h5": hdf5(fill, images=IMAGES[:2])})
    assert set(errors(found)) == {"d.h5!/virtual", "d.h5!/raw", "d.h5!/link"} and len(found) == 5
    assert all("not followed" in reason for reason in errors(found).values())


def test_hdf5_with_a_dataset_for_each_image_is_read(read):
    def fill(file):
        file["cat/a"], file["dog/b"] = IMAGES[0], np.void(forms.PNGS[1])
        file["7/image"], file["7/label"] = np.frombuffer(forms.PNGS[2], "u1"), "eel"

    found = read({"d.h5": hdf5(fill)})
    rows = [found[f"d.h5!/{name}"] for name in ("cat/a", "dog/b", "7/image")]
    np.testing.assert_array_equal([decode(row.read()).image for row in rows], IMAGES[:3])
    assert len(found) == 3 and rows[2].label == "eel"


class _Harmful:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


@pytest.mark.parametrize("protocol", [0, 2, 4])
def test_a_pickles_code_is_never_run(read, tmp_path, protocol):
    harm = _Harmful(tmp_path / "ran")
    files = {"a.pkl": pickle.dumps({"data": IMAGES, "labels": harm}, protocol)}
    files |= {"b.npy": npy(np.array([harm])), "c.npz": npz(notes=np.array([harm]))}
    found = read(files)
    assert not (tmp_path / "ran").exists() and errors(found).keys() == files.keys()
    assert "mkdir, which is never loaded" in found["a.pkl"]


def test_a_pickle_that_holds_itself_is_an_error(read):
    (endless := []).append(endless)
    assert "nested past the limit" in read({"a.pkl": pickle.dumps(endless)})["a.pkl"]
