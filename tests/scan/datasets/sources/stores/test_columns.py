"""Which cells of a Parquet or Arrow table are images, and which their labels."""

import base64
import json

import numpy as np
import pyarrow as pa
import pytest

from tests.scan.datasets.sources.stores import forms
from tests.scan.datasets.sources.stores.forms import CELLS, COUNT, IMAGES, PNGS, parquet
from vbd_scan.datasets.options import LayoutOptions
from vbd_scan.datasets.sources import Source


@pytest.fixture
def table(read):
    def run(columns, features=None, **options):
        about = {"huggingface": json.dumps({"info": {"features": features}})} if features else None
        files = {"t.parquet": parquet(pa.table(columns, metadata=about))}
        found = read(files, LayoutOptions(**options))
        return {path.removeprefix("t.parquet!/"): row for path, row in found.items()}

    return run


@pytest.mark.parametrize(
    ("cells", "names"),
    [
        (PNGS[:2], ["a/0", "a/1"]),
        (pa.array(PNGS[:2], pa.large_binary()), ["a/0", "a/1"]),
        (pa.array(PNGS[:2]).dictionary_encode(), ["a/0", "a/1"]),
        ([CELLS[:2], []], ["a/0.0", "a/0.1"]),
        ([{"b": cell, "c": 1} for cell in CELLS[:2]], ["a.b/0", "a.b/1"]),
        ([[{"b": cell, "c": "hello"}] for cell in CELLS[:2]], ["a/0.0", "a/1.0"]),
        ([b"id"] * 700 + PNGS[:2], ["a/700", "a/701"]),
    ],
    ids=["bytes", "large", "dictionary", "list", "field", "records", "late"],
)
def test_images_are_found_in_any_column_at_any_depth(table, cells, names):
    found = table({"a": cells})
    assert {name: row.read() for name, row in found.items()} == dict(zip(names, PNGS, strict=False))


def test_a_bad_cell_costs_only_its_row(table):
    empty, absent = {"bytes": None, "path": None}, {"bytes": None, "path": "https://a/b.png"}
    found = table({"image": [None, empty, absent, {"bytes": b"junk", "path": None}, CELLS[0]]})
    assert (found["image/0"], found["image/1"]) == ("null image", "null image")
    assert "https://a/b.png is no file here" in found["image/2"]
    assert (found["image/3"].read(), found["image/4"].read()) == (b"junk", PNGS[0])


def test_an_optional_second_image_may_be_null(table):
    assert list(table({"image_1": CELLS[:2], "image_2": [None, CELLS[2]]})) == [
        *("image_1/0", "image_1/1", "image_2/1")
    ]


def test_a_cell_that_only_names_a_file_stands_for_that_file(table, tmp_path):
    (tmp_path / "a.png").write_bytes(PNGS[0])
    cells = [{"bytes": None, "path": path} for path in (str(tmp_path / "a.png"), "../a.png")]
    assert [row.read() for row in table({"image": cells}).values()] == [PNGS[0]] * 2


def test_a_table_of_paths_stands_for_the_files_that_a_walk_would_miss(read, tmp_path):
    (tmp_path / "a.png").write_bytes(PNGS[0])
    paths = ["../a.png", str(tmp_path / "in/b.png"), "b.png", "/no/such.png"]
    found = read({"t.parquet": parquet(pa.table({"path": paths})), "b.png": PNGS[1]})
    assert {n: s.read() for n, s in found.items()} == {
        "b.png": PNGS[1],
        "t.parquet!/path/0": PNGS[0],
    }


@pytest.mark.parametrize(
    "cells",
    [
        [""] * (COUNT - 1) + [base64.b64encode(PNGS[0]).decode()],
        [base64.b64encode(png) for png in PNGS],
        [[{"url": "data:image/png;base64," + base64.b64encode(png).decode()}] for png in PNGS],
        [image.tobytes() for image in IMAGES],
        IMAGES.tolist(),
        (forms.PLANES / 128 - 1).tolist(),
        [" ".join(map(str, row)) for row in forms.PLANES],
        [None] * (COUNT - 1) + [IMAGES[0].tolist()],
        pa.FixedShapeTensorArray.from_numpy_ndarray(IMAGES),
    ],
    ids=["base64", "base64-bytes", "chat", "raw", "nested", "floats", "text", "late", "tensor"],
)
def test_a_column_that_is_not_read_is_an_error_beside_those_that_are(table, cells):
    found = table({"image": CELLS, "more": cells})
    assert "may hold images" in found.pop("more") and len(found) == COUNT


def test_a_column_for_each_pixel_is_an_error(table):
    columns = {f"c{n}": values for n, values in enumerate(forms.GREYS[..., 0].reshape(12, -1).T)}
    assert "pixels in a table" in table({"id": np.arange(COUNT) + 1000} | columns)["t.parquet"]


def test_embeddings_tokens_hashes_outlines_and_sound_are_no_images(table):
    rng = np.random.default_rng(0)
    others = {
        "embedding": rng.normal(size=(COUNT, 768)).tolist(),
        "input_ids": rng.integers(0, 30_000, (COUNT, 256)).tolist(),
        "attention_mask": [[1] * 100 + [0] * 156] * COUNT,
        "image_hash": [rng.bytes(32) for _ in CELLS],
        "objects": [{"segmentation": [rng.integers(0, 200, 400).tolist()]}] * COUNT,
        "audio": [{"bytes": b"RIFF\0\0\0\0WAVE" + bytes(999), "path": "a.wav"}] * COUNT,
        "url": ["https://example.org/a.png"] * COUNT,
    }
    found = table({"image": CELLS} | others)
    assert len(found) == COUNT and all(isinstance(row, Source) for row in found.values())


NAMED = {"_type": "ClassLabel", "names": ["a", "b", "c"]}


@pytest.mark.parametrize(
    ("labels", "feature", "wanted"),
    [
        ([2, -1, None], NAMED, [("c",), (), ()]),
        ([[0, 1], [], [2]], {"_type": "List", "feature": NAMED}, [("a", "b"), (), ("c",)]),
        ([[0, 1], [1, 0], [0, 1]], [NAMED], [("a", "b"), ("b", "a"), ("a", "b")]),
        ([[0, 0, 0], [0, 1, 0], [1, 0, 1]], None, [(), ("1",), ("0", "2")]),
        ([["x", "y"], ["x"], None], None, [("x", "y"), ("x",), ()]),
    ],
    ids=["one", "list", "old-list", "multi-hot", "names"],
)
def test_a_row_has_no_label_one_or_several(table, labels, feature, wanted):
    found = table({"image": CELLS[:3], "labels": labels}, feature and {"labels": feature})
    assert [(s.label,) if s.label else s.also for s in found.values()] == wanted


def test_the_label_is_the_usual_the_only_or_the_chosen_class_column(table):
    columns = {"img": CELLS[:1], "coarse_label": [0], "fine_label": [1], "split": ["Test"]}
    both = dict.fromkeys(["coarse_label", "fine_label"], NAMED)
    assert (table(columns, both)["img/0"].label, table(columns)["img/0"].split) == ("b", "test")
    assert table(columns, both, label_column="coarse_label")["img/0"].label == "a"
    assert table({"img": CELLS[:1], "breed": [2]}, {"breed": NAMED})["img/0"].label == "c"
