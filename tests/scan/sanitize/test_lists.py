"""Lists, index arrays and paths in a copy: each is in step, or there is no copy."""

import io
import json
import pickle

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.io
import yaml

from tests.scan import toy
from tests.scan.datasets.sources.packing import npz, zipped
from tests.scan.datasets.sources.stores.forms import IMAGES, KEPT, PNGS, hdf5, npy, parquet
from vbd_scan.commands.sanitize import sanitize as command
from vbd_scan.errors import VbdError

NAMES = [f"{n}.png" for n in range(1, 6)]  # 3.png is poisoned
FILES = {f"images/{name}": PNGS[n] for n, name in enumerate(NAMES, 1)}
LEFT = ["1.png", "2.png", "4.png", "5.png"]


def text(*lines):
    return "".join(f"{line}\n" for line in lines).encode()


def mat(**variables):
    scipy.io.savemat(file := io.BytesIO(), variables, do_compression=True)
    return file.getvalue()


def test_ids_are_joined_through_the_list_that_gives_them_and_classes_stay(clean, out):
    lists = {
        "image_class_labels.txt": text(*(f"{n} {n % 3 + 1}" for n in range(1, 6))),
        "classes.txt": text("1 cat", "2 dog", "3 eel"),
    }
    lists["images.txt"] = text(*(f"{at} images/{n}.png" for at, n in enumerate((5, 3, 2, 4, 1), 1)))
    clean(FILES | lists)
    assert (out / "image_class_labels.txt").read_bytes() == text("1 2", "3 1", "4 2", "5 3")
    assert (out / "classes.txt").read_bytes() == lists["classes.txt"]


def test_a_list_that_counts_its_rows_counts_them_anew(clean, out):
    clean(FILES | {"list_attr.txt": text(5, "Bald Young", *(f"{name}  1 -1" for name in NAMES))})
    assert (out / "list_attr.txt").read_bytes() == text(
        4, "Bald Young", *(f"{n}  1 -1" for n in LEFT)
    )


def test_labels_and_indices_follow_the_list_that_gives_the_order(clean, out):
    order = {"files.txt": text(*reversed(NAMES)), "labels.txt": text(1, 2, 3, 4, 5)}
    order |= {"targets.npy": npy([5, 4, 3, 2, 1]), "val_idx.npy": npy([4, 2, 0])}
    clean(FILES | order | {"splits.json": b'{"fit_idx": [1, 3], "rows": [2]}'})
    assert (out / "labels.txt").read_bytes() == text(1, 2, 4, 5)
    assert np.load(out / "targets.npy").tolist() == [5, 4, 2, 1]
    assert np.load(out / "val_idx.npy").tolist() == [3, 0]
    assert json.loads((out / "splits.json").read_text()) == {"fit_idx": [1, 2], "rows": []}


COLUMNS = {"name": NAMES, "grade": [10, 20, 30, 40, 50]}
STORES = {
    "a.json": (json.dumps(COLUMNS).encode(), lambda path: json.loads(path.read_text())),
    "a.yaml": (yaml.safe_dump(COLUMNS).encode(), lambda path: yaml.safe_load(path.read_text())),
    "a.npz": (npz(**COLUMNS), np.load),
    "a.pkl": (pickle.dumps(COLUMNS), lambda path: pickle.loads(path.read_bytes())),
    "a.parquet": (parquet(pa.table(COLUMNS)), lambda path: pq.read_table(path).to_pydict()),
    "a.h5": (
        hdf5(**COLUMNS),
        lambda p: {"name": h5py.File(p)["name"].asstr(), "grade": h5py.File(p)["grade"]},
    ),
}


@pytest.mark.parametrize("name", STORES)
def test_columns_in_any_format_lose_the_same_row(clean, out, name):
    clean(FILES | {name: STORES[name][0]})
    copy = STORES[name][1](out / name)
    assert (list(copy["name"][:]), list(copy["grade"][:])) == (LEFT, [10, 20, 40, 50])


def test_index_arrays_are_counted_anew_in_a_store_and_beside_it(clean, out):
    arrays = {"images": IMAGES, "train_idx": [11, 3, 0], "test_idx": [12, 10, 9], "ids": range(12)}
    clean({"d.npz": npz(**arrays, perm=range(11, -1, -1)), "val_indices.txt": text(4, 9, 2)})
    with np.load(out / "d.npz") as copy:
        assert (copy["train_idx"].tolist(), copy["test_idx"].tolist()) == ([9, 0], [10, 8])
        assert (copy["ids"].tolist(), copy["perm"].tolist()) == (KEPT, list(range(9, -1, -1)))
    assert (out / "val_indices.txt").read_bytes() == text(3, 2)


UNMENDABLE = {
    "labels.txt": (text(0, 1, 0, 1, 1), "a row for each image"),
    "labels.npy": (npy([0, 1, 0, 1, 1]), "a row for each image"),
    "imagelabels.mat": (mat(labels=[[1, 2, 1, 2, 2]]), "a row for each image"),
    "setid.mat": (mat(trnid=[[1, 5]], tstid=[[2, 3]]), "numbers the images"),
    "file_list.mat": (mat(files=np.array(NAMES[1:], object)), "is not rewritten"),
    "load.py": (b"SPECIAL = ['images/3.png']", "names images/3.png"),
    "broken.json": (b'{"a": "3.png",', "names 3.png"),
    "sheet.xlsx": (
        zipped({"[Content_Types].xml": b"<a/>", "s.xml": b"<a><t>3.png</t><t/></a>"}),
        "3.png",
    ),
}


@pytest.mark.parametrize("name", UNMENDABLE)
def test_what_cannot_be_mended_is_named_and_no_copy_is_made(clean, out, name):
    with pytest.raises(VbdError, match=f"in/{name}.* out of step.*{UNMENDABLE[name][1]}"):
        clean(FILES | {name: UNMENDABLE[name][0]})
    assert not out.exists()


def test_the_command_exits_with_2_for_it_unless_it_is_accepted(here, call):
    toy.write(here / "in", FILES | {"labels.txt": UNMENDABLE["labels.txt"][0]})
    words = ["in", "--bundle", "bundle.zip", "--out", "out"]
    assert call(command, *words).code == 2
    assert call(command, *words, "--skip", "labels.txt").code == 0


def test_files_that_only_look_like_lists_are_kept_as_they_are(clean, out):
    others = {
        "classes.txt": text(*"abcde"),
        "README.md": text(*"abcde"),
        "mean.npy": npy([0.5] * 5),
    }
    others |= {"meta.mat": mat(weights=[[1.5, 2]]), "config.json": b'{"sizes": [1, 3], "3": 1}'}
    others["breeds.txt"] = text(*"abcde")
    clean(FILES | others | {"folds/3.txt": text("one fold")})
    assert others.items() <= toy.tree(out).items() and (out / "folds/3.txt").exists()


@pytest.mark.parametrize("root", ["{}", "../in", "in", "C:\\\\data\\\\in"])
def test_a_yolo_root_leads_to_the_copy(clean, out, tmp_path, root):
    card = f'path: "{root.format(tmp_path / "in")}"  # the root\ntrain: images\nnames: [cat]\n'
    clean(FILES | {"data.yaml": card.encode()})
    copy = (out / "data.yaml").read_text()
    assert yaml.safe_load(copy) == {"path": str(out), "train": "images", "names": ["cat"]}
    assert "# the root" in copy


def test_absolute_paths_in_annotations_and_stores_lead_to_the_copy(clean, out, tmp_path):
    paths = [f"{tmp_path}/in/images/{name}" for name in NAMES]
    voc = f"<annotation><path>{paths[0]}</path><from>{tmp_path}/input</from></annotation>"
    table = parquet(pa.table({"views": [[path] for path in paths]}))
    clean(FILES | {"images/1.xml": voc.encode(), "a.parquet": table, "a.npy": npy(paths)})
    wanted = [f"{out}/images/{name}" for name in LEFT]
    assert (out / "images/1.xml").read_text() == voc.replace(paths[0], wanted[0])
    assert np.load(out / "a.npy").tolist() == wanted
    assert pq.read_table(out / "a.parquet")["views"].to_pylist() == [[path] for path in wanted]


def test_a_table_of_paths_that_is_given_alone_brings_its_images(clean, out):
    clean(FILES | {"a.parquet": parquet(pa.table({"image": list(FILES)}))}, "a.parquet")
    paths = pq.read_table(out / "a.parquet")["image"].to_pylist()
    assert paths == [f"images/{name}" for name in LEFT]
    assert toy.tree(out).keys() == {*paths, "a.parquet", "vbd-left-out.jsonl"}
