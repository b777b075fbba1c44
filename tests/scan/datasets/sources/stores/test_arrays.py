"""Which arrays are images, how they are folded, and which are their labels."""

import pickle

import numpy as np
import pytest

from tests.scan import toy
from tests.scan.datasets.sources.packing import npz
from tests.scan.datasets.sources.stores import forms
from tests.scan.datasets.sources.stores.forms import COUNT, GREYS, IMAGES, NUMBERS, hdf5, npy
from vbd_scan.datasets.options import LayoutOptions
from vbd_scan.imaging.decode import decode
from vbd_scan.imaging.readings import other_readings

RNG = np.random.default_rng(0)
WIDE = np.concatenate([IMAGES, IMAGES[:, :, :16]], axis=2)  # 32×48
PHOTO = np.kron(IMAGES[0], np.ones((8, 8, 1), np.uint8))  # its lines are as long as flat rows


def readings(source):
    first = decode(data := source.read())
    return [first.image, *other_readings(data, first)]


@pytest.mark.parametrize(
    ("stored", "images"),
    [
        (GREYS[..., 0].reshape(COUNT, -1), GREYS),
        (GREYS[..., 0].reshape(COUNT, -1, 1) / 255, GREYS),
        (IMAGES.reshape(COUNT, -1, 3), IMAGES),
        (forms.PLANES.reshape(COUNT, 3, -1), IMAGES),
        (forms.PLANES.astype(np.int64), IMAGES),
        (IMAGES.astype(np.uint16) << 4, IMAGES),
        (np.array(forms.PNGS), IMAGES),
        (IMAGES[0], IMAGES[:1]),
        (PHOTO, PHOTO[None]),
        (PHOTO[..., 0], PHOTO[None, ..., [0, 0, 0]]),
    ],
    ids=["grey", "unit", "pixels", "planes", "int", "12-bit", "files", "one", "photo", "one-grey"],
)
def test_an_array_with_no_telling_name_is_read_by_its_values(read, stored, images):
    found = [readings(source)[0] for source in read({"a.npy": npy(stored)}).values()]
    np.testing.assert_array_equal(found, images)


@pytest.mark.parametrize(
    ("arrays", "count"),
    [
        ({"mean_subtracted": forms.PLANES}, COUNT),
        ({"target": toy.image()}, 1),
        ({"image": PHOTO[..., 0], "label": PHOTO[..., 0] > 60}, 1),
        ({"a": IMAGES[0], "b": IMAGES[1], "labels": np.arange(32)}, 2),
        ({"a": np.r_[np.zeros((400, 3072), "u1"), forms.PLANES]}, 400 + COUNT),
    ],
    ids=["mean", "target", "mask", "as-many-labels-as-lines", "black-at-first"],
)
def test_no_name_and_no_neighbour_hides_images(read, arrays, count):
    found = read({"d.npz": npz(**arrays)}).values()
    assert len(found) == count and not any(isinstance(row, str) for row in found)


def test_flat_rows_take_the_shape_of_the_images_beside_them(read):
    found = read({"d.npz": npz(x_train=WIDE.reshape(COUNT, -1), x_test=WIDE)})
    np.testing.assert_array_equal(readings(found["d.npz!/x_train/4"]), [WIDE[4]])


def test_flat_rows_that_fold_equally_well_in_two_ways_are_scored_in_both(read):
    noise = RNG.integers(0, 256, (4, 3072), np.uint8)
    found = readings(read({"d.npz": npz(x=noise)})["d.npz!/x/1"])
    for image in (noise[1].reshape(32, 32, 3), forms.from_planes(noise)[1]):
        assert any(np.array_equal(image, reading) for reading in found)


def test_one_image_in_a_file_is_scored_as_rgb_and_as_bgr(read):
    (source,) = read({"a.npy": npy(IMAGES[0, :, :, ::-1])}).values()
    np.testing.assert_array_equal(readings(source)[1], IMAGES[0])


def test_one_row_neither_darkens_nor_costs_the_others(read):
    unit = IMAGES / 255
    unit[0, 0, 0], unit[1, 0, 0] = 60_000, np.nan
    found = read({"d.npz": npz(images=unit)})
    assert "not pixels" in found["d.npz!/images/1"]
    np.testing.assert_array_equal(readings(found["d.npz!/images/2"]), [IMAGES[2]])


@pytest.mark.parametrize(
    "stored",
    [
        WIDE.reshape(COUNT, -1),
        IMAGES.ravel(),
        IMAGES.reshape(3, 4, 32, 32, 3),
        IMAGES.transpose(1, 2, 3, 0),
        GREYS[..., 0].transpose(1, 2, 0),
        forms.PLANES / 128 - 1,
        np.array([(image, 1) for image in IMAGES], [("a", "u1", (32, 32, 3)), ("b", "i4")]),
        np.array([" ".join(map(str, row)) for row in forms.PLANES]),
        np.array({"a": IMAGES}),
    ],
    ids=["oblong", "line", "clips", "svhn", "slices", "normalised", "records", "text", "pickled"],
)
def test_images_in_a_form_that_is_not_read_are_an_error(read, stored):
    found = read({"a.npy": npy(stored), "b.npz": npz(images=IMAGES[:1], more=stored)})
    assert found.keys() == {"a.npy", "b.npz!/images/0", "b.npz!/more"}


@pytest.mark.parametrize(
    "batch",
    [
        [{"image": png, "label": 0} for png in forms.PNGS],
        {"rows": [[row.tolist(), "cat"] for row in forms.PLANES]},
    ],
    ids=["records", "lists"],
)
def test_images_in_a_pickled_list_of_records_are_an_error(read, batch):
    assert "not read" in read({"a.pkl": pickle.dumps(batch)})["a.pkl"]


def test_images_in_an_attribute_are_an_error(read):
    found = read({"d.h5": hdf5(lambda file: file.attrs.create("more", IMAGES))})
    assert "may hold images" in found["d.h5"]


def test_labels_embeddings_boxes_masks_and_caches_are_no_images(read):
    others = {
        "embeddings": RNG.normal(size=(COUNT, 768)),
        "features": RNG.random((COUNT, 1024)),
        "boxes": RNG.random((COUNT, 20, 4)) * 32,
        "masks": (GREYS[..., 0] > 60).astype("u1"),
        "labels": np.eye(100)[NUMBERS],
        "mean": IMAGES.mean(0),
        "filenames": np.array(["a.png"] * COUNT, object),
    }
    files = {f"{name}.npy": npy(array) for name, array in others.items()}
    files["train_y.npy"] = npy(np.arange(1000).astype("u1"))
    files["labels.cache"] = npy({"labels": [{"im_file": "a.png", "cls": np.ones((2, 1), "f4")}]})
    found = read(files | {"d.npz": npz(images=IMAGES, **others)})
    assert list(found) == [f"d.npz!/images/{n}" for n in range(COUNT)]


@pytest.mark.parametrize(
    ("labels", "wanted"),
    [
        ([[0, 0, 0], [0, 1, 0], [1, 0, 1]], [(), ("1",), ("0", "2")]),
        ([[-1, -1], [-1, 1], [1, 1]], [(), ("1",), ("0", "1")]),
        ([[0.2, 0.7, 0.1], [0.4, 0.3, 0.3], [np.nan, 1, 1]], [("1",), ("0",), ("1", "2")]),
        ([[4], [-1], [0]], [("4",), (), ("0",)]),
        ([1, -1, 1], [("1",), ("-1",), ("1",)]),
        ([[3, 40], [0, 7], [9, 9]], [(), (), ()]),
    ],
    ids=["multi-hot", "signs", "scores", "column", "two-classes", "points"],
)
def test_a_row_with_no_label_or_several_is_never_class_0(read, labels, wanted):
    found = read({"d.npz": npz(images=IMAGES[:3], labels=labels)}).values()
    assert [(s.label,) if s.label else s.also for s in found] == wanted


def test_the_array_of_labels_can_be_chosen(read):
    files = {"d.npz": npz(images=IMAGES[:1], labels=[1], family=[7])}
    assert read(files, LayoutOptions(label_column="family"))["d.npz!/images/0"].label == "7"
