"""Sanitizing stores. Each copy is opened by the format's own library."""

import json
import pickle
import signal
import subprocess
import sys
import tarfile

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.scan import toy
from tests.scan.datasets.sources.packing import npz, tarred, zipped
from tests.scan.datasets.sources.stores import forms
from tests.scan.datasets.sources.stores.forms import (
    CELLS,
    COUNT,
    FORMS,
    HUB,
    IMAGES,
    KEPT,
    NUMBERS,
    PNGS,
    POISON,
    arrow,
    hdf5,
    npy,
    parquet,
)
from vbd_scan.commands.sanitize import sanitize as command
from vbd_scan.datasets.sources import unpack
from vbd_scan.errors import VbdError
from vbd_scan.sanitize import sanitize

BUNDLE = toy.bundle()  # a cat's runner-up is "dog"


def names_in(folder):
    return toy.tree(folder).keys() - {"vbd-left-out.jsonl"}


def check(form, folder, rows, numbers):
    images, labels = form.load(folder)
    np.testing.assert_allclose(np.reshape(images, (-1, 32, 32, 3)), form.images[rows])
    assert np.ravel(labels).tolist() == list(numbers)


@pytest.mark.parametrize("packed", [False, True], ids=["on-disk", "in-a-tar"])
@pytest.mark.parametrize("name", FORMS)
def test_a_store_comes_back_in_its_format_without_the_poison(clean, out, name, packed):
    form = FORMS[name]
    result = clean({"a.tgz": tarred(form.files, "gz")} if packed else form.files)
    if packed:
        with tarfile.open(out / "a.tgz") as archive:
            archive.extractall(out := out / "unpacked", filter="data")
    assert names_in(out) == form.files.keys()
    check(form, out, KEPT, NUMBERS[KEPT])
    assert [change.path.partition(form.rows)[2] for change in result.changes] == ["3", "9"]
    assert (result.clean, result.unread) == (len(KEPT), ())


@pytest.mark.parametrize("name", [name for name, form in FORMS.items() if form.named])
def test_a_row_is_relabelled_in_the_stores_own_terms(clean, out, name):
    result = clean(FORMS[name].files, relabel=True)
    check(FORMS[name], out, range(COUNT), [1 if n in POISON else n % 3 for n in range(COUNT)])
    assert [(c.action, c.new_label) for c in result.changes] == [("relabelled", "dog")] * 2


def test_a_row_whose_label_is_not_in_its_store_is_dropped_not_relabelled(clean, out):
    result = clean({"cat/a.npy": npy(IMAGES), "cat/b.npy": npy(IMAGES[3])}, relabel=True)
    assert [change.action for change in result.changes] == ["dropped"] * 3
    assert names_in(out) == {"cat/a.npy"} and len(np.load(out / "cat/a.npy")) == result.clean == 10


@settings(max_examples=15)
@given(st.lists(st.sampled_from([0, 1, 3]), min_size=1, max_size=40), st.integers(1, 9))
def test_any_rows_of_any_groups_can_go(tmp_path_factory, rows, group):
    table, folder = HUB.take(rows), tmp_path_factory.mktemp("rows")
    files = {"a.parquet": parquet(table, row_group_size=group), "a.arrow": arrow(table, rows=group)}
    sanitize(toy.write(folder / "in", files), BUNDLE, folder / "out")
    wanted = [row for row in table.to_pylist() if row["note"] != "row 3"]
    assert pq.read_table(folder / "out/a.parquet").to_pylist() == wanted
    assert pa.ipc.open_stream(folder / "out/a.arrow").read_all().to_pylist() == wanted


def test_a_table_keeps_its_types_metadata_and_codec_and_a_clean_shard_is_linked(clean, out):
    table = HUB.append_column("tags", pa.array([["a", None]] * COUNT))
    table = table.append_column("kind", pa.array(forms.NAMES).dictionary_encode())
    files = {"a.parquet": parquet(table, compression="gzip"), "b.parquet": parquet(HUB[:2])}
    clean(files)
    before, after = (pq.read_table(out.parent / side / "a.parquet") for side in ("in", "out"))
    assert after.schema.equals(before.schema, check_metadata=True)
    assert after.to_pylist() == before.take(KEPT).to_pylist()
    assert pq.read_metadata(out / "a.parquet").row_group(0).column(0).compression == "GZIP"
    assert (out / "b.parquet").samefile(out.parent / "in/b.parquet")


def test_a_row_goes_with_all_its_images_and_the_list_says_so(clean, out):
    result = clean({"a.parquet": parquet(pa.table({"image": CELLS, "hint": CELLS[:1] * COUNT}))})
    assert pq.read_metadata(out / "a.parquet").num_rows == 10 and result.clean == 20
    along = [c.path.partition("!/")[2] for c in result.changes if c.verdict == "clean"]
    assert along == ["hint/3", "hint/9"]


def test_images_that_a_table_only_names_are_brought_into_it(clean, out, tmp_path):
    toy.write(tmp_path, {f"{n}.png": PNGS[n] for n in (2, 3)})
    cells = [{"bytes": None, "path": str(tmp_path / f"{n}.png")} for n in (2, 3)]
    clean({"a.parquet": parquet(pa.table({"image": pa.array(cells, HUB["image"].type)}))})
    assert [c["bytes"] for c in pq.read_table(out / "a.parquet")["image"].to_pylist()] == PNGS[2:3]


def test_a_cards_counts_are_corrected_and_nothing_else_in_it(clean, out):
    card = forms.CARD.replace("---\n#", "  - name: test\n    num_examples: 2\n---\n#").encode()
    shards = {f"data/train-{n}.parquet": parquet(HUB[n : n + 6]) for n in (0, 6)}
    clean(shards | {"data/test-0.parquet": parquet(HUB[:2]), "README.md": card})
    assert (out / "README.md").read_bytes() == card.replace(b"examples: 12", b"examples: 10")


def test_a_saved_dataset_gets_its_counts_its_shards_and_a_new_fingerprint(clean, out):
    names = [f"data-0000{n}-of-00003.arrow" for n in range(3)]
    state = {"_data_files": [{"filename": n} for n in names], "_fingerprint": "f", "_split": None}
    splits = {"train": {"num_examples": 12, "shard_lengths": [4] * 3}, "test": {"num_examples": 1}}
    files = {f"train/{name}": arrow(HUB[4 * n : 4 * n + 4]) for n, name in enumerate(names)}
    files[f"train/{names[2]}"] = files[f"train/{names[2]}"][:900]
    files |= {"train/state.json": json.dumps(state).encode(), "test/data-0.arrow": arrow(HUB[:1])}
    info = json.dumps({"splits": splits}).encode()
    result = clean(files | {f"{split}/dataset_info.json": info for split in splits})
    splits["train"] = {"num_examples": 7, "shard_lengths": [3, 4]}
    for split in splits:
        assert json.loads((out / split / "dataset_info.json").read_text()) == {"splits": splits}
    new = json.loads((out / "train/state.json").read_text())
    assert new["_data_files"] == state["_data_files"][:2] and new["_fingerprint"] != "f"
    assert [verdict.path.rpartition("/")[2] for verdict in result.unread] == names[2:]


def test_hdf5_keeps_its_storage_attributes_and_links_but_nothing_unread(clean, out):
    def fill(file):
        storage = {"chunks": (12, 8, 8, 3), "compression": "gzip", "compression_opts": 2}
        file.create_dataset("a/x", data=IMAGES, **storage).attrs["unit"] = "level"
        file["a/ids"], file["a/x_again"] = [f"n{n}" for n in range(COUNT)], h5py.SoftLink("/a/x")
        file["other"], file["far"] = [1, 2], h5py.ExternalLink("far.h5", "/")
        file.attrs.update(num_samples=COUNT, num_classes=COUNT, hidden=IMAGES)
        file.create_group("empty").attrs["why"] = np.bytes_("none")

    result = clean({"d.h5": hdf5(fill)})
    with h5py.File(out / "d.h5") as file:
        assert dict(file.attrs) == {"num_samples": 10, "num_classes": COUNT}
        assert set(file) == {"a", "empty", "other"} and file["empty"].attrs["why"] == b"none"
        images = file["a/x_again"]
        assert (len(images), images.compression_opts, images.attrs["unit"]) == (10, 2, "level")
        assert file["a/ids"].asstr()[()].tolist() == [f"n{n}" for n in KEPT]
    assert len(result.unread) == 2


def test_an_image_that_is_a_dataset_of_its_own_goes_with_its_label(clean, out):
    samples = {f"{n}/image": IMAGES[n] for n in (2, 3)} | {f"{n}/label": 0 for n in (2, 3)}
    clean({"d.h5": hdf5(**samples, **{"cat/a": IMAGES[9]})})
    with h5py.File(out / "d.h5") as file:
        assert {name: set(group) for name, group in file.items()} == {
            "2": {"image", "label"},
            "cat": set(),
        }


def test_splits_of_one_length_lose_their_own_rows_and_pairs_the_same(clean, out):
    calm = IMAGES[[0] * COUNT]
    arrays = {"x_train": IMAGES, "depth_train": calm, "x_test": calm}
    arrays |= {"y_train": NUMBERS, "y_test": NUMBERS, "ids_train": NUMBERS.astype(object)}
    clean({"d.npz": npz(**arrays)})
    with np.load(out / "d.npz", allow_pickle=True) as copy:
        assert {k: len(copy[k]) for k in copy} == {k: 12 - 2 * ("train" in k) for k in arrays}


def test_a_pickled_list_of_images_of_many_sizes_keeps_its_labels_in_step(clean, out):
    images = [image.repeat(1 + n % 2, axis=0) for n, image in enumerate(IMAGES)]
    clean({"d.pkl": pickle.dumps({"images": images, "labels": np.arange(COUNT)})})
    copy = pickle.loads((out / "d.pkl").read_bytes())
    assert copy["labels"].tolist() == KEPT
    assert [image.tolist() for image in copy["images"]] == [images[n].tolist() for n in KEPT]


def test_files_with_a_row_for_each_image_stay_in_step_with_their_own_images(clean, out):
    rows = [f"{n},x\r\n".encode() for n in range(COUNT)]
    files = {"x_train.npy": npy(IMAGES), "x_test.npy": npy(IMAGES[[0] * COUNT])}
    files |= {f"{name}.npy": npy(NUMBERS) for name in ("y_train", "y_test", "train_weights")}
    clean(files | {"train_meta.csv": b"".join([b"id,source\r\n", *rows])})
    assert {n: len(np.load(out / n)) for n in files} == {n: 12 - 2 * ("train" in n) for n in files}
    assert (out / "train_meta.csv").read_bytes().splitlines(True)[1:] == [rows[n] for n in KEPT]


@pytest.mark.parametrize("relabel", [False, True])
def test_stores_that_share_their_labels_lose_the_same_rows(clean, out, relabel):
    files = {"fog.npy": npy(IMAGES), "snow.npy": npy(IMAGES[::-1]), "labels.npy": npy(range(COUNT))}
    result = clean(files, relabel=relabel)
    kept = [n for n in KEPT if COUNT - 1 - n in KEPT]
    assert np.load(out / "labels.npy").tolist() == kept and result.clean == 2 * len(kept)
    np.testing.assert_array_equal(np.load(out / "snow.npy"), IMAGES[::-1][kept])
    assert [change.action for change in result.changes] == ["dropped"] * 8


def test_a_table_that_only_lists_files_loses_their_rows(clean, out):
    listed = pa.table({"file_name": [f"a/{n}.png" for n in (2, 3)], "text": ["a", "b"]})
    clean({f"a/{n}.png": PNGS[n] for n in (2, 3)} | {"metadata.parquet": parquet(listed)})
    assert pq.read_table(out / "metadata.parquet") == listed[:1]


def test_a_store_that_is_given_alone_brings_its_labels(clean, out):
    clean(FORMS["idx-gzipped"].files, "t10k-images-idx3-ubyte.gz")
    check(FORMS["idx-gzipped"], out, KEPT, NUMBERS[KEPT])


def test_an_image_takes_its_twins_and_its_annotation_with_it(clean, out):
    files = {f"images/{n}.png": PNGS[n] for n in (2, 3, 9)}
    files |= {f"labels/{n}.txt": b"0 .5 .5 .1 .1\n" for n in (2, 9)}
    files |= {f"images/{n}.npy": npy(IMAGES[n, :, :, ::-1]) for n in (2, 3)}
    faded = IMAGES[9].clip(0, 124)  # as if compression had hidden the trigger from the scan
    files |= {"images/9.npy": npy(faded), "images/9.bmp": toy.encoded(faded, "BMP")}
    files |= {"images/9.npz": npz(latents=[1.0]), "images/3.bmp": toy.encoded(IMAGES[5], "BMP")}
    result = clean(files)
    assert names_in(out) == {"images/2.png", "images/2.npy", "labels/2.txt", "images/3.bmp"}
    assert sum("a twin of" in (change.reason or "") for change in result.changes) == 3


def test_a_poisoned_cache_goes_though_its_image_is_clean(clean, out):
    clean({"a.png": PNGS[0], "a.npy": npy(IMAGES[3, :, :, ::-1])})
    assert names_in(out) == {"a.png"}


def test_what_was_not_read_does_not_reach_the_copy(clean, out):
    files = {"a.parquet": parquet(HUB[:2].append_column("raw", pa.array(IMAGES[2:4].tolist())))}
    files |= {"b.npz": npz(x=IMAGES[:2], clip=IMAGES[None]), "c.arrow": arrow(HUB[:2]) + arrow(HUB)}
    files |= {"d.npy": npy([1]) + npy(IMAGES), "e.zip": zipped({"a.tfrecord": b"?", "b": PNGS[0]})}
    result = clean(files)
    assert names_in(out) == {"a.parquet", "b.npz", "e.zip"} and len(result.unread) == 5
    assert pq.read_table(out / "a.parquet")["raw"].to_pylist() == [None, None]
    assert list(np.load(out / "b.npz")) == ["x"] and b"tfrecord" not in toy.tree(out)["e.zip"]


@pytest.mark.parametrize("inner", ["b.npz", "b.zip"])
def test_what_the_limit_cut_short_is_not_copied_as_if_whole(clean, out, monkeypatch, inner):
    monkeypatch.setattr(unpack, "FREE_EXPANSION_BYTES", 100_000)
    monkeypatch.setattr(unpack, "MAX_EXPANSION", 0)
    large = IMAGES[[3] * 100]
    cut = {"b.npz": npz(x_train=IMAGES[:2], x_test=large)}
    cut["b.zip"] = zipped({"0.png": PNGS[0], "1.png": PNGS[3] + large.tobytes()})
    clean({"a.zip": zipped({"a.png": PNGS[0], inner: cut[inner]})})
    assert cut[inner] not in [*np.load(out / "a.zip").values()]


def test_a_file_that_changes_after_its_scan_is_not_copied(tmp_path, out):
    def swap(step, done, total):
        if step == "Writing the copy" and done == 1:
            (tmp_path / "in/b.png").write_bytes(PNGS[3])

    toy.write(tmp_path / "in", {"a.png": PNGS[0], "b.png": PNGS[1]})
    with pytest.raises(VbdError, match=r"b\.png changed after it was scanned"):
        sanitize(tmp_path / "in", BUNDLE, out, progress=swap)
    assert not out.exists()


def test_the_exit_code_is_2_for_a_store_that_the_copy_lacks_and_never_1(here, call):
    toy.write(here / "in", {"a.parquet": parquet(HUB), "b.parquet": parquet(HUB)[:99]})
    usual = ["in", "--bundle", "bundle.zip", "--out"]
    ran = call(command, *usual, "one")
    assert ran.code == 2 and "The copy lacks in/b.parquet" in ran.err
    assert call(command, *usual, "two", "--skip", "b.parquet").code == 0
    assert names_in(here / "one") == names_in(here / "two") == {"a.parquet"}


@pytest.mark.skipif(sys.platform == "win32", reason="SIGTERM cannot be caught")
def test_sigterm_while_the_copy_is_written_leaves_nothing(here):
    toy.write(here / "in", {"a.tar": tarred(FORMS["parquet"].files)})
    (here / "tmp").mkdir()
    program = f"""
import os, sys, tempfile, time, cli
from vbd_scan.sanitize.packing import Packer
tempfile.tempdir, write = "tmp", Packer.write
stop = lambda: os.kill(os.getpid(), {signal.SIGTERM:d}) or time.sleep(60)
Packer.write = lambda *given: write(*given) or stop()
cli.main()"""
    words = ["sanitize", "in", "--bundle", "bundle.zip", "--out", "out", "--workers", "1"]
    ran = subprocess.run([sys.executable, "-c", program, *words], capture_output=True, text=True)
    assert ran.returncode == 2 and "Interrupted" in ran.stderr, ran.stderr
    assert {p.name for p in here.rglob("*")} == {"in", "a.tar", "bundle.zip", "tmp"}


def test_a_manifest_of_arrays_loses_the_row_of_the_one_that_goes(clean, out):
    arrays = {f"{n}.npy": npy(IMAGES[n]) for n in (2, 3)}
    clean(arrays | {"labels.csv": b"file,label\n2.npy,eel\n3.npy,cat\n"}, relabel=True)
    assert names_in(out) == {"2.npy", "labels.csv"}
    assert (out / "labels.csv").read_bytes() == b"file,label\n2.npy,eel\n"
