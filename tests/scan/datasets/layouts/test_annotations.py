"""Masks are annotations, and no annotation can stop a run."""

import numpy as np
import pyarrow as pa
import pytest

from tests.scan import toy
from tests.scan.datasets.sources.stores.forms import COUNT, PNGS, parquet
from vbd_scan.datasets.layouts import labelled, recognise
from vbd_scan.datasets.sources import Source

MASK = toy.encoded(np.tri(32, dtype=np.uint8)[..., None] * np.uint8([64, 128, 0]))
PHOTOGRAPHS = {f"still/{n}.png": PNGS[n] for n in range(COUNT)}
LIST = "".join(f"still/{n}.png drawn/d{n + 50}.png\n" for n in range(COUNT)).encode()
WITH_MASKS = {
    "folder": PHOTOGRAPHS | {f"approved/{n}_L.png": MASK for n in range(COUNT)},
    "suffix": PHOTOGRAPHS | {f"still/{n}_P.png": MASK for n in range(COUNT)},
    "prefix": PHOTOGRAPHS | {f"still/seg_{n}.png": MASK for n in range(COUNT)},
    "list": PHOTOGRAPHS
    | {f"drawn/d{n + 50}.png": MASK for n in range(COUNT)}
    | {"train.txt": LIST},
    "column": {"a.parquet": parquet(pa.table({"annotation": [MASK] * COUNT, "image": PNGS}))},
}


@pytest.mark.parametrize("form", WITH_MASKS)
def test_masks_are_not_searched_but_are_scanned(tmp_path, form):
    layout = recognise(toy.write(tmp_path, WITH_MASKS[form]), every_split=True)
    assert sorted(source.read() for source in layout.sources) == sorted(PNGS)
    assert len(layout.masks) == COUNT and not layout.classes
    assert sum(isinstance(entry, Source) for entry in labelled([tmp_path])) == 2 * COUNT


@pytest.mark.parametrize("other", ["face", "no_mask", "face_mask"])
def test_photographs_in_a_folder_called_mask_are_a_class(tmp_path, other):
    files = {f"{name}/{n}.png": PNGS[n] for name in ("mask", other) for n in range(COUNT)}
    layout = recognise(toy.write(tmp_path, files), every_split=True)
    assert set(layout.classes) == {"mask", other} and len(layout.sources) == 2 * COUNT


def test_an_absurd_annotation_costs_only_its_own_label(tmp_path):
    voc = "<annotation><object><name>{}</name><part><name>eel</name></part></object></annotation>"
    files = {f"JPEGImages/{n}.png": toy.CLEAN for n in range(2)}
    files["Annotations/0.xml"] = voc.format(f"&#{'9' * 4301};").encode()
    files["Annotations/1.xml"] = voc.format("d&#111;g").encode()
    entries = labelled([toy.write(tmp_path, files)], toy.CLASSES)
    assert [entry.label for entry in entries if isinstance(entry, Source)] == [None, "dog"]


def test_a_long_line_in_a_yaml_file_is_read(tmp_path):
    files = {"images/0.png": toy.CLEAN, "labels/0.txt": b"1 .5 .5 .1 .1"}
    files["data.yaml"] = b"names:\n- a" + b" " * 200_000 + b"b\n- dog\n"
    entries = labelled([toy.write(tmp_path, files)], toy.CLASSES)
    assert [entry.label for entry in entries if isinstance(entry, Source)] == ["dog"]
