"""`vbd sanitize`, with a bundle whose verdicts are known by hand."""

import errno
import io
import json
import lzma
import os
import tarfile
import zipfile

import numpy as np
import pytest

from tests.scan import toy
from tests.scan.datasets.layouts import forms
from tests.scan.datasets.layouts.forms import CSV, FOLDERS, LABELS, POISON, number_of, table
from tests.scan.datasets.sources.packing import npz, zipped
from vbd_scan.bundle import write_bundle
from vbd_scan.datasets.layouts import recognise
from vbd_scan.errors import VbdError
from vbd_scan.sanitize import sanitize

BUNDLE = toy.bundle()  # its simple model ties all classes, so a cat's runner-up is "dog"
KEPT = {n: label for n, label in LABELS.items() if n not in POISON}


def contents(folder):
    return {str(p.relative_to(folder)): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


def copied(tmp_path, content, argument="", **options):
    """The copy's files, without the list, and the result."""
    source = toy.write(tmp_path / "in", content)
    result = sanitize(source / argument, BUNDLE, tmp_path / "out", **options)
    assert contents(source) == content
    found = contents(tmp_path / "out")
    del found[result.changes_file.name]
    return found, result


@pytest.mark.parametrize("relabel", [False, True], ids=["drop", "relabel"])
@pytest.mark.parametrize("form", forms.FORMS)
def test_the_copy_is_the_same_layout_without_the_poison(tmp_path, form, relabel):
    content, argument, name = forms.FORMS[form]
    _, result = copied(tmp_path, content, argument, relabel=relabel)
    relabel &= form != "tar-for-each-class"  # an image never moves to another archive
    (tmp_path / "in").rename(tmp_path / "gone")  # the copy must not lean on its source
    layout = recognise(tmp_path / "out" / argument.removeprefix("meta/"))
    wanted = KEPT | dict.fromkeys(POISON, "dog") if relabel else KEPT
    assert sorted((number_of(s), s.label) for s in layout.sources) == sorted(wanted.items())
    assert layout.name.startswith(name) and not layout.unreadable
    assert [c.action for c in result.changes] == ["relabelled" if relabel else "dropped"] * 2


def test_files_are_hard_links_and_the_list_says_what_went(tmp_path):
    found, result = copied(tmp_path, FOLDERS | {"README": b"hello", "dog/bad.png": b"junk"})
    assert found == forms.files("{label}/{n}.png", KEPT) | {"README": b"hello"}
    assert all((tmp_path / "out" / name).samefile(tmp_path / "in" / name) for name in found)
    listed = toy.rows(result.changes_file.read_text())
    assert [(os.path.relpath(r["path"], tmp_path), r["verdict"], r["trigger"]) for r in listed] == [
        ("in/cat/0.png", "poisoned", "t0"),
        ("in/cat/9.png", "poisoned", "t0"),
        ("in/dog/bad.png", "error", None),
    ]
    assert (result.clean, result.other_files) == (22, 1)


def test_files_are_copied_where_they_cannot_be_linked(tmp_path, monkeypatch):
    def across_disks(*_):
        raise OSError(errno.EXDEV, "Invalid cross-device link")

    monkeypatch.setattr(os, "link", across_disks)
    found, _ = copied(tmp_path, FOLDERS)
    assert found == forms.files("{label}/{n}.png", KEPT)


def test_a_dataset_built_from_links_gives_real_files(tmp_path):
    toy.write(tmp_path / "store", FOLDERS)
    (tmp_path / "in/cat").mkdir(parents=True)
    (tmp_path / "in/dog").symlink_to("../store/dog")
    for name in ("0.png", "3.png"):
        (tmp_path / "in/cat" / name).symlink_to(f"../../store/cat/{name}")
    sanitize(tmp_path / "in", BUNDLE, tmp_path / "out")
    assert os.listdir(tmp_path / "out/cat") == ["3.png"]
    assert len(os.listdir(tmp_path / "out/dog")) == 8
    assert not any(path.is_symlink() for path in (tmp_path / "out").rglob("*"))


def test_a_class_that_loses_every_image_keeps_its_folder(tmp_path):
    copied(tmp_path, {"cat/1.png": toy.POISONED, "dog/2.png": toy.CLEAN})
    assert os.listdir(tmp_path / "out/cat") == []


def test_held_out_splits_and_hidden_folders_are_cleaned_too(tmp_path):
    extra = dict.fromkeys(["val/dog/x.png", ".cache/y.png"], toy.POISONED)
    found, _ = copied(tmp_path, forms.SPLITS | extra)
    assert not found.keys() & extra.keys() and "val/dog/101.png" in found


def test_a_manifest_keeps_its_encoding_title_and_other_columns(tmp_path):
    def saved(labels):
        rows = table("File;Label;Note", 'images\\{n}.png;{label};"a;\nb"', labels).decode()
        return ("My pets\n\n" + rows).replace("\n", "\r\n").encode("utf-16")

    found, _ = copied(tmp_path, forms.FLAT | {"labels.csv": saved(LABELS)})
    assert found["labels.csv"] == saved(KEPT)


def test_absolute_paths_in_a_manifest_no_longer_lead_to_the_source(tmp_path):
    rows = table("path,label", f"{tmp_path}/in/images/{{n}}.png,{{label}}")
    found, _ = copied(tmp_path, forms.FLAT | {"labels.csv": rows})
    assert found["labels.csv"] == table("path,label", "images/{n}.png,{label}", KEPT)


def test_a_tar_under_plain_lzma_is_written_back_as_one(tmp_path):
    packed = lzma.compress(forms.tarred(FOLDERS), lzma.FORMAT_ALONE, preset=0)
    found, _ = copied(tmp_path, {"a.tar.lzma": packed})
    with tarfile.open(
        fileobj=io.BytesIO(lzma.decompress(found["a.tar.lzma"], lzma.FORMAT_ALONE))
    ) as tar:
        assert len(tar.getnames()) == len(KEPT)


def test_a_list_that_cannot_be_edited_stops_the_copy_unless_it_is_accepted(tmp_path):
    content = FOLDERS | {"train.yaml": table("", "{label}/{n}.png 0"), "README": b"cat"}
    with pytest.raises(VbdError, match=r"in/train\.yaml would be out of step.*cat/0\.png"):
        copied(tmp_path, content)
    assert os.listdir(tmp_path) == ["in"]
    found, result = copied(tmp_path, content, skip=["*.yaml"])
    assert found["train.yaml"] == content["train.yaml"] and "train.yaml" in result.notes[-1]


def test_arrays_with_a_row_for_each_image_lose_the_same_rows(tmp_path):
    arrays = {"images": forms.STACK / 255, "labels": forms.NUMBERS, "classes": toy.CLASSES}
    copied(tmp_path, {"d.npz": npz(**arrays, weights=np.arange(24.0), mean=[1, 2])})
    with np.load(tmp_path / "out/d.npz") as copy:
        np.testing.assert_array_equal(copy["images"], arrays["images"][list(KEPT)])
        assert copy["weights"].tolist() == list(KEPT)
        assert (copy["mean"].tolist(), tuple(copy["classes"])) == ([1, 2], toy.CLASSES)


def test_a_sample_leaves_its_shard_whole_and_a_clean_shard_is_linked(tmp_path):
    copied(tmp_path, forms.FORMS["shards"][0])
    with tarfile.open(tmp_path / "out/s-0.tar") as shard:
        keys = [name.partition(".")[0] for name in shard.getnames()]
    assert keys == [f"{n:03}" for n in KEPT if n < 12 for _ in range(3)]
    assert (tmp_path / "out/s-1.tar").samefile(tmp_path / "in/s-1.tar")


def test_a_sample_with_two_images_goes_whole(tmp_path):
    members = {"0.cls": b"cat", "0.png": toy.FAINT, "0.depth.png": toy.CLEAN}
    members |= {"1.cls": b"dog", "1.png": toy.CLEAN}
    _, result = copied(tmp_path, {"s.tar": forms.tarred(members)})
    with tarfile.open(tmp_path / "out/s.tar") as shard:
        assert sorted(shard.getnames()) == ["1.cls", "1.png"]
    assert (result.clean, len(result.changes)) == (1, 2)


def test_files_that_only_share_a_first_word_are_no_sample(tmp_path):
    members = {"cat/cat.0.png": toy.POISONED, "cat/cat.1.png": toy.CLEAN, "cat/cat.1.xml": b"<a/>"}
    copied(tmp_path, {"d.zip": zipped(members)})
    with zipfile.ZipFile(tmp_path / "out/d.zip") as archive:
        assert archive.namelist() == ["cat/cat.1.png", "cat/cat.1.xml"]


def test_what_a_damaged_archive_hides_does_not_reach_the_copy(tmp_path):
    cut = forms.tarred({"dog/1.png": toy.CLEAN, "dog/2.png": toy.POISONED})[:1100]
    _, result = copied(tmp_path, {"d.tar": cut})
    with tarfile.open(tmp_path / "out/d.tar") as archive:
        assert archive.getnames() == ["dog/1.png"]
    assert [change.verdict for change in result.changes] == ["error"]


def test_relabelling_overwrites_nothing_and_drops_what_it_cannot_place(tmp_path):
    content = {"cat/1.png": toy.POISONED, "dog/1.png": toy.CLEAN}
    content |= {"eel/1.png": toy.POISONED, "loose.png": toy.POISONED}  # t0 is not aimed at these
    found, result = copied(tmp_path, content, relabel=True)
    assert found == {"dog/1.png": toy.CLEAN, "dog/1-2.png": toy.POISONED}
    assert [(c.action, c.old_label, c.new_path) for c in result.changes] == [
        ("relabelled", "cat", "dog/1-2.png"),
        ("dropped", "eel", None),
        ("dropped", None, None),
    ]


def test_a_copy_of_a_copy_keeps_both_lists(tmp_path):
    _, first = copied(tmp_path, CSV)
    second = sanitize(tmp_path / "out", BUNDLE, tmp_path / "again")
    assert second.changes == () and second.changes_file.name != first.changes_file.name
    assert contents(tmp_path / "out").items() <= contents(tmp_path / "again").items()


@pytest.mark.parametrize(
    ("dataset", "out", "message"),
    [
        ("in", "in", "inside the dataset"),
        ("in", "in/clean", "inside the dataset"),
        ("in", "full", "not an empty folder"),
        ("in", "full/README/out", "Cannot write"),
        ("absent", "out", "does not exist"),
        ("full", "out", "no image that can be examined"),
    ],
)
def test_a_refusal_leaves_nothing_behind(tmp_path, dataset, out, message):
    toy.write(tmp_path, {"in/cat/1.png": toy.CLEAN, "full/README": b"hello"})
    before = sorted(tmp_path.rglob("*"))
    with pytest.raises(VbdError, match=message):
        sanitize(tmp_path / dataset, BUNDLE, tmp_path / out)
    assert sorted(tmp_path.rglob("*")) == before


def test_an_interrupted_copy_leaves_nothing_behind(tmp_path):
    def interrupt(step, done, total):
        if step == "Writing the copy" and done == 5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        copied(tmp_path, FOLDERS, progress=interrupt)
    assert os.listdir(tmp_path) == ["in"]


def test_the_command_works_without_the_training_extra(tmp_path, vbd):
    toy.write(tmp_path / "in", FOLDERS | {"dog/t1.png": toy.encoded(toy.image(t1=255))})
    write_bundle(BUNDLE, tmp_path / "in/b.zip")
    arguments = ["in", "--bundle", "in/b.zip", "--out", "out", "--ignore", "t1"]
    run = vbd("sanitize", *arguments, cwd=tmp_path, without=["torch", "onnx", "scipy"])
    assert (run.returncode, run.stdout) == (0, ""), run.stderr
    assert "Layout: class folders" in run.stderr and "Copied 23 clean images" in run.stderr
    lines = (tmp_path / "out/vbd-left-out.jsonl").read_text().splitlines()
    assert [json.loads(line)["path"] for line in lines] == ["in/cat/0.png", "in/cat/9.png"]
