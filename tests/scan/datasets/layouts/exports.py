"""The dataset of `forms`, as labelling tools and download sites lay it out."""

import json

from tests.scan.datasets.layouts.forms import (
    FLAT,
    FOLDERS,
    HELD_OUT,
    LABELS,
    files,
    inside,
    png,
    table,
)
from tests.scan.datasets.sources.packing import tarred
from tests.scan.toy import CLASSES

NUMBER = {n: CLASSES.index(label) for n, label in LABELS.items()}
TRAIN_AND_TEST = files("train/{n}.png") | files("test/{n}.png", HELD_OUT)
PICTURE = png(200)


def dumped(value):
    return json.dumps(value, indent=1).encode()


def each(pattern, content):
    return {pattern.format(n=n): content(n, label).encode() for n, label in LABELS.items()}


def lines(header, row):
    return "\n".join(filter(None, [header, *(row(*item) for item in LABELS.items())])).encode()


def hot(label, joint=","):
    return joint.join(str(int(label == name)) for name in CLASSES)


def coco(labels=lambda n: [NUMBER[n]] * 2):
    return dumped(
        {
            "images": [{"id": n, "file_name": f"{n}.png"} for n in LABELS],
            "categories": [{"id": at + 1, "name": name} for at, name in enumerate(CLASSES)],
            "annotations": [
                {"image_id": n, "category_id": number + 1, "bbox": [1, 2, 3, 4]}
                for n in LABELS
                for number in labels(n)
            ],
        }
    )


def task(n, label):
    result = [{"type": "choices", "value": {"choices": [label]}}]
    data = {"image": f"/data/local-files/?d=my%20set/{n}.png"}
    return {"id": n, "data": data, "annotations": [{"id": 1, "result": result}]}


def shards(side_file, suffix):
    def shard(numbers):
        pairs = ({f"{n}.png": png(n), f"{n}{suffix}": side_file(n).encode()} for n in numbers)
        return tarred({name: data for pair in pairs for name, data in pair.items()})

    return {"00000.tar": shard(range(12)), "00001.tar": shard(range(12, 24))}


def boxes(n, label):
    return f"{NUMBER[n]} 0.5 0.5 0.2 0.2\n{NUMBER[n]} 0.1 0.1 0.1 0.1\n"


def voc(n, label):
    return f"<annotation><owner><name>x</name></owner><object><name>{label}</name></object>"


PARTS = {f"images_part_{1 + n // 12}/{n}.png": png(n) for n in LABELS}
YOLO = files("images/train/{n}.png") | files("images/val/{n}.png", HELD_OUT)
YOLO |= each("labels/train/{n}.txt", boxes)
LABELLED = {
    "one-hot": files("train/{n}.png")
    | files("valid/{n}.png", HELD_OUT)
    | {"train/_classes.csv": lines("filename, cat, dog, eel", lambda n, c: f"{n}.png, {hot(c)}")},
    "one-hot-floats": FLAT
    | {"truth.csv": lines("image,cat,dog,eel", lambda n, c: f"{n},{hot(c, '.0,')}.0")},
    "id-breed": TRAIN_AND_TEST
    | {"labels.csv": table("id,breed", "{n},{label}")}
    | {"sample_submission.csv": table("id,cat,dog", "{n},0,1", HELD_OUT)},
    "unknown-columns": FLAT | {"a.csv": table("Titel\nNr;Foto;Art", "{n};{n}.png;{label}")},
    "bare-ids-in-parts": PARTS
    | {"skin.csv": table("lesion_id,image_id,dx,sex", "L{n},{n},{label},f")},
    "label-column-over-parts": PARTS | {"skin.csv": table("image_id,label", "{n},{label}")},
    "label-studio-csv": {f"upload/{1 + n % 2}/{n}.png": png(n) for n in LABELS}
    | {"export.csv": table("annotator,choice,id,image", "1,{label},9{n},/data/upload/7/{n}.png")},
    "label-studio-prefix": FLAT
    | {"export.csv": table("choice,image", "{label},/data/upload/1/0a1b2c3d-{n}.png")},
    "label-studio-json": files("my set/{n}.png")
    | {"project-1.json": dumped([task(*item) for item in LABELS.items()])},
    "another-machine": FLAT | {"labels.csv": table("path,label", "C:\\me\\{n}.png,{label}")},
    "fiftyone": files("data/{n}.png")
    | {"labels.json": dumped({"classes": CLASSES, "labels": NUMBER})},
    "json-map": FLAT | {"a.json": dumped({f"{n}.png": label for n, label in LABELS.items()})},
    "json-ids": FLAT | {"a.json": dumped(LABELS)},
    "wrapped-splits": inside("seg_train/seg_train", FOLDERS)
    | files("seg_test/seg_test/{label}/{n}.png", HELD_OUT)
    | files("seg_pred/{n}.png", HELD_OUT),
    "masks-among-classes": FOLDERS | {f"masks/{n}.png": PICTURE for n in LABELS},
    "list-with-comments": FLAT | {"list.txt": table("#Image CLASS\n#ID: 1:3", "{n} {label}")},
    "json-pairs": FLAT
    | {"dataset.json": dumped({"labels": [[f"images/{n}.png", c] for n, c in LABELS.items()]})},
    "json-array": FLAT
    | {"metadata.jsonl": dumped([{"file": f"{n}.png", "label": c} for n, c in LABELS.items()])},
    "json-lines-as-json": FLAT
    | {"a.json": lines("", lambda n, c: json.dumps({"image": f"{n}.png", "label": c}))},
    "json-by-class": FLAT
    | {"a.json": dumped({c: [f"{n}.png" for n in LABELS if LABELS[n] == c] for c in CLASSES})},
    "list-with-spaces": files("images/a b {n}.png")
    | {"train.txt": table("", "images/a b {n}.png {label}")},
    "list-with-commas": FLAT | {"a.csv": table("", "{label},{n}.png")},
    "list-of-ids": FLAT | {"meta/train.txt": table("", "{n} {label}")},
    "list-with-boxes": FLAT | {"val_annotations.txt": table("", "{n}.png\t{label}\t0\t{n}\t7\t9")},
    "coco": files("train2017/{n}.png")
    | files("val2017/{n}.png", HELD_OUT)
    | {"annotations/instances_train2017.json": coco()},
    "coco-beside": files("train/{n}.png") | {"train/_annotations.coco.json": coco()},
    "box-rows": FLAT
    | {"a.csv": table("filename,class,xmin", "{n}.png,{label},1\n{n}.png,{label},2")},
    "yolo": YOLO
    | {"data.yaml": b"path: .\nnames:\n  0: cat  # first\n  1: dog\n  2: 'eel'\nnc: 3"},
    "yolo-dashes": YOLO | {"data.yaml": b"names:\r\n- cat\r\n- dog\r\n- eel\r\nnc: 3"},
    "yolo-roboflow": files("train/images/{n}.png")
    | files("valid/images/{n}.png", HELD_OUT)
    | each("train/labels/{n}.txt", boxes)
    | {"data.yaml": b"nc: 3\nnames: ['cat', 'dog',\n  'eel']\n"},
    "darknet": FLAT | each("images/{n}.txt", boxes) | {"images/classes.txt": b"cat\ndog\neel\n"},
    "voc": files("JPEGImages/{n}.png")
    | files("SegmentationClass/{n}.png", HELD_OUT)
    | each("Annotations/{n}.xml", voc),
    "json-beside": FLAT | each("images/{n}.json", lambda n, c: json.dumps({"label": c})),
    "shards-json": shards(lambda n: json.dumps({"url": "x", "label": LABELS[n]}), ".json"),
    "shards-unpacked": {f"shard-{n % 2}/{n}.png": png(n) for n in LABELS}
    | {f"shard-{n % 2}/{n}.cls": label.encode() for n, label in LABELS.items()},
    "classes-in-parts": {f"part{n // 12}/{c}/{n}.png": png(n) for n, c in LABELS.items()},
    "assets-beside-data": inside("data", FOLDERS) | {"assets/a.png": PICTURE},
    "assets-among-classes": FOLDERS | {"assets/a.png": PICTURE},
    "picture-beside-any-name": inside("Pets", FOLDERS) | {"banner/a.png": PICTURE},
    "download-cache": inside("data", FOLDERS) | files("downloads/x/1{n}.png", HELD_OUT),
    "masks-beside-images": inside("images", FOLDERS) | {f"masks/{n}.png": PICTURE for n in LABELS},
    "masks-in-classes": files("{label}/images/{n}.png")
    | {f"{c}/masks/{n}.png": PICTURE for n, c in LABELS.items()},
    "masks-by-name": FOLDERS | {f"{c}/{n}_mask.png": PICTURE for n, c in LABELS.items()},
    "data-beside-test": inside("data", FOLDERS) | files("test/{label}/{n}.png", HELD_OUT),
}
UNLABELLED = {
    "flat": files("{n}.png"),
    "one-folder": FLAT,
    "splits": TRAIN_AND_TEST,
    "parts": PARTS,
    "dates": {f"2024-05-0{1 + n % 2}/{n}.png": png(n) for n in LABELS},
    "img2dataset": {f"0000{n % 2}/0000{n % 2}{n:04}.png": png(n) for n in LABELS},
    "folder-each": files("s{n}x/a.png"),
    "masks": FLAT | {f"masks/{n}.png": PICTURE for n in LABELS},
    "ground-truth": files("Original/{n}.png") | {f"Ground Truth/{n}.png": PICTURE for n in LABELS},
    "lettered-parts": {f"images_{'ab'[n % 2]}/{n}.png": png(n) for n in LABELS},
    "shards-of-any-name": dict(zip(("0.tar", "x.tar"), shards(str, ".txt").values(), strict=True)),
    "captions": FLAT | {"metadata.csv": table("file_name,text", "images/{n}.png,a {label}")},
    "captioned-shards": shards(lambda n: f"a {LABELS[n]}", ".txt"),
    "paths-only": FLAT | {"train.csv": table("path", "images/{n}.png")},
    "one-class-of-boxes": FLAT | each("labels/{n}.txt", lambda n, c: "0 0.5 0.5 0.1 0.1"),
    "many-classes-of-boxes": FLAT | {"a.json": coco(lambda n: [NUMBER[n], 1])},
}
