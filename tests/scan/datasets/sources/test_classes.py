"""The class that a path gives."""

import pytest

from tests.scan import toy
from tests.scan.datasets.sources.packing import zipped
from vbd_scan import Scanner
from vbd_scan.datasets.layouts import labelled, recognise
from vbd_scan.datasets.sources.classes import classes_along


@pytest.mark.parametrize(
    ("folders", "top", "names"),
    [
        ("cat/dog", "set", ("cat", "dog")),
        ("cat/images/cat", "set", ("cat",)),
        ("cat.tar.gz!/dog", "set", ("cat", "dog")),
        ("train/dog", "set", ("dog", "train")),
        ("dog", "cat", ("dog", "cat")),
        ("images", "set", ()),
    ],
)
def test_the_outermost_class_folder_comes_first(folders, top, names):
    assert classes_along(folders, {"cat", "dog", "train"}, top) == names


def test_training_and_scanning_agree_on_a_class_folder_inside_another(tmp_path):
    toy.write(tmp_path, {"cat/dog/1.png": toy.CLEAN, "dog/2.png": toy.CLEAN})
    assert [source.label for source in recognise(tmp_path).sources] == ["cat", "dog"]
    assert [source.label for source in labelled([tmp_path], toy.CLASSES)] == ["cat", "dog"]


def test_a_scan_tries_each_class_on_the_way_and_keeps_the_worse_verdict(tmp_path):
    faint = dict.fromkeys(["cat/dog/1.png", "dog/cat/2.png", "dog/eel/3.png"], toy.FAINT)
    toy.write(tmp_path, faint | {"dog/cat/4.png": b"", "z.zip": zipped(faint)})
    with Scanner(toy.bundle(), device="cpu", workers=1) as scanner:
        found = [(verdict.path[-5], verdict.verdict) for verdict in scanner.scan(tmp_path)]
    expected = [("1", "poisoned"), ("2", "poisoned"), ("3", "clean")]
    assert found == [*expected[:2], ("4", "error"), expected[2], *expected]
