"""Stores as research code leaves them, and those that say one thing and hold another."""

import io
import os
import pickle
import zipfile

import h5py
import numpy as np
import pyarrow as pa
import pytest
import scipy.io
import torch

from tests.scan import toy
from tests.scan.datasets.sources.stores.forms import (
    COUNT,
    GREYS,
    IMAGES,
    NUMBERS,
    PNGS,
    npy,
    parquet,
)
from vbd_scan.datasets.layouts import recognise
from vbd_scan.datasets.sources import Source, Unreadable, walk
from vbd_scan.imaging.decode import decode


def pixels(found):
    return np.stack([decode(source.read()).image for source in found.values()])


def saved(value):
    torch.save(value, file := io.BytesIO())
    return file.getvalue()


def test_tensors_are_read_in_any_view_with_their_labels(read):
    padded = torch.zeros(2 * COUNT + 1, 3, 40, 32)
    padded[1::2, :, :32] = torch.from_numpy(IMAGES).permute(0, 3, 1, 2) / 255
    found = read({"a.pt": saved({"data": padded[1::2, :, :32], "targets": torch.tensor(NUMBERS)})})
    np.testing.assert_array_equal(pixels(found), IMAGES)
    assert [source.label for source in found.values()] == list(map(str, NUMBERS))


def test_tensors_are_read_without_pytorch(here, vbd):
    toy.write(here, {"in/a.pt": saved(torch.from_numpy(IMAGES))})
    ran = vbd("scan", "in", "--bundle", "bundle.zip", "--workers", "1", without=["torch"])
    assert ran.returncode == 1 and "2 poisoned, 10 clean" in ran.stderr


def test_a_pytorch_files_code_is_never_run_and_nothing_hides_in_it(read, tmp_path):
    class Maker:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "made"),)

    with zipfile.ZipFile(more := io.BytesIO(saved(torch.ones(3))), "a") as archive:
        archive.writestr("archive/extra/a.png", PNGS[3])
    files = {
        "code.pt": saved(Maker()),
        "more.pt": more.getvalue(),
        "small.pt": saved(torch.ones(3)),
    }
    found = read(files | {"cut.pt": saved(torch.from_numpy(IMAGES))[:-999]})
    assert "never loaded" in found["code.pt"] and "no tensor" in found["more.pt"]
    assert found.keys() == {"code.pt", "more.pt", "cut.pt"} and not (tmp_path / "made").exists()


def test_a_transposed_array_is_read_from_protocol_5(read):
    transposed = np.ascontiguousarray(IMAGES.transpose(1, 3, 0, 2)).transpose(2, 0, 3, 1)
    np.testing.assert_array_equal(pixels(read({"a.pkl": pickle.dumps(transposed, 5)})), IMAGES)


@pytest.mark.parametrize("protocol", [2, 4, 5])
@pytest.mark.parametrize("rows", [0, 2, 13])
def test_a_pickled_array_whose_shape_disagrees_with_its_data_is_an_error(read, protocol, rows):
    data = pickle.dumps({"data": IMAGES}, protocol)
    assert data.count(b"K\x0cK K ") == 1
    found = read({"batch": data.replace(b"K\x0cK K ", b"K%cK K " % rows)})
    assert "not as long as it says" in found["batch"]


@pytest.mark.parametrize(("white", "stray"), [(1, -0.02), (1, 1.03), (255, -4.0), (255, 259.0)])
def test_floats_that_stray_a_little_are_pixels(read, white, stray):
    images, wanted = IMAGES * (white / 255), IMAGES.copy()
    images[:, 5, 5], wanted[:, 5, 5] = stray, 255 * (stray > 0)
    np.testing.assert_array_equal(pixels(read({"x.npy": npy(images)})), wanted)


@pytest.mark.parametrize(
    ("images", "axes"),
    [
        (IMAGES, (0, 3, 2, 1)),
        (IMAGES, (3, 2, 1, 0)),
        (GREYS[..., 0], (0, 2, 1)),
        (GREYS[..., 0], (2, 1, 0)),
    ],
)
def test_matlab_order_is_read_upright(read, images, axes):
    with h5py.File(buffer := io.BytesIO(), "w") as file:
        file["images"], file["labels"] = images.transpose(axes), NUMBERS[None]
        for name in file:
            file[name].attrs["MATLAB_class"] = "uint8"
    found = read({"a.h5": buffer.getvalue()})
    np.testing.assert_array_equal(pixels(found), IMAGES if images.ndim == 4 else GREYS)
    assert [source.label for source in found.values()] == list(map(str, NUMBERS))


def test_an_old_matlab_file_is_an_error_only_if_it_may_hold_images(read):
    def mat(value):
        scipy.io.savemat(
            file := io.BytesIO(), {"y" if np.ndim(value) == 2 else "X": value}, do_compression=True
        )
        return file.getvalue()

    labels = np.sort(np.random.default_rng(0).integers(1, 103, 8189)).astype(np.uint8)[None]
    harmless = {"labels.mat": mat(labels), "about.mat": mat({"name": "cat", "box": [1, 2, 3, 4]})}
    hiding = {"svhn.mat": mat(IMAGES.transpose(1, 2, 3, 0)), "cell.mat": mat({"a": IMAGES[0]})}
    assert read(harmless | hiding | {"cut.mat": mat(labels)[:-9]}).keys() == {*hiding, "cut.mat"}


def test_paths_are_followed_beside_bytes_in_lists_and_from_a_table_alone(tmp_path):
    cells = {"views": [["a.png", "in/b.png"]], "lost": ["c.png"], "mask": [PNGS[0]]}
    files = {"a.png": PNGS[1], "in/b.png": PNGS[2], "in/t.parquet": parquet(pa.table(cells))}
    toy.write(tmp_path, files)
    for argument, images, errors in (("in", (0, 1, 2), 0), ("in/t.parquet", (0, 1, 2), 1)):
        found = list(walk([tmp_path / argument]))
        assert sorted(e.read() for e in found if type(e) is Source) == sorted(
            PNGS[n] for n in images
        )
        assert sum(type(entry) is Unreadable for entry in found) == errors


def test_a_hub_cache_is_read_through_the_snapshot_that_it_would_load(tmp_path):
    cache = toy.write(tmp_path, {f"blobs/{n:040x}": png for n, png in enumerate(PNGS)})
    toy.write(cache, {"refs/main": b"new"})
    for n in range(COUNT - 1):
        link = cache / f"snapshots/{'new' if n else 'old'}/train/{toy.CLASSES[n % 3]}/{n}.png"
        link.parent.mkdir(parents=True, exist_ok=True)
        link.symlink_to(f"../../../../blobs/{n:040x}")
    layout = recognise(cache, every_split=True)
    assert (layout.classes, len(layout.sources)) == (toy.CLASSES, COUNT - 1)  # not the old one
    assert sorted(e.read() for e in walk([cache]) if type(e) is Source) == sorted(PNGS)
