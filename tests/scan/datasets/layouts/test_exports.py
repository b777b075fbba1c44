"""Labels as people have them, and sets that have none or several."""

import json

import pytest

from tests.scan.datasets.layouts import exports
from tests.scan.datasets.layouts.forms import FLAT, FOLDERS, LABELS, files, number_of, png, table
from tests.scan.datasets.sources.packing import tarred, zipped
from tests.scan.toy import CLASSES, write
from vbd_scan.datasets.layouts import LayoutOptions, labelled, recognise
from vbd_scan.datasets.layouts.tables import named_like_listing, read_table
from vbd_scan.datasets.sources import Source, Unreadable
from vbd_scan.errors import VbdError

PACKINGS = {
    "folder": lambda content: content,
    "zip": lambda content: {"set.zip": zipped(content)},
    "tgz": lambda content: {"set.tgz": tarred(content, "gz")},
}


def trained(layout):
    return sorted((number_of(source), source.label) for source in layout.sources)


def scanned(path):
    entries = list(labelled([path], CLASSES))
    assert [entry for entry in entries if isinstance(entry, Unreadable)] == []
    return {number_of(e): (e.label, *e.also) for e in entries if isinstance(e, Source)}


@pytest.mark.parametrize("packing", PACKINGS)
@pytest.mark.parametrize("name", exports.LABELLED)
def test_training_and_scanning_find_each_images_label(tmp_path, name, packing):
    layout = recognise(write(tmp_path, PACKINGS[packing](exports.LABELLED[name])))
    assert (trained(layout), layout.classes) == (list(LABELS.items()), CLASSES)
    assert layout.labels != "none" and not layout.unreadable
    assert scanned(tmp_path).items() >= {n: (label,) for n, label in LABELS.items()}.items()


@pytest.mark.parametrize("packing", ["folder", "zip"])
@pytest.mark.parametrize("name", exports.UNLABELLED)
def test_a_set_with_no_single_labels_gets_no_classes(tmp_path, name, packing):
    layout = recognise(write(tmp_path, PACKINGS[packing](exports.UNLABELLED[name])))
    assert trained(layout) == [(n, None) for n in LABELS]
    assert (layout.classes, layout.labels) == ((), "none")
    assert scanned(tmp_path).keys() >= LABELS.keys()
    with pytest.raises(VbdError, match="needs a class for each image"):
        layout.with_labels_only()


@pytest.mark.parametrize(
    ("name", "said"),
    [("id-breed", "column 'breed' of"), ("coco", "COCO annotations of"), ("yolo", "YOLO")],
)
def test_the_layout_says_which_labels_were_used(tmp_path, name, said):
    assert said in recognise(write(tmp_path, exports.LABELLED[name])).labels


@pytest.mark.parametrize(
    "names",
    [
        ("00000", "00001"),
        ("c0", "c1"),
        ("class_1", "class_2"),
        ("mask", "no_mask"),
        ("photos", "screenshots"),
        ("steam_train", "toy_train"),
    ],
)
def test_classes_with_odd_names_stay_classes(tmp_path, names):
    write(tmp_path, files("{label}/{label}_{n}.png", dict(enumerate(names * 4))))
    assert recognise(tmp_path).classes == names


@pytest.mark.parametrize(
    "names", [("masks", "no_masks"), ("face", "mask"), ("a", "label", "train")]
)
def test_classes_whose_files_are_numbered_alike_are_not_each_others_masks(tmp_path, names):
    write(tmp_path, {f"{name}/{n}.png": png(n) for name in names for n in range(3)})
    assert recognise(tmp_path).classes == names


def test_the_label_column_may_be_a_key_of_each_samples_json(tmp_path):
    write(tmp_path, exports.shards(lambda n: json.dumps({"animal": LABELS[n]}), ".json"))
    options = LayoutOptions(label_column="animal")
    assert trained(recognise(tmp_path, options)) == list(LABELS.items())
    entries = labelled([tmp_path], CLASSES, options=options)
    assert [e.label for e in entries if isinstance(e, Source)] == list(LABELS.values())


def test_the_layout_flag_settles_what_folders_are(tmp_path):
    write(tmp_path, exports.PARTS)
    assert "--layout folders" in recognise(tmp_path).notes[0]
    assert len(recognise(tmp_path, LayoutOptions("folders")).classes) == 2
    write(tmp_path, FOLDERS)
    layout = recognise(tmp_path, LayoutOptions("unlabelled"))
    assert (len(layout.sources), layout.classes) == (48, ())


@pytest.mark.parametrize(
    "rows",
    [
        "path,labels\n0.png,dog|eel\n1.png,\n2.png,dog\n3.png,eel\n",
        "path,labels\n0.png,dog eel\n1.png,\n2.png,dog\n3.png,eel\n",
        "path,label\n0.png,\"['dog', 'eel']\"\n1.png,[]\n2.png,['dog']\n3.png,['eel']\n",
        "path,label\n0.png,dog\n0.png,eel\n1.png,\n2.png,dog\n3.png,eel\n",
        "path,cat,dog,eel\n0.png,0,1,1\n1.png,0,0,0\n2.png,0,1,0\n3.png,0,0,1\n",
    ],
    ids=["bars", "spaces", "lists", "rows", "one-hot"],
)
def test_a_row_with_several_labels_or_none_has_no_class(tmp_path, rows):
    write(tmp_path, {f"{n}.png": png(n) for n in range(4)} | {"labels.csv": rows.encode()})
    assert trained(recognise(tmp_path)) == [(0, None), (1, None), (2, "dog"), (3, "eel")]
    assert scanned(tmp_path) == {0: (None, "dog", "eel"), 1: (None,), 2: ("dog",), 3: ("eel",)}


def test_a_list_of_numbers_takes_the_names_of_its_folders(tmp_path):
    rows = exports.lines("", lambda n, label: f"{label}/{n}.png {exports.NUMBER[n]}")
    path = write(tmp_path, FOLDERS | {"train.txt": rows}) / "train.txt"
    assert trained(recognise(path)) == list(LABELS.items())
    assert scanned(path) == {n: (label,) for n, label in LABELS.items()}


@pytest.mark.parametrize("name", ["a.csv", "a.txt"])
def test_a_table_of_paths_with_no_labels_is_scanned(tmp_path, name):
    write(tmp_path, FLAT | {name: table("path" * (name == "a.csv"), "images/{n}.png")})
    assert scanned(tmp_path / name) == dict.fromkeys(LABELS, (None,))


def test_folders_outrank_a_column_that_was_only_guessed_and_say_so(tmp_path):
    rows = exports.lines("file,camera", lambda n, label: f"{label}/{n}.png,{'ab'[n % 2]}")
    layout = recognise(write(tmp_path, FOLDERS | {"labels.csv": rows}))
    assert trained(layout) == list(LABELS.items()) and "column 'camera'" in layout.notes[0]


def test_a_name_that_two_files_share_is_never_guessed(tmp_path):
    rows = b"path,label\n/srv/0.png,cat\n/srv/b/1.png,dog\n"
    write(tmp_path, {f"{f}/{n}.png": png(n) for f in "ab" for n in (0, 1)} | {"x.csv": rows})
    lost, found = labelled([tmp_path / "x.csv"])
    assert "no such file (line 2" in lost.reason and found.relative == "b/1.png"


@pytest.mark.parametrize(
    "name", ["one-hot", "label-studio-json", "fiftyone", "json-pairs", "coco", "list-with-spaces"]
)
def test_any_form_of_table_can_lose_a_row(name):
    file, data = next(item for item in exports.LABELLED[name].items() if "png" not in item[0])
    before = read_table(Source(file, file, data), LayoutOptions())
    first, *rest = before.rows()
    edited = before.edited({first.lines: None})
    after = read_table(Source(file, file, edited), LayoutOptions())
    assert [row[1:3] for row in after.rows()] == [row[1:3] for row in rest]
    if name == "coco":
        assert {note["image_id"] for note in json.loads(edited)["annotations"]} == {*range(1, 24)}


def test_a_readme_is_not_taken_for_a_list_of_images():
    assert named_like_listing("dataset.txt") and not named_like_listing("README.dataset.txt")
