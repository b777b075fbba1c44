import json
import zipfile

import numpy as np
import pytest
import torch

from vbd_scan import Scanner
from vbd_scan.bundle import read_bundle, write_bundle
from vbd_scan.imaging.views import View
from vbd_scan.outputs.overlays import Heat
from vbd_train.export.marks import export_heat, export_mark
from vbd_train.lab import edits
from vbd_train.lab.demo_set import CLASSES, demo_set
from vbd_train.loading import from_arrays
from vbd_train.marks.detect.detector import MarkDetector, Texture
from vbd_train.marks.features.residual import residuals_for
from vbd_train.marks.features.templates import WINDOW, Template
from vbd_train.marks.features.texture import Part, TextureFeatures, planes_of, stride_for
from vbd_train.pipeline import train
from vbd_train.retrain.patterns import patterns_of
from vbd_train.settings import Settings


@pytest.fixture(scope="module")
def trained(attacked, tmp_path_factory):
    images, labels, rows = attacked(edits.moving_sticker, 120)
    path = tmp_path_factory.mktemp("marks") / "bundle.zip"
    write_bundle(train(from_arrays(images, labels, CLASSES), Settings(device="cpu")), path)
    return path, images, labels, rows


def flagged(path, images, labels=None):
    with Scanner(path, workers=1) as scanner:
        return np.flatnonzero(
            [v.verdict == "poisoned" for v in scanner.scan_arrays(images, labels)]
        )


def test_a_scan_flags_the_carriers_and_new_ones_with_no_label(trained, f1):
    path, images, labels, rows = trained
    assert f1(flagged(path, images, [CLASSES[label] for label in labels]), rows) > 0.97
    fresh, rng = demo_set(30, seed=9)[0], np.random.default_rng(9)
    fresh[:60] = [edits.moving_sticker(image.astype(np.float32), 0, rng) for image in fresh[:60]]
    assert f1(flagged(path, fresh), np.arange(60)) > 0.97


def test_a_bundle_with_a_mark_is_format_2_and_stamps_nothing(trained):
    with zipfile.ZipFile(trained[0]) as archive:
        manifest = json.loads(archive.read("manifest.json"))
    assert manifest["format_version"] == 2
    assert [trigger["kind"] for trigger in manifest["triggers"]] == ["mark"]
    assert patterns_of(read_bundle(trained[0])) == {}


def test_the_heat_map_points_at_the_sticker(trained, clean):
    path, images, _, rows = trained
    bundle = read_bundle(path)
    for row in rows[:10]:
        heat = Heat(bundle).of(images[row], bundle.manifest.triggers[0])
        sticker = (images[row] != clean[0][row]).any(2)
        assert heat[sticker].mean() > 0.5 and heat[~sticker].mean() < 0.15


@pytest.mark.parametrize("seed", range(len(Part) + 1))
def test_graphs_agree_with_pytorch_at_any_size(seed):
    """The export compares the two itself, and raises if they differ."""
    rng = np.random.default_rng(seed)
    view = View(*rng.integers(12, (40, 150)[seed % 2], 2).tolist())
    images = np.stack([view.of(image) for image in demo_set(6, 48, seed)[0]])
    if seed == 2:
        images[:] = images[..., :1]  # grey, so that two thirds of the filters see nothing
    pixels = torch.from_numpy(images)
    features = TextureFeatures(view, pixels, stride_for(view, 100_000), spectrum=True)
    raw = features.raw(pixels)
    features.mean, features.deviation = raw.mean(0), raw.std(0).clamp(min=0.01)

    def noise(*shape):
        return torch.from_numpy(rng.standard_normal(shape, np.float32))

    usual = features.fine.energy(planes_of(pixels)).mean(0)
    weights = noise(raw.shape[1]) / 10
    if seed:  # a part with no weights is left out of the graph
        weights[features.columns.get(list(Part)[seed - 1], [])] = 0
    texture = Texture(features, weights, usual, noise(*usual.shape))
    residual = residuals_for(view, pixels)[-1]
    template = Template(
        residual, noise(1, 3, *(residual.mean.shape[1:] if seed < 3 else (WINDOW, WINDOW)))
    )
    for parts in ((texture, None), (texture, template)):
        detector = MarkDetector(view, *parts, (1.0, 3.0), -1.0)
        assert export_mark(detector, images[:4]) and export_heat(detector, images[:4])
