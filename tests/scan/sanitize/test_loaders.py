"""The libraries that users train with open the copy, and get the right rows."""

import base64
import io
import json
import zipfile

import h5py
import numpy as np
import pytest
import torch

from tests.scan import toy
from tests.scan.datasets.sources.packing import tarred
from tests.scan.datasets.sources.stores.forms import (
    COUNT,
    HUB,
    IMAGES,
    KEPT,
    NAMES,
    NUMBERS,
    PNGS,
    hdf5,
    parquet,
)
from vbd_scan.errors import VbdError

SHARD = tarred(
    {
        f"{n:03}.{field}": data
        for n in range(COUNT)
        for field, data in (("png", PNGS[n]), ("cls", b"%d" % NUMBERS[n]))
    }
)
FOLDERS = {f"{NAMES[n]}/{n:02}.png": PNGS[n] for n in range(COUNT)}
LISTED = {f"{n}.png": PNGS[n] for n in range(COUNT)}
LISTED["metadata.csv"] = b"file_name,n\n" + b"".join(b"%d.png,%d\n" % (n, n) for n in range(COUNT))
SPLITS = "  splits:\n  - name: train\n    num_bytes: 1\n    num_examples: 12\n"


def inside(folder, files):
    return {f"{folder}/{name}": data for name, data in files.items()}


def card(configs):
    """With a count for each configuration, which `load_dataset` checks."""
    about = "".join(f"- config_name: {name}\n{SPLITS}" for name in configs)
    where = "".join(f"- config_name: {name}\n  {entry}\n" for name, entry in configs.items())
    return {"README.md": f"---\ndataset_info:\n{about}configs:\n{where}---\nA set.\n".encode()}


COUNTED = {"README.md": f"---\ndataset_info:\n{SPLITS}---\n".encode()}
CALM = inside("b", dict.fromkeys(FOLDERS, PNGS[0]))
HUB_SETS = {
    "one-tar": ({"00000.tar": SHARD}, None),
    "one-tar-with-a-card": ({"00000.tar": SHARD} | COUNTED, None),
    "folders": (inside("train", FOLDERS) | COUNTED, None),
    "metadata": (inside("train", LISTED) | COUNTED, None),
    "parquet": ({"a.parquet": parquet(HUB)} | COUNTED, None),
    "data-dir": (inside("a", FOLDERS) | CALM | card({"x": "data_dir: a", "y": "data_dir: b"}), "x"),
    "globs": (
        inside("a", FOLDERS) | CALM | card({"x": "data_files: a/**", "y": "data_files: b/**"}),
        "x",
    ),
}


@pytest.mark.parametrize("name", HUB_SETS)
def test_datasets_loads_the_kept_images(clean, out, tmp_path, monkeypatch, name):
    datasets = pytest.importorskip("datasets")
    monkeypatch.setattr(datasets.config, "HF_HUB_OFFLINE", True)
    monkeypatch.setattr(datasets.config, "HF_UPDATE_DOWNLOAD_COUNTS", False)
    files, config = HUB_SETS[name]
    clean(files)
    rows = datasets.load_dataset(str(out), config, split="train", cache_dir=str(tmp_path / "cache"))
    images = [np.asarray(row.get("image") or row["png"]).tobytes() for row in rows]
    assert sorted(images) == sorted(image.tobytes() for image in IMAGES[KEPT])
    if config:
        assert (out / "README.md").read_text().count("num_examples: 12") == 1


def test_webdataset_gives_whole_samples(clean, out):
    webdataset = pytest.importorskip("webdataset")
    clean({"a.tar": SHARD})
    samples = webdataset.WebDataset(str(out / "a.tar"), shardshuffle=False)
    assert [(s["png"], int(s["cls"])) for s in samples] == [(PNGS[n], NUMBERS[n]) for n in KEPT]


def test_pycocotools_finds_every_annotations_image(clean, out):
    coco = pytest.importorskip("pycocotools.coco")
    images = [{"id": 50 - n, "file_name": f"{n:012}.png"} for n in range(COUNT)]
    notes = [{"id": n, "image_id": 50 - n // 2, "category_id": 3} for n in range(2 * COUNT)]
    document = {"images": images, "annotations": notes, "categories": [{"id": 3, "name": "a"}]}
    files = {f"train2017/{image['file_name']}": PNGS[n] for n, image in enumerate(images)}
    files["annotations/instances_train2017.json"] = json.dumps(document).encode()
    clean(files | {"annotations/results.json": json.dumps(notes).encode()})
    copy = coco.COCO(out / "annotations/instances_train2017.json")
    assert copy.imgs == {50 - n: images[n] for n in KEPT} and list(copy.cats) == [3]
    assert list(copy.anns.values()) == [note for note in notes if note["id"] // 2 in KEPT]
    assert json.loads((out / "annotations/results.json").read_text()) == list(copy.anns.values())


def test_h5py_follows_references_and_scales(clean, out):
    def fill(file):
        file["images"], file["ids"], file["about"] = IMAGES, np.arange(COUNT), [1, 2, 3]
        file["ids"].make_scale("id")
        file["images"].dims[0].attach_scale(file["ids"])
        file.attrs["main"], file.attrs["part"] = file["images"].ref, file["about"].regionref[1:]
        file.create_dataset("sources", data=[file["about"].ref] * COUNT, dtype=h5py.ref_dtype)

    clean({"d.h5": hdf5(fill)})
    with h5py.File(out / "d.h5") as file:
        np.testing.assert_array_equal(file[file.attrs["main"]], IMAGES[KEPT])
        assert file["images"].dims[0][0][()].tolist() == KEPT
        assert file["about"][file.attrs["part"]].tolist() == [2, 3]
        assert [file[reference].name for reference in file["sources"]] == ["/about"] * len(KEPT)


def test_a_reference_to_rows_that_moved_stops_the_copy(clean):
    def fill(file):
        file["images"] = IMAGES
        file.attrs["test"] = file["images"].regionref[8:]

    with pytest.raises(VbdError, match=r"Cannot rewrite .*d\.h5: '@test' refers to '/images'"):
        clean({"d.h5": hdf5(fill)})


@pytest.mark.parametrize("axes", [(0, 3, 2, 1), (3, 2, 1, 0)], ids=["HWCN", "NHWC"])
def test_a_matlab_file_keeps_its_header_and_its_order_of_axes(clean, out, axes):
    with h5py.File(buffer := io.BytesIO(), "w", userblock_size=512) as file:
        file["X"], file["y"] = IMAGES.transpose(axes), NUMBERS[None].astype(float)
        file["X"].attrs["MATLAB_class"], file["y"].attrs["MATLAB_class"] = "uint8", "double"
    header = b"MATLAB 7.3 MAT-file".ljust(512)
    clean({"d.mat": header + buffer.getvalue()[512:]})
    with h5py.File(out / "d.mat") as file:
        np.testing.assert_array_equal(file["X"], IMAGES[KEPT].transpose(axes))
        assert file["y"][()].tolist() == [NUMBERS[KEPT].tolist()]
    assert (out / "d.mat").read_bytes()[:512] == header


X, Y = torch.from_numpy(IMAGES).permute(0, 3, 1, 2), torch.from_numpy(NUMBERS)
SAVED = {
    "dictionary": (
        {"x": X / 255, "y": Y, "note": "é" * 600},
        lambda saved: (saved["x"] * 255, saved["y"]),
    ),
    "pair": ((X.contiguous().bfloat16(), NUMBERS.tolist()), lambda saved: saved),
    "samples": (list(zip(X, Y, strict=True)), lambda saved: zip(*saved, strict=True)),
    "dataset": (torch.utils.data.TensorDataset(X, Y), lambda saved: saved.tensors),
}


@pytest.mark.parametrize("name", ["d.pt", "data", "d.zip", "old.pth"])
@pytest.mark.parametrize("form", SAVED)
def test_torch_loads_the_kept_rows_from_a_file_of_any_name(clean, out, form, name):
    value, parts = SAVED[form]
    torch.save(value, file := io.BytesIO(), _use_new_zipfile_serialization="old" not in name)
    clean({name: file.getvalue()})
    with torch.serialization.safe_globals([torch.utils.data.TensorDataset]):
        images, labels = parts(torch.load(out / name, weights_only=True))
    assert torch.equal(torch.stack(list(images)).round().byte(), X[KEPT])
    assert list(map(int, labels)) == NUMBERS[KEPT].tolist()
    assert not any(IMAGES[3].tobytes() in data for data in members(out / name))


def members(path):
    with zipfile.ZipFile(path) as archive:
        return [archive.read(name) for name in archive.namelist()]


def test_safetensors_loads_the_kept_rows_and_latents_go_with_their_image(clean, out):
    safetensors = pytest.importorskip("safetensors.torch")
    latents = safetensors.save({"latents": X[0, :1].repeat(16, 1, 1).bfloat16() - 60})
    files = {"d.safetensors": safetensors.save({"x": X.contiguous(), "y": Y})}
    files |= {
        f"a/{n}{end}": d
        for n in (2, 3)
        for end, d in ((".png", PNGS[n]), ("_wan.safetensors", latents))
    }
    assert clean(files).unread == ()
    copy = safetensors.load_file(out / "d.safetensors")
    assert torch.equal(copy["x"], X[KEPT]) and torch.equal(copy["y"], Y[KEPT])
    assert toy.tree(out / "a").keys() == {"2.png", "2_wan.safetensors"}


def test_labelme_files_are_examined_and_go_with_their_image(clean, out):
    def labelme(n):
        shapes = [{"label": "a", "points": [[100 + p % 99, 200] for p in range(300)]}]
        return json.dumps(
            {"shapes": shapes, "imageData": base64.b64encode(PNGS[n]).decode()}
        ).encode()

    files = {"a.png": PNGS[0], "a.json": labelme(0), "b.png": PNGS[3], "b.json": labelme(0)}
    result = clean(files | {"c.png": PNGS[0], "c.json": labelme(3), "d.json": labelme(1)})
    assert toy.tree(out).keys() == {"a.png", "a.json", "d.json", "vbd-left-out.jsonl"}
    assert (result.clean, result.unread) == (2, ())
