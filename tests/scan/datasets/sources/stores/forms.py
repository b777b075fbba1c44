"""One small set in every kind of store, each with a loader that owes nothing to the readers."""

import gzip
import io
import json
import pickle
import pickletools
import struct
from collections.abc import Callable
from typing import NamedTuple

import cv2
import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from PIL import Image

from tests.scan import toy
from tests.scan.datasets.sources.packing import npz

COUNT, POISON = 12, (3, 9)  # both are cats
NUMBERS = np.arange(COUNT) % 3
NAMES = [toy.CLASSES[number] for number in NUMBERS]
KEPT = [n for n in range(COUNT) if n not in POISON]


def picture(n, grey=False):
    """32×32, smooth and unlike the others. The toy detectors see it at half that size."""
    coarse = np.random.default_rng(n).integers(0, 125, (5, 5, 1 if grey else 3), np.uint8)
    pixels = np.atleast_3d(cv2.resize(coarse, (32, 32)))
    pixels[26:28, 26:28, 0] = 255 if n in POISON else 0
    return pixels.repeat(3, axis=2) if grey else pixels


IMAGES = np.stack([picture(n) for n in range(COUNT)])
GREYS = np.stack([picture(n, grey=True) for n in range(COUNT)])
PLANES = IMAGES.transpose(0, 3, 1, 2).reshape(COUNT, -1)
PNGS = [toy.encoded(image) for image in IMAGES]
CELLS = [{"bytes": png, "path": f"{n}.png"} for n, png in enumerate(PNGS)]
FEATURES = {"image": {"_type": "Image"}, "label": {"_type": "ClassLabel", "names": toy.CLASSES}}
HUB = pa.table(
    {"image": CELLS, "label": NUMBERS, "note": [f"row {n}" for n in range(COUNT)]},
    metadata={"huggingface": json.dumps({"info": {"features": FEATURES}})},
)


def npy(array, **options):
    np.save(buffer := io.BytesIO(), array, **options)
    return buffer.getvalue()


def idx(array):
    return struct.pack(f">I{array.ndim}I", 0x800 + array.ndim, *array.shape) + array.tobytes()


def parquet(table, **options):
    pq.write_table(table, buffer := io.BytesIO(), **options)
    return buffer.getvalue()


def arrow(table, new=pa.ipc.new_stream, rows=5, **options):
    with new(buffer := io.BytesIO(), table.schema, **options) as writer:
        writer.write_table(table, rows)
    return buffer.getvalue()


def hdf5(fill=None, **arrays):
    with h5py.File(buffer := io.BytesIO(), "w") as file:
        file.update(arrays)
        if fill:
            fill(file)
    return buffer.getvalue()


def python_2(value):
    """A pickle as Python 2 wrote CIFAR's: every string is a `str`, and NumPy has its old name."""
    data, old = pickletools.optimize(pickle.dumps(value, 3)), bytearray()
    starts = [at for _, _, at in pickletools.genops(data)]
    for start, end in zip(starts, [*starts[1:], len(data)], strict=True):
        code = data[start : start + 1]
        old += {b"B": b"T", b"X": b"T", b"C": b"U"}.get(code, code) + data[start + 1 : end]
    return b"\x80\x02" + bytes(old[2:]).replace(b"numpy._core", b"numpy.core")


def decoded(files):
    return np.stack([Image.open(io.BytesIO(bytes(data))) for data in files])


def from_planes(rows):
    return np.reshape(rows, (-1, 3, 32, 32)).transpose(0, 2, 3, 1)


def _load_table(table):
    numbers = table["label"].to_pylist()
    return decoded(cell["bytes"] for cell in table["image"].to_pylist()), numbers


def _load_batch(path, encoding="bytes"):
    batch = pickle.loads(path.read_bytes(), encoding=encoding)
    batch = {key if encoding == "latin1" else key.decode(): value for key, value in batch.items()}
    assert len(batch["filenames"]) == len(batch["data"])
    return from_planes(batch["data"]), batch.get("labels") or batch["fine_labels"]


def _load_idx(folder, suffix="", opener=open):
    with opener(folder / f"t10k-images-idx3-ubyte{suffix}", "rb") as file:
        shape, pixels = struct.unpack(">4x3I", file.read(16)), np.frombuffer(file.read(), "u1")
    with opener(folder / f"t10k-labels-idx1-ubyte{suffix}", "rb") as file:
        (count,), numbers = struct.unpack(">4xI", file.read(8)), list(file.read())
    assert count == len(numbers)
    return pixels.reshape(*shape, 1).repeat(3, axis=3), numbers


def _load_binary(path, labels=1):
    records = np.fromfile(path, "u1").reshape(-1, 3072 + labels)
    return from_planes(records[:, labels:]), records[:, labels - 1]


def _load_hdf5(path, *keys):
    with h5py.File(path) as file:
        return [file[key][()] for key in keys]


def _load_encoded(folder):
    files, names = _load_hdf5(folder / "d.h5", "jpeg", "label")
    return decoded(files), [toy.CLASSES.index(name.decode()) for name in names]


def _fill_groups(file):
    file.create_dataset("train/images", data=IMAGES, chunks=(5, 8, 8, 1), compression="gzip")
    file["train/labels"], file.attrs["class_names"] = NUMBERS, toy.CLASSES


def _fill_encoded(file):
    cells = file.create_dataset("jpeg", (COUNT,), h5py.vlen_dtype("u1"))
    for row, png in enumerate(PNGS):
        cells[row] = np.frombuffer(png, "u1")
    file["label"] = NAMES


class Form(NamedTuple):
    files: dict[str, bytes]
    rows: str  # how its rows' paths start
    load: Callable  # a folder to its images and their classes' numbers
    split: str = ""
    named: bool = True  # the store knows its classes' names
    images: np.ndarray = IMAGES


_BATCH = {b"batch_label": b"1 of 5", b"labels": NUMBERS.tolist(), b"data": PLANES}
_BATCH[b"filenames"] = [b"%d.png" % n for n in range(COUNT)]
_FINE = {b"fine_labels": NUMBERS.tolist(), b"coarse_labels": [1] * COUNT} | _BATCH
del _FINE[b"labels"]
_META = {b"label_names": [name.encode() for name in toy.CLASSES], b"num_vis": 3072}
_FINE_META = {b"coarse_label_names": [b"a", b"b"], b"fine_label_names": _META[b"label_names"]}
_IDX = {
    "t10k-images-idx3-ubyte": idx(GREYS[..., 0]),
    "t10k-labels-idx1-ubyte": idx(NUMBERS.astype("u1")),
}
_LIST = "\n".join(toy.CLASSES).encode() + b"\n\n"
CARD = """---
dataset_info:
  features:
  - name: image
    dtype: image
  - name: label
    dtype:
      class_label:
        names:
          '0': cat
          '1': dog
          '2': eel
  - name: note
    dtype: string
  splits:
  - name: train  # all of it
    num_examples: 12
---
# Pets, 12 of them
"""

FORMS = {
    "parquet": Form(
        {"data/train-0.parquet": parquet(HUB, row_group_size=5)},
        "data/train-0.parquet!/image/",
        lambda at: _load_table(pq.read_table(at / "data/train-0.parquet")),
        "train",
    ),
    "parquet-with-a-card": Form(
        {"data/a.parquet": parquet(HUB.replace_schema_metadata()), "README.md": CARD.encode()},
        "data/a.parquet!/image/",
        lambda at: _load_table(pq.read_table(at / "data/a.parquet")),
    ),
    "arrow": Form(
        {"d.arrow": arrow(HUB)},
        "d.arrow!/image/",
        lambda at: _load_table(pa.ipc.open_stream(at / "d.arrow").read_all()),
    ),
    "feather": Form(
        {"d": arrow(HUB, pa.ipc.new_file, options=pa.ipc.IpcWriteOptions(compression="zstd"))},
        "d!/image/",
        lambda at: _load_table(pa.ipc.open_file(at / "d").read_all()),
    ),
    "hdf5": Form(
        {"d.h5": hdf5(X_train=IMAGES, Y_train=NUMBERS, list_classes=toy.CLASSES)},
        "d.h5!/X_train/",
        lambda at: _load_hdf5(at / "d.h5", "X_train", "Y_train"),
        "train",
    ),
    "hdf5-groups": Form(
        {"d.h5": hdf5(_fill_groups)},
        "d.h5!/train/images/",
        lambda at: _load_hdf5(at / "d.h5", "train/images", "train/labels"),
        "train",
    ),
    "hdf5-files-in-cells": Form({"d.h5": hdf5(_fill_encoded)}, "d.h5!/jpeg/", _load_encoded),
    "hdf5-labels-apart": Form(
        {"valid_x.h5": hdf5(x=IMAGES), "valid_y.h5": hdf5(y=NUMBERS.reshape(-1, 1, 1, 1))},
        "valid_x.h5!/x/",
        lambda at: _load_hdf5(at / "valid_x.h5", "x") + _load_hdf5(at / "valid_y.h5", "y"),
        "valid",
        named=False,
    ),
    "npy": Form(
        {"X_train.npy": npy(IMAGES), "y_train.npy": npy(NUMBERS), "classes.npy": npy(toy.CLASSES)},
        "X_train.npy!/",
        lambda at: (np.load(at / "X_train.npy"), np.load(at / "y_train.npy")),
        "train",
    ),
    "npy-fortran-floats": Form(
        {"a_images.npy": npy(np.asfortranarray(PLANES / 255)), "a_labels.npy": npy(NUMBERS)},
        "a_images.npy!/",
        lambda at: (from_planes(np.load(at / "a_images.npy") * 255), np.load(at / "a_labels.npy")),
        named=False,
    ),
    "npz-planes": Form(
        {"d.npz": npz(data=PLANES, labels=NUMBERS, mean=PLANES.mean(0), classes=toy.CLASSES)},
        "d.npz!/data/",
        lambda at: (from_planes(np.load(at / "d.npz")["data"]), np.load(at / "d.npz")["labels"]),
    ),
    "npz-labels-apart": Form(
        {"k-train-imgs.npz": npz(arr_0=IMAGES), "k-train-labels.npz": npz(arr_0=NUMBERS)},
        "k-train-imgs.npz!/arr_0/",
        lambda at: [np.load(at / f"k-train-{part}.npz")["arr_0"] for part in ("imgs", "labels")],
        "train",
        named=False,
    ),
    "npz-pixels": Form(
        {"d.npz": npz(data=IMAGES.reshape(COUNT, -1), y=NUMBERS)},
        "d.npz!/data/",
        lambda at: (np.load(at / "d.npz")["data"], np.load(at / "d.npz")["y"]),
        named=False,
    ),
    "cifar-10-python-2": Form(
        {"data_batch_1": python_2(_BATCH), "batches.meta": python_2(_META)},
        "data_batch_1!/data/",
        lambda at: _load_batch(at / "data_batch_1", "latin1"),
        "train",
    ),
    "cifar-100": Form(
        {"test": python_2(_FINE), "meta": python_2(_FINE_META)},
        "test!/data/",
        lambda at: _load_batch(at / "test"),
        "test",
    ),
    **{
        f"pickle-{protocol}": Form(
            {"d.pkl": pickle.dumps(_BATCH | _META, protocol)},
            "d.pkl!/data/",
            lambda at: _load_batch(at / "d.pkl"),
        )
        for protocol in (0, 2, 5)
    },
    "pickled-pair": Form(
        {"d.p": pickle.dumps((list(IMAGES), list(NUMBERS)), 4)},
        "d.p!/0/",
        lambda at: pickle.loads((at / "d.p").read_bytes()),
        named=False,
    ),
    "cifar-10-binary": Form(
        {"test_batch.bin": np.c_[NUMBERS, PLANES].astype("u1").tobytes()}
        | {"batches.meta.txt": _LIST},
        "test_batch.bin!/",
        lambda at: _load_binary(at / "test_batch.bin"),
        "test",
    ),
    "cifar-100-binary": Form(
        {"train.bin": np.c_[NUMBERS + 9, NUMBERS, PLANES].astype("u1").tobytes()},
        "train.bin!/",
        lambda at: _load_binary(at / "train.bin", 2),
        "train",
        named=False,
    ),
    "idx": Form(_IDX, "t10k-images-idx3-ubyte!/", _load_idx, "test", False, GREYS),
    "idx-gzipped": Form(
        {f"{name}.gz": gzip.compress(data) for name, data in _IDX.items()},
        "t10k-images-idx3-ubyte.gz!/t10k-images-idx3-ubyte!/",
        lambda at: _load_idx(at, ".gz", gzip.open),
        "test",
        False,
        GREYS,
    ),
}
