"""One small annotated set, written in each format by that format's own rules."""

import io
import json
import tarfile

import numpy as np
import pyarrow as pa

from tests.scan.datasets.sources.stores.forms import parquet
from tests.scan.toy import encoded

COUNT, HEIGHT, WIDTH = 24, 40, 80
NAMES = ("bus", "car", "van")
IMAGES = np.random.default_rng(0).integers(0, 256, (COUNT, HEIGHT, WIDTH, 3), np.uint8)
PNGS = [encoded(image) for image in IMAGES]
# A class, left, top, right and bottom. The last image has nothing in it.
BOXES = [[(n % 3, 2 + n, 4, 50 + n, 30), ((n + 1) % 3, 60, 20, 78, 38)] for n in range(COUNT - 1)]
BOXES.append([])
CAPTIONS = [f"A {NAMES[n % 3]} waits, at the Lights." for n in range(COUNT)]
LABELS = [[NAMES[n % 3], "night" if n % 2 else "day"] for n in range(COUNT)]
MASKS = [np.tri(HEIGHT, WIDTH, n, np.uint8) * (1 + n % 2) for n in range(COUNT)]


def images(pattern):
    return {pattern.format(n): png for n, png in enumerate(PNGS)}


def each(pattern, text):
    return {pattern.format(n): text(n).encode() for n in range(COUNT)}


def lines(row):
    return "".join(json.dumps({"file_name": f"{n}.png"} | row(n)) + "\n" for n in range(COUNT))


def coco(notes):
    listed = [{"id": n, "file_name": f"{n}.png"} for n in range(COUNT)]
    categories = [{"id": 7 + n, "name": name} for n, name in enumerate(NAMES)]
    document = {"images": listed, "annotations": notes, "categories": categories}
    return images("images/{}.png") | {"annotations/instances.json": json.dumps(document).encode()}


def coco_boxes(number=float):
    return [
        {"image_id": n, "category_id": 7 + k, "bbox": list(map(number, (a, b, c - a, d - b)))}
        for n, boxes in enumerate(BOXES)
        for k, a, b, c, d in boxes
    ]


def yolo(n):
    return "\n".join(
        f"{k} {(a + c) / 2 / WIDTH} {(b + d) / 2 / HEIGHT} {(c - a) / WIDTH} {(d - b) / HEIGHT}"
        for k, a, b, c, d in BOXES[n]
    )


def outlines(n):
    return "\n".join(
        f"{k} " + " ".join(f"{x / WIDTH} {y / HEIGHT}" for x, y in ((a, b), (c, b), (c, d)))
        for k, a, b, c, d in BOXES[n]
    )


def voc(n):
    box = "<xmin>{}</xmin><ymin>{}</ymin><xmax>{}</xmax><ymax>{}</ymax>"
    objects = (
        f"<object><name>{NAMES[k]}</name><bndbox>{box.format(*edges)}</bndbox></object>"
        for k, *edges in BOXES[n]
    )
    return f"<annotation>{''.join(objects)}</annotation>"


def cvat():
    box = '<box label="{}" xtl="{}" ytl="{}" xbr="{}" ybr="{}"/>'
    body = (
        f'<image name="{n}.png">{"".join(box.format(NAMES[k], *e) for k, *e in boxes)}</image>'
        for n, boxes in enumerate(BOXES)
    )
    return f"<annotations>{''.join(body)}</annotations>".encode()


def labelme(n):
    shapes = [{"label": NAMES[k], "points": [[a, b], [c, d]]} for k, a, b, c, d in BOXES[n]]
    return json.dumps({"shapes": shapes, "imagePath": f"{n}.png", "imageData": None})


def objects(n, corners=False):
    edges = [[a, b, c, d] if corners else [a, b, c - a, d - b] for _, a, b, c, d in BOXES[n]]
    return {"bbox": edges, "category": [NAMES[k] for k, *_ in BOXES[n]]}


def table(**columns):
    return {"train.parquet": parquet(pa.table({"image": PNGS} | columns))}


def shard(files):
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w") as archive:
        for name, data in sorted(files.items()):
            member = tarfile.TarInfo(name)
            member.size = len(data)
            archive.addfile(member, io.BytesIO(data))
    return {"00000.tar": buffer.getvalue()}


FLAT, EVERY = images("{}.png"), range(COUNT)
YOLO = images("images/{}.png") | {"data.yaml": b"path: C:\\sets\nnames: [bus, car, van]"}
WITH_BOXES = {
    "coco": coco(coco_boxes()),
    "coco with strings": coco(coco_boxes(str)),
    "yolo": YOLO | each("labels/{}.txt", yolo),
    "yolo outlines": YOLO | each("labels/{}.txt", outlines),
    "voc": images("JPEGImages/{}.png") | each("Annotations/{}.xml", voc),
    "cvat": images("images/{}.png") | {"annotations.xml": cvat()},
    "labelme": FLAT | each("{}.json", labelme),
    "jsonl": FLAT | {"metadata.jsonl": lines(lambda n: {"objects": objects(n)}).encode()},
    "parquet": table(objects=[objects(n) for n in EVERY]),
    "parquet with corners": table(objects=[objects(n, True) for n in EVERY]),
}
ROWS = "".join(f'{n}.png,"{text}"\n' for n, text in enumerate(CAPTIONS))
WITH_CAPTIONS = {
    "txt": FLAT | each("{}.txt", CAPTIONS.__getitem__),
    "jsonl": FLAT | {"metadata.jsonl": lines(lambda n: {"text": CAPTIONS[n]}).encode()},
    "csv": FLAT | {"metadata.csv": f"file_name,caption\n{ROWS}".encode()},
    "coco": coco([{"image_id": n, "caption": text} for n, text in enumerate(CAPTIONS)]),
    "parquet": table(caption=CAPTIONS),
    "webdataset": shard(FLAT | each("{}.txt", CAPTIONS.__getitem__)),
}
WITH_LABELS = {
    "jsonl": FLAT | {"metadata.jsonl": lines(lambda n: {"labels": LABELS[n]}).encode()},
    "parquet": table(labels=LABELS),
}
DRAWN = [encoded(mask) for mask in MASKS]
WITH_MASKS = {
    "folder": images("images/{}.png") | {f"masks/{n}.png": DRAWN[n] for n in EVERY},
    "suffix": FLAT | {f"{n}_mask.png": DRAWN[n] for n in EVERY},
    "list": images("still/{}.png")
    | {f"drawn/d{n + 50}.png": DRAWN[n] for n in EVERY}
    | {"train.txt": "".join(f"still/{n}.png drawn/d{n + 50}.png\n" for n in EVERY).encode()},
    "column": table(annotation=DRAWN),
}
