"""Every format gives the same boxes, masks, labels and words, and a broken one costs one sample."""

import csv
import io
import json

import numpy as np
import PIL.Image
import PIL.ImageOps
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from typer.testing import CliRunner

import cli
from tests import annotated as sets
from tests.annotated import BOXES, CAPTIONS, COUNT, EVERY, HEIGHT, IMAGES, MASKS, NAMES, WIDTH
from tests.scan.toy import encoded, write
from vbd_scan.datasets.annotations import Annotation, Box, records
from vbd_scan.datasets.layouts.sidecars import annotation_in
from vbd_scan.datasets.layouts.tables import documents
from vbd_train import audit
from vbd_train.loading import load
from vbd_train.loading.annotations import Frame, boxes_of, words_of


def loaded(tmp_path, files):
    return load(write(tmp_path, files), workers=1).dataset


def numbers(dataset):
    """Which of `IMAGES` each row is."""
    found = [int(np.flatnonzero((image == IMAGES).all((1, 2, 3)))[0]) for image in dataset.images]
    assert sorted(found) == list(EVERY)
    return enumerate(found)


def check_boxes(dataset, names=NAMES):
    boxes = dataset.annotations.boxes
    assert boxes.known.all()
    for row, n in numbers(dataset):
        edges = np.rint(boxes.edges[boxes.of(row)] * (WIDTH, HEIGHT, WIDTH, HEIGHT)).tolist()
        classes = [names.index(boxes.classes[k]) for k in boxes.labels[boxes.of(row)]]
        assert [(k, *box) for k, box in zip(classes, edges, strict=True)] == BOXES[n]


def terms_of(terms, row):
    return {terms.names[term] for term in terms.terms[terms.rows == row]}


def check_words(dataset):
    for row, n in numbers(dataset):
        words = terms_of(dataset.annotations.words, row)
        assert words & set(NAMES) == {NAMES[n % 3]} and "the lights" in words


def check_masks(dataset):
    masks = dataset.annotations.masks
    assert masks.classes == ("0", "1", "2") and masks.known.all()
    for row, n in numbers(dataset):
        assert masks.maps[row].mean() == pytest.approx(MASKS[n].mean(), abs=0.005)


@pytest.mark.parametrize("form", sets.WITH_BOXES)
def test_boxes_are_read_from(tmp_path, form):
    check_boxes(loaded(tmp_path, sets.WITH_BOXES[form]))


@pytest.mark.parametrize("form", sets.WITH_CAPTIONS)
def test_captions_are_read_from(tmp_path, form):
    check_words(loaded(tmp_path, sets.WITH_CAPTIONS[form]))


@pytest.mark.parametrize("form", sets.WITH_MASKS)
def test_masks_are_read_from(tmp_path, form):
    check_masks(loaded(tmp_path, sets.WITH_MASKS[form]))


@pytest.mark.parametrize("form", sets.WITH_LABELS)
def test_several_labels_are_read_from(tmp_path, form):
    dataset = loaded(tmp_path, sets.WITH_LABELS[form])
    for row, n in numbers(dataset):
        assert terms_of(dataset.annotations.labels, row) == set(sets.LABELS[n])


def test_a_coco_file_past_the_limit_for_a_document_is_streamed(tmp_path, monkeypatch):
    monkeypatch.setattr(documents, "MAX_CHARACTERS", 1000)
    check_boxes(loaded(tmp_path, sets.WITH_BOXES["coco"]))


def one_line_broken(files):
    rows = files["metadata.jsonl"].splitlines(keepends=True)
    return files | {"metadata.jsonl": b"".join([*rows[:5], rows[5][:30] + b"\n", *rows[6:]])}


NO_NUMBER = [
    box | {"bbox": [1, "x", 3, 4]} if box["image_id"] == 5 else box for box in sets.coco_boxes()
]
BROKEN = {
    "labels/5.txt": sets.WITH_BOXES["yolo"] | {"labels/5.txt": b"1 0.5 nan 0.1 0.1"},
    "Annotations/5.xml": sets.WITH_BOXES["voc"]
    | {"Annotations/5.xml": b"<annotation>&#" + b"9" * 4301},
    "5.json": sets.WITH_BOXES["labelme"] | {"5.json": b'{"shapes": ['},
    "instances.json": sets.coco(NO_NUMBER),
    "metadata.jsonl": one_line_broken(sets.WITH_CAPTIONS["jsonl"]),
    "masks/5.png": sets.WITH_MASKS["folder"] | {"masks/5.png": sets.DRAWN[5][:60]},
}


@pytest.mark.parametrize("file", BROKEN)
def test_a_broken_annotation_is_an_error_for_its_sample_alone(tmp_path, search, monkeypatch, file):
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "data", BROKEN[file])
    result = CliRunner().invoke(cli.app, ["audit", "data", "--workers", "1"])
    with open("vbd-audit/verdicts.csv", newline="") as verdicts:
        errors = [row for row in csv.DictReader(verdicts) if row["verdict"] == "error"]
    assert result.exit_code == 2 and len(search.datasets[0].labels) == COUNT
    assert {row["path"].rpartition("/")[2] for row in errors} == {"5.png"}
    assert any(file in row["reason"] for row in errors)


def tensors(n):
    boxes = torch.tensor(BOXES[n], dtype=torch.float32).reshape(-1, 5)
    return {"boxes": boxes[:, 1:], "labels": boxes[:, 0].long()}


def in_memory(search, rows):
    audit(rows, workers=1)
    return search.datasets[0]


def test_a_python_dataset_gives_torchvisions_boxes(search):
    check_boxes(in_memory(search, [(IMAGES[n], tensors(n)) for n in EVERY]), ("0", "1", "2"))


def test_a_python_dataset_gives_masks(search):
    check_masks(in_memory(search, [(IMAGES[n], torch.tensor(MASKS[n])) for n in EVERY]))


def test_a_python_dataset_gives_captions(search):
    check_words(in_memory(search, [(IMAGES[n], [CAPTIONS[n], f"No. {n}"]) for n in EVERY]))


def test_a_python_dataset_gives_multi_hot_labels(search):
    rows = [(IMAGES[n], torch.tensor([1, n % 2, n % 3 == 0])) for n in EVERY]
    labels = in_memory(search, rows).annotations.labels
    assert [terms_of(labels, n) for n in range(4)] == [{*"02"}, {*"01"}, {*"0"}, {*"012"}]


def test_a_hugging_face_dataset_gives_all_its_columns(search):
    datasets = pytest.importorskip("datasets")
    objects = [sets.objects(n) | {"category": [k for k, *_ in BOXES[n]]} for n in EVERY]
    columns = {"image": sets.PNGS, "mask": sets.DRAWN, "objects": objects, "text": CAPTIONS}
    kinds = {"image": datasets.Image(), "mask": datasets.Image(), "text": datasets.Value("string")}
    kinds["objects"] = {
        "bbox": [[datasets.Value("float32")]],
        "category": [datasets.ClassLabel(names=list(NAMES))],
    }
    dataset = in_memory(search, datasets.Dataset.from_dict(columns, datasets.Features(kinds)))
    for check in (check_boxes, check_masks, check_words):
        check(dataset)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_box_drawn_on_a_turned_image_lands_on_its_stored_pixels(orientation):
    stored, exif = np.zeros((HEIGHT, WIDTH), np.uint8), PIL.Image.Exif()
    stored[4:12, 8:40], exif[0x0112] = 255, orientation
    PIL.Image.fromarray(stored).save(file := io.BytesIO(), "PNG", exif=exif)
    drawn = Box("car", PIL.ImageOps.exif_transpose(PIL.Image.open(file)).getbbox())
    boxes = boxes_of([Annotation((drawn,))], [Frame(HEIGHT, WIDTH, orientation)])
    np.testing.assert_allclose(boxes.edges, [[0.1, 0.1, 0.5, 0.3]], atol=1e-6)


def test_masks_in_colours_keep_their_colours_as_names(tmp_path):
    palette = np.uint8([[0, 0, 0], [128, 64, 128], [64, 0, 128]])
    files = {f"masks/{n}.png": encoded(palette[MASKS[n]]) for n in EVERY}
    masks = loaded(tmp_path, sets.images("images/{}.png") | files).annotations.masks
    assert masks.classes == ("0", "#400080", "#804080")


def test_a_script_without_spaces_has_words():
    words = words_of([Annotation(captions=(text,)) for text in ("一根香蕉", "香蕉在桌上", "猫")])
    assert set(words.names) == {"香", "蕉", "香 蕉"}


KEYS = st.sampled_from(
    [
        "objects",
        "shapes",
        "bbox",
        "points",
        "label",
        "category",
        "caption",
        "xmin",
        "ymin",
        "xmax",
        "ymax",
    ]
)
VALUES = st.recursive(
    st.none() | st.floats() | st.integers() | st.text('[]{}1,.a"', max_size=8),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(KEYS, inner, max_size=5),
)


@given(st.dictionaries(KEYS, VALUES))
def test_any_record_gives_finite_boxes_or_a_fault(record):
    for found in (records.read(record), annotation_in(".json", json.dumps(record))):
        assert all(np.isfinite(box.edges).all() for box in found.boxes or ())


@given(st.sampled_from([(".txt", sets.yolo(0)), (".xml", sets.voc(0))]), st.data())
def test_damage_to_a_file_leaves_boxes_inside_the_image(form, data):
    suffix, text = form
    at = data.draw(st.integers(0, len(text)))
    found = annotation_in(
        suffix, text[:at] + data.draw(st.text("-<&e9 \n", max_size=4)) + text[at + 1 :]
    )
    boxes = boxes_of([found], [Frame(HEIGHT, WIDTH)])
    assert boxes is None or ((boxes.edges >= 0) & (boxes.edges <= 1)).all()
    assert found.fault or len(found.boxes or ()) >= 1
