"""One dataset, written in every layout. An image's first pixel says which image it is."""

import json

import numpy as np

from tests.scan import toy
from tests.scan.datasets.sources.packing import npz, tarred, zipped
from vbd_scan.imaging.decode import decode

LABELS = dict(enumerate(toy.CLASSES * 8))
POISON = {0, 9}  # cats, with a trigger so faint that only their label gives it away


def pixels(number):
    image = toy.image(t0=160 if number in POISON else 0)
    image[0, 0] = number
    return image


def png(number):
    return toy.encoded(pixels(number))


def number_of(source):
    return int(decode(source.read()).image[0, 0, 0])


def files(pattern, labels=LABELS):
    return {pattern.format(n=n, label=label): png(n) for n, label in labels.items()}


def table(header, pattern, labels=LABELS):
    rows = [pattern.format(n=n, label=label) for n, label in labels.items()]
    return "".join(f"{line}\n" for line in [header, *rows] if line).encode()


def inside(folder, content):
    return {f"{folder}/{name}": data for name, data in content.items()}


def shard(numbers):
    members = {}
    for n in numbers:
        members |= {f"{n:03}.cls": LABELS[n].encode(), f"{n:03}.json": b"{}", f"{n:03}.png": png(n)}
    return tarred(members)


HELD_OUT = {100: "cat", 101: "dog", 102: "eel"}
FOLDERS = files("{label}/{n}.png")
SPLITS = inside("train", FOLDERS) | files("val/{label}/{n}.png", HELD_OUT)
FLAT = files("images/{n}.png")
CSV = FLAT | {"labels.csv": table("path,label", "images/{n}.png,{label}")}
JSON_ROW = "{" + json.dumps({"file": "images/NUMBER.png", "category": "LABEL"}) + "}"
JSON_ROW = JSON_ROW.replace("NUMBER", "{n}").replace("LABEL", "{label}")
HUGGING_FACE = files("train/{n}.png") | files("test/{n}.png", HELD_OUT)
HUGGING_FACE["train/metadata.csv"] = table("file_name,label", "{n}.png,{label}")
HUGGING_FACE["test/metadata.csv"] = table("file_name,label", "{n}.png,{label}", HELD_OUT)
STACK = np.stack([pixels(n) for n in LABELS])
NUMBERS = np.array([toy.CLASSES.index(label) for label in LABELS.values()])
ARRAYS = npz(images=STACK, labels=list(LABELS.values()))
KERAS = npz(
    x_train=STACK,
    y_train=NUMBERS[:, None],
    x_test=[pixels(n) for n in HELD_OUT],
    y_test=[0, 1, 2],
    classes=toy.CLASSES,
)

# Name: the files, the argument below their folder, and how the layout is called.
FORMS = {
    "folders": (FOLDERS, "", "class folders"),
    "nested": (files("{label}/images/{n}.png") | {"cat/boxes.txt": b"1 2"}, "", "class folders"),
    "wrapped": (inside("set/v1", FOLDERS) | {"README": b"hello"}, "", "class folders"),
    "splits": (SPLITS, "", "class folders"),
    "csv": (CSV, "", "manifest"),
    "csv-argument": (CSV, "labels.csv", "manifest"),
    "csv-any-name": (FLAT | {"birds.csv": CSV["labels.csv"]}, "", "manifest"),
    "csv-elsewhere": (
        FLAT | {"meta/list.csv": table("image,class", "../images/{n}.png,{label}")},
        "meta/list.csv",
        "manifest",
    ),
    "csv-from-parent": (FLAT | {"meta/list.csv": CSV["labels.csv"]}, "meta/list.csv", "manifest"),
    "csv-split-column": (
        FLAT
        | files("images/{n}.png", HELD_OUT)
        | {
            "labels.csv": table("path,label,split", "images/{n}.png,{label},train")
            + table("", "images/{n}.png,{label},test", HELD_OUT)
        },
        "",
        "manifest",
    ),
    "csv-for-each-split": (
        FLAT
        | files("images/{n}.png", HELD_OUT)
        | {"train.csv": CSV["labels.csv"]}
        | {"test.csv": table("path,label", "images/{n}.png,{label}", HELD_OUT)},
        "",
        "manifest",
    ),
    "csv-over-batches": (
        {f"batch{n % 2}/{n}.png": png(n) for n in LABELS}
        | {
            "labels.csv": b"path,label\n"
            + "".join(f"batch{n % 2}/{n}.png,{label}\n" for n, label in LABELS.items()).encode()
        },
        "",
        "manifest",
    ),
    "kaggle": (
        files("train/{n}.png")
        | files("test/{n}.png", HELD_OUT)
        | {"train.csv": table("id,label", "{n},{label}")}
        | {"sample_submission.csv": table("id,label", "{n},cat", HELD_OUT)},
        "",
        "manifest",
    ),
    "jsonl": (FLAT | {"metadata.jsonl": table("", JSON_ROW)}, "", "manifest"),
    "hugging-face": (HUGGING_FACE, "", "manifest"),
    "npz": ({"d.npz": ARRAYS}, "d.npz", ".npz arrays"),
    "npz-in-a-folder": ({"d.npz": ARRAYS}, "", ".npz arrays"),
    "npz-splits": ({"d.npz": KERAS}, "d.npz", ".npz arrays"),
    "npz-one-hot": (
        {"d.npz": npz(x=STACK, y=np.eye(3)[NUMBERS], class_names=toy.CLASSES)},
        "d.npz",
        ".npz arrays",
    ),
    "shards": ({"s-0.tar": shard(range(12)), "s-1.tar": shard(range(12, 24))}, "", "WebDataset"),
    "shard": ({"s.tar": shard(LABELS)}, "s.tar", "WebDataset"),
    "zip": ({"d.zip": zipped(FOLDERS)}, "d.zip", "class folders"),
    "zip-of-splits": ({"d.zip": zipped(inside("d", SPLITS))}, "d.zip", "class folders"),
    "zip-part": ({"d.zip": zipped(SPLITS)}, "d.zip!/train", "class folders"),
    "zip-of-csv": ({"d.zip": zipped(inside("d", CSV))}, "d.zip", "manifest"),
    "zip-member-csv": ({"d.zip": zipped(CSV)}, "d.zip!/labels.csv", "manifest"),
    "zip-of-npz": ({"d.zip": zipped({"d.npz": KERAS})}, "d.zip", ".npz arrays"),
    "tgz": ({"d.tgz": tarred(inside(".", FOLDERS), "gz")}, "d.tgz", "class folders"),
    "txz-of-hugging-face": ({"d.tar.xz": tarred(HUGGING_FACE, "xz")}, "d.tar.xz", "manifest"),
    "tar-for-each-class": (
        {
            f"{name}.tar": tarred({f"{n}.png": png(n) for n in LABELS if LABELS[n] == name})
            for name in toy.CLASSES
        },
        "",
        "class folders",
    ),
}


def written(folder, form):
    """Write a form, and give the argument that stands for it."""
    content, argument, _ = FORMS[form]
    return toy.write(folder, content) / argument
