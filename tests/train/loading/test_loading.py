"""From files to the `Dataset` that detection reads."""

import shutil
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from tests.scan.datasets.layouts import forms
from tests.scan.datasets.layouts.forms import FOLDERS
from tests.scan.toy import CLASSES, encoded, write
from tests.train.loading.dying import row_unless_two
from vbd_scan.datasets.sources import Source, Unreadable
from vbd_scan.errors import VbdError
from vbd_scan.imaging.views import CORNERS, View
from vbd_train.loading import from_arrays, load, store
from vbd_train.loading.reading import read_all
from vbd_train.loading.sizes import choose_views


def noise(*shape, seed=0):
    return np.random.default_rng(seed).integers(0, 256, shape, np.uint8)


def assert_is_the_set(dataset):
    order = np.argsort(dataset.images[:, 0, 0, 0])
    np.testing.assert_array_equal(dataset.images[order], forms.STACK)
    np.testing.assert_array_equal(dataset.labels[order], forms.NUMBERS)


@pytest.mark.parametrize("form", ["txz-of-hugging-face", "npz-splits"])
def test_pixels_and_labels_arrive_together(tmp_path, form):
    loaded = load(forms.written(tmp_path, form), workers=1)
    assert loaded.dataset.classes == CLASSES
    assert_is_the_set(loaded.dataset)
    assert [forms.number_of(s) for s in loaded.sources] == loaded.dataset.images[
        :, 0, 0, 0
    ].tolist()


def test_unreadable_images_are_listed_and_leave_no_trace(tmp_path):
    clean = load(write(tmp_path, FOLDERS), workers=1).dataset
    loaded = load(write(tmp_path, {"cat/10.png": b"", "dog/0.png": forms.png(0)[:50]}), workers=2)
    assert [entry.reason for entry in loaded.skipped] == ["empty file", "truncated PNG"]
    assert_is_the_set(loaded.dataset)
    assert loaded.dataset.fingerprint == clean.fingerprint


def test_grey_duplicate_uneven_tiny_and_empty_classes_all_load(tmp_path):
    grey = noise(12, 20)
    write(tmp_path, {f"many/{n}.png": encoded(grey) for n in range(30)})
    for name in ("none", "one"):
        (tmp_path / name).mkdir()
    Image.fromarray(grey).save(tmp_path / "one/a.jpg", quality=85)
    dataset = load(tmp_path, workers=1).dataset
    assert dataset.classes == ("many", "none", "one")
    assert dataset.labels.tolist() == [0] * 30 + [2]
    assert dataset.jpeg_quality.tolist() == [0] * 30 + [85]
    assert list(dataset.views) == [View(12, 20)]
    assert (dataset.images[:30] == grey[..., None]).all()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (forms.files("cat/{n}.png"), "only one class, 'cat'"),
        (dict(list(FOLDERS.items())[:6]), "too few images: 6"),
        (dict.fromkeys(FOLDERS, b"junk"), "no image that can be read"),
        (forms.files("cat/{n}.png") | {"dog/1.png": b""}, "only one class.*dog/1.png: empty"),
        (dict.fromkeys(FOLDERS, encoded(noise(4, 4))), "4×4 pixels, which is too small"),
    ],
    ids=["one-class", "few", "junk", "one-readable-class", "small"],
)
def test_a_set_that_cannot_be_searched_is_refused_with_the_cause(tmp_path, content, message):
    with pytest.raises(VbdError, match=message):
        load(write(tmp_path, content), workers=1)


def test_an_image_with_no_single_label_has_minus_one_and_never_the_first_class(tmp_path):
    rows = forms.CSV["labels.csv"].replace(b"/1.png,dog", b"/1.png,") + b"images/2.png,dog\n"
    loaded = load(write(tmp_path, forms.FLAT | {"labels.csv": rows}), workers=1)
    labels = loaded.dataset.labels[np.argsort(loaded.dataset.images[:, 0, 0, 0])]
    assert labels.tolist() == [0, -1, -1, *forms.NUMBERS[3:]]
    assert loaded.labels.startswith("column 'label' of")
    bare = from_arrays(forms.STACK, None, ())
    assert (bare.classes, set(bare.labels)) == ((), {-1})


def test_mixed_sizes_keep_each_corner_pixel_for_pixel():
    images = [noise(20 + n, 60 - n, 3, seed=n) for n in range(24)]
    dataset = from_arrays(images, forms.NUMBERS, CLASSES)
    assert [view.anchor for view in dataset.views] == ["scaled", *CORNERS]
    _, top_left, _, _, bottom_right = dataset.views.values()
    for row, image in enumerate(images):
        np.testing.assert_array_equal(top_left[row, :8, :8], image[:8, :8])
        np.testing.assert_array_equal(bottom_right[row, -8:, -8:], image[-8:, -8:])


@pytest.mark.parametrize("size", [(32, 32), (224, 224), (480, 640)])
def test_images_of_one_size_are_not_shrunk(size):
    assert choose_views([size] * 500 + [(17, 90)] * 3) == (View(*size),)


def test_very_large_images_keep_their_corners_unscaled_and_their_shape():
    whole, *corners = choose_views([(3000, 4000)] * 50)
    assert whole.width / whole.height == pytest.approx(4 / 3, abs=0.01) and whole.width < 4000
    assert [view.anchor for view in corners] == list(CORNERS)


@given(st.lists(st.tuples(st.integers(1, 8000), st.integers(1, 8000)), min_size=1))
def test_the_first_view_is_the_whole_image_and_never_enlarges_all(sizes):
    whole = choose_views(sizes)[0]
    assert whole.anchor == "scaled"
    assert 0 < whole.height <= max(h for h, _ in sizes) and 0 < whole.width <= max(
        w for _, w in sizes
    )


def test_a_set_past_the_memory_limit_is_the_same_from_its_disk_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "IN_MEMORY_BYTES", 1000)
    dataset = load(write(tmp_path, FOLDERS | {"dog/bad.png": b""}), workers=1).dataset
    assert not dataset.images.flags.owndata and not dataset.images.flags.writeable
    assert_is_the_set(dataset)


def test_a_cache_with_no_room_is_refused_before_any_is_written(monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda folder: SimpleNamespace(free=10**9))
    with pytest.raises(VbdError, match=r"needs 3.1 GB.*1.0 GB.*TMPDIR"):
        store.stores([View(32, 32)], 1_000_000)


def test_the_fingerprint_follows_pixels_and_labels():
    def fingerprint(images=forms.STACK, labels=forms.NUMBERS):
        return from_arrays(images, labels, CLASSES).fingerprint

    assert fingerprint() == fingerprint(list(forms.STACK))
    assert (
        len({fingerprint(), fingerprint(forms.STACK ^ 1), fingerprint(labels=2 - forms.NUMBERS)})
        == 3
    )


@pytest.mark.parametrize(
    ("images", "labels", "message"),
    [
        (forms.STACK, forms.NUMBERS[1:], "24 images and 23 labels"),
        (forms.STACK, forms.NUMBERS + 1, "from 0 to 2"),
        (forms.STACK / 255, forms.NUMBERS, "uint8"),
    ],
)
def test_arrays_that_do_not_fit_are_refused(images, labels, message):
    with pytest.raises(VbdError, match=message):
        from_arrays(images, labels, CLASSES)


def test_a_worker_that_dies_costs_one_file():
    sources = [Source(f"{n}.png", f"{n}.png", forms.png(n)) for n in range(4)]
    lost = Unreadable("2.png", "the decoder crashed (exit code 3)")
    assert list(read_all(sources, row_unless_two, workers=1)) == [0, 1, lost, 3]
