"""Training and scanning give each image the same label, in every layout."""

import os

import pytest

from tests.scan.datasets.layouts import forms
from tests.scan.datasets.layouts.forms import (
    CSV,
    FLAT,
    FOLDERS,
    LABELS,
    files,
    inside,
    number_of,
    table,
)
from tests.scan.datasets.sources.packing import npz, zipped
from tests.scan.toy import CLASSES, write
from vbd_scan.datasets.layouts import LayoutOptions, labelled, recognise, table_search
from vbd_scan.datasets.sources import Source, Unreadable
from vbd_scan.errors import VbdError


def for_training(path, **options):
    layout = recognise(path, LayoutOptions(**options))
    return {number_of(source): source.label for source in layout.sources}


def for_scanning(path, classes=CLASSES, **options):
    entries = labelled([path], classes, options=LayoutOptions(**options))
    return {number_of(e): e.label for e in entries if isinstance(e, Source)}


@pytest.mark.parametrize("form", forms.FORMS)
def test_training_reads_the_training_images_and_names_the_layout(tmp_path, form):
    layout = recognise(forms.written(tmp_path, form))
    assert sorted((number_of(s), s.label) for s in layout.sources) == list(LABELS.items())
    assert (layout.classes, layout.unreadable) == (CLASSES, ())
    assert layout.name.startswith(forms.FORMS[form][2])


@pytest.mark.parametrize("form", forms.FORMS)
def test_scanning_gives_the_same_labels_and_names_the_layout(tmp_path, form):
    notes = []
    entries = list(labelled([forms.written(tmp_path, form)], CLASSES, note=notes.append))
    found = sorted((number_of(e), e.label) for e in entries if isinstance(e, Source))
    assert found[: len(LABELS)] == list(LABELS.items())
    assert not any(isinstance(entry, Unreadable) for entry in entries)
    assert all(note.startswith(f"Layout: {forms.FORMS[form][2]}") for note in notes) and notes


@pytest.mark.parametrize("form", ["splits", "hugging-face", "npz-splits", "csv-split-column"])
def test_training_says_that_it_takes_one_split_and_scanning_takes_all(tmp_path, form):
    path = forms.written(tmp_path, form)
    assert "training split only" in recognise(path).notes[0]
    assert for_scanning(path) == LABELS | forms.HELD_OUT


@pytest.mark.parametrize(
    "pattern", ["{label}/{n}.png", "{label}/images/{n}.png", "{label}/{n}/a.png"]
)
@pytest.mark.parametrize("names", [("car", "plane", "train"), ("exam", "test", "toy_train")])
def test_a_class_may_be_named_like_a_split(tmp_path, pattern, names):
    labels = dict(enumerate(names * 3))
    write(tmp_path, files(pattern, labels))
    assert for_training(tmp_path) == for_scanning(tmp_path, names) == labels


def test_a_split_may_hold_a_class_named_train(tmp_path):
    labels = dict(enumerate(("car", "train") * 3))
    write(tmp_path, files("train/{label}/{n}.png", labels))
    write(tmp_path, files("val/{label}/{n}.png", {100: "car", 101: "train"}))
    assert for_training(tmp_path) == labels
    assert for_scanning(tmp_path, ("car", "train")) == labels | {100: "car", 101: "train"}


def test_splits_may_stand_beside_another_folder(tmp_path):
    write(tmp_path, forms.SPLITS | {"docs/figure.png": forms.png(200)})
    assert for_training(tmp_path) == LABELS


def test_hidden_folders_are_no_classes_and_are_still_scanned(tmp_path):
    hidden = [".ipynb_checkpoints/a.png", "cat/.ipynb_checkpoints/a.png", "__MACOSX/cat/a.png"]
    write(tmp_path, FOLDERS | {name: forms.png(200 + n) for n, name in enumerate(hidden)})
    assert recognise(tmp_path).classes == CLASSES
    assert for_training(tmp_path) == LABELS
    assert for_scanning(tmp_path).keys() == {*LABELS, 200, 201, 202}


def test_an_empty_folder_is_a_class_and_numbers_sort_by_value(tmp_path):
    write(tmp_path, files("{label}/{n}.png", {0: "10", 1: "9"}))
    (tmp_path / "2").mkdir()
    assert recognise(tmp_path).classes == ("2", "9", "10")


def test_a_bundle_or_verdicts_left_in_the_dataset_change_nothing(tmp_path):
    strays = {"bundle.zip": zipped({"triggers/t0/mask.png": forms.png(200)})}
    strays["verdicts.csv"] = table("path,verdict,score", "{label}/{n}.png,clean,0.1")
    strays["notes.csv"] = b"file,category\ncat/0.png,blurred\n"
    write(tmp_path, FOLDERS | strays)
    assert for_training(tmp_path) == LABELS
    assert for_scanning(tmp_path).items() >= LABELS.items()


def test_a_manifest_cannot_hide_an_image_from_a_scan_of_its_folder(tmp_path):
    write(tmp_path, CSV | {"images/extra.png": forms.png(200)})
    assert for_scanning(tmp_path) == LABELS | {200: None}
    assert "1 image that is not in" in recognise(tmp_path).notes[0]


def test_a_scan_of_a_folder_includes_what_its_manifest_names_elsewhere(tmp_path):
    write(tmp_path, FLAT | {"set/labels.csv": table("path,label", "../images/{n}.png,{label}")})
    assert for_training(tmp_path / "set") == for_scanning(tmp_path / "set") == LABELS


def test_a_row_with_no_file_is_an_error_that_names_its_line(tmp_path):
    write(tmp_path, CSV)
    os.remove(tmp_path / "images/3.png")
    scanned = [e for e in labelled([tmp_path / "labels.csv"]) if isinstance(e, Unreadable)]
    assert scanned == list(recognise(tmp_path).unreadable)
    assert [(e.path, e.reason[:20]) for e in scanned] == [
        (f"{tmp_path}/images/3.png", "no such file (line 5")
    ]


def test_a_file_with_two_labels_is_scanned_as_if_it_had_none(tmp_path):
    write(tmp_path, CSV | {"labels.csv": CSV["labels.csv"] + b"images/0.png,dog\n"})
    assert for_scanning(tmp_path) == LABELS | {0: None}


@pytest.mark.parametrize(("name", "in_time"), [("metadata.csv", True), ("birds.csv", False)])
def test_a_manifest_in_a_huge_folder_is_used_or_named(tmp_path, monkeypatch, name, in_time):
    monkeypatch.setattr(table_search, "_TABLE_SEARCH_NAMES", 0)
    write(tmp_path, files("{n}.png") | {name: table("path,label", "{n}.png,{label}")})
    notes = []
    entries = labelled([tmp_path], CLASSES, note=notes.append)
    assert {bool(entry.label) for entry in entries if isinstance(entry, Source)} == {in_time}
    assert [(name in note, "too late" in note) for note in notes] == [(True, not in_time)]


def test_columns_can_be_named(tmp_path):
    write(tmp_path, FLAT | {"labels.csv": table("Foto,Art", "images/{n}.png,{label}")})
    columns = {"path_column": "foto", "label_column": "Art"}
    assert for_training(tmp_path, **columns) == for_scanning(tmp_path, **columns) == LABELS


def test_a_named_column_outranks_class_folders_whatever_the_table_is_called(tmp_path):
    write(tmp_path, files("cat/{n}.png", {0: ""}) | files("dog/{n}.png", {1: "", 2: ""}))
    write(tmp_path, {"fixed.csv": b"path,truth\ncat/0.png,dog\ndog/1.png,cat\ndog/2.png,dog\n"})
    wanted = {0: "dog", 1: "cat", 2: "dog"}
    assert for_training(tmp_path, label_column="truth") == wanted
    assert for_scanning(tmp_path, label_column="truth") == wanted


DISPUTED = FOLDERS | {"labels.csv": table("path,label", "{label}/{n}.png,cat")}


def test_a_scan_says_when_a_manifest_overrules_the_folders(tmp_path):
    notes = []
    entries = labelled([write(tmp_path, DISPUTED)], CLASSES, note=notes.append)
    assert {entry.label for entry in entries if isinstance(entry, Source)} == {"cat"}
    assert "--layout folders" in notes[-1]


def test_folders_can_be_put_above_a_manifest(tmp_path):
    write(tmp_path, DISPUTED)
    assert for_training(tmp_path, layout="folders") == LABELS
    assert for_scanning(tmp_path, layout="folders") == LABELS


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ({"README": b""}, "holds no images"),
        ({"train.tfrecord": b"..."}, "train.tfrecord.*not read"),
        (DISPUTED, r"Pass \S+labels.csv .* or --layout folders"),
        (inside("val", FOLDERS) | inside("test", FOLDERS), "splits or classes"),
        (
            FLAT | {"a.csv": CSV["labels.csv"], "b.csv": table("path,label", "images/{n}.png,x")},
            "several manifests.*Pass the one",
        ),
        (FLAT | {"labels.csv": table("Foto,Art", "{n},x")}, r"\(Foto, Art\).*--path-column"),
        (FLAT | {"a.csv": table("path,label", "gone{n}.png,x")}, "names no file that exists"),
        (FLAT | {"labels.csv": b"path,label\n"}, "a header, but no rows.*--layout unlabelled"),
        (FLAT | {"labels.json": b'[{"path": "1.png",\n'}, "line 2: it is not JSON"),
        (
            FLAT | {"a.csv": b"file,colour,kind\n0.png,a,c\n1.png,a,d\n2.png,b,c\n3.png,b,d\n"},
            "'colour' and 'kind'.*--label-column",
        ),
        (FOLDERS | files("downloads/{n}.png"), "'downloads' does not look like a class.*--layout"),
        (FLAT | files("other/{n}.png"), "'images' does not look like a class.*--layout"),
        (FLAT | {"a.csv": table("path,label,class", "{n}.png,x,{n}")}, "--label-column"),
        ({"a.zip": zipped(FLAT), "a.csv": CSV["labels.csv"]}, "cannot lead into an archive"),
        (
            {"d.npz": npz(x_a=forms.STACK, x_b=forms.STACK, y=forms.NUMBERS)},
            r"several arrays.*Pass \S+d.npz!/x_a or",
        ),
        ({"d.zip": zipped(FOLDERS)[:-30]}, "d.zip: truncated or damaged"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_an_unclear_dataset_gets_a_message_that_says_what_to_do(tmp_path, content, message):
    with pytest.raises(VbdError, match=message):
        recognise(write(tmp_path, content))


@pytest.mark.parametrize("argument", ["absent", "d.zip!/absent", "d.zip!/absent.csv"])
def test_a_place_that_does_not_exist_is_an_error_in_both(tmp_path, argument):
    write(tmp_path, {"d.zip": zipped(FOLDERS)})
    with pytest.raises(VbdError, match="absent"):
        recognise(tmp_path / argument)
    entries = labelled([tmp_path / argument], CLASSES)
    assert [e.path for e in entries if isinstance(e, Unreadable)] == [str(tmp_path / argument)]


@pytest.mark.parametrize("form", ["folders", "csv", "splits"])
@pytest.mark.parametrize("spelling", [".", "./", "../set/", "../set/../set"])
def test_the_spelling_of_the_argument_changes_nothing(tmp_path, monkeypatch, form, spelling):
    monkeypatch.chdir(forms.written(tmp_path / "set", form))
    assert for_training(spelling) == LABELS
    assert for_scanning(spelling).items() >= LABELS.items()
