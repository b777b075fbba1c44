"""`vbd_train.audit`, with the toy bundle in place of a search."""

import html
import subprocess
import sys

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import vbd_train
from tests.scan import toy
from vbd_scan import Scanner, VbdError
from vbd_train.auditing.given_labels import label_of, named

LABELS = np.arange(24) % 2
IMAGES = np.stack([toy.image(t0={5: 255, 8: 160, 9: 160}.get(row, row)) for row in range(24)])
FLOATS = torch.from_numpy(IMAGES).permute(0, 3, 1, 2) / 255
POISONED = [5, 8]  # 8 and 9 are faint, which counts only in the first class


def audit(*data, **options):
    return vbd_train.audit(*data, workers=1, device="cpu", **options)


class Rows(torch.utils.data.Dataset):
    classes = list(toy.CLASSES)  # noqa: RUF012

    def __init__(self, row):
        self.row = row

    def __len__(self):
        return len(IMAGES)

    def __getitem__(self, at):
        return self.row(at)


@pytest.mark.parametrize(
    "data",
    [
        (IMAGES, LABELS),
        (IMAGES.astype(np.uint16) * 257, np.eye(2)[LABELS]),
        (FLOATS, torch.from_numpy(LABELS)),
        (map(Image.fromarray, IMAGES), [toy.CLASSES[label] for label in LABELS]),
        (torch.utils.data.TensorDataset(FLOATS, torch.from_numpy(LABELS)),),
        (Rows(lambda at: {"image": Image.fromarray(IMAGES[at]), "label": LABELS[at]}),),
    ],
)
def test_every_form_of_a_set_gives_the_same_pixels_and_verdicts(search, data):
    result = audit(*data)
    assert (search.datasets[0].images == IMAGES).all()
    assert (search.datasets[0].labels == LABELS).all()
    assert result.poisoned.dtype == bool and np.flatnonzero(result.poisoned).tolist() == POISONED
    assert ((result.scores >= 0.5) == result.poisoned).all() and not result.clean


def test_a_result_shows_itself_and_saves_a_bundle_that_scans_alike(search, tmp_path):
    result = audit(Rows(lambda at: (IMAGES[at], LABELS[at])))
    assert [trigger.target_class for trigger in result.triggers] == ["cat"]
    assert repr(result).startswith("Poison found in 2 of 24 images.")
    assert "<h1>Poison found in 2 of 24 images</h1>" in html.unescape(result._repr_html_())
    assert "<style" not in result._repr_html_()
    result.save(tmp_path / "b.zip")
    with Scanner(tmp_path / "b.zip", device="cpu") as scanner:
        assert [v.score for v in scanner.scan_arrays(IMAGES, LABELS)] == result.scores.tolist()


def test_a_folders_order_is_by_name_however_it_is_walked(search, tmp_path, monkeypatch):
    monkeypatch.setattr("vbd_scan.datasets.sources.readers.folders._SORTED_RUN", 2)
    names = [f"{toy.CLASSES[label]}/{row:02}.png" for row, label in enumerate(LABELS)]
    toy.write(tmp_path, dict(zip(names, map(toy.encoded, IMAGES), strict=True)))
    result = audit(tmp_path)
    assert np.array(sorted(names))[result.poisoned].tolist() == ["cat/08.png", "dog/05.png"]


def test_a_row_that_is_no_image_keeps_its_place_and_is_never_clean(search):
    result = audit([None, *[toy.image()] * 24], [0, *LABELS])
    assert np.isnan(result.scores).tolist() == [True] + [False] * 24
    assert not result.poisoned.any() and not result.clean
    assert "0: the row has no image" in repr(result)
    assert audit([toy.image()] * 24, LABELS).clean


def test_an_images_exif_rotation_is_tried_too(search):
    turned = Image.fromarray(toy.image(t0=255)[::-1, ::-1])
    turned.getexif()[0x0112] = 3
    assert audit([turned, *IMAGES[1:]], LABELS).poisoned[0]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ((IMAGES, LABELS[1:]), "24 images and 23 labels"),
        ((IMAGES[0],), "not that of many images"),
        ((FLOATS * 2 - 1, LABELS), "Normalize"),
        ((IMAGES[:6], LABELS[:6]), "too few images"),
        ((Rows(lambda at: (FLOATS[at] * torch.rand(1), 0)),), "random transforms"),
        ((torch.utils.data.DataLoader(FLOATS),), r"\.dataset"),
        (({"train": IMAGES},), "one set"),
        ((7,), "no dataset"),
        (("data", LABELS), "its own labels"),
    ],
)
def test_bad_input_names_its_cause_before_any_search(search, data, cause):
    with pytest.raises(VbdError, match=cause):
        audit(*data)
    assert not search.datasets


@given(st.lists(st.sets(st.integers(0, 3), min_size=1, max_size=2), min_size=8), st.booleans())
def test_rows_with_several_classes_are_never_given_one(rows, as_vectors):
    values = [[int(c in row) for c in range(4)] if as_vectors else sorted(row) for row in rows]
    classes, notes = named(list(map(label_of, values)), ())
    if max(map(len, rows)) > 1 or len(set(map(min, rows))) == 1:
        assert set(classes) == {None} and notes
    else:
        assert classes == [str(min(row)) for row in rows]


def test_keep_leaves_out_what_was_flagged_or_not_examined(search):
    images = [toy.image()] * 24 + [toy.image(t0=255), None]
    result = vbd_train.audit(images, ["cat", "dog"] * 13, workers=1, device="cpu")
    assert result.keep == list(range(24))
    counts = [result.summary[key] for key in ("exit_code", "images", "poisoned", "errors")]
    assert counts == [1, 26, 1, 1]


def test_without_the_extra_the_error_says_what_to_install():
    program = "import sys; sys.modules.update(torch=None, scipy=None); "
    program += "import vbd_train; vbd_train.audit"
    ran = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    last = ran.stderr.splitlines()[-1]
    assert "VbdError: An audit needs " in last and "pip install 'vbd[train]'" in last
