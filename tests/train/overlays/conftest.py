import numpy as np
import pytest
import torch

from vbd_scan import Scanner
from vbd_scan.bundle import write_bundle
from vbd_scan.imaging.views import View
from vbd_train.dataset import Dataset
from vbd_train.lab.demo_set import CLASSES, demo_set
from vbd_train.overlays.background.model import BackgroundModel
from vbd_train.overlays.detect import training
from vbd_train.overlays.propose import anomaly_net
from vbd_train.pipeline import train
from vbd_train.settings import Settings


@pytest.fixture
def no_gradients():
    """As `algorithm.run` sets things up for its parts."""
    with torch.no_grad():
        yield


@pytest.fixture(scope="session")
def photos():
    """1,800 clean crops and their labels. Read-only, since tests share them."""
    images, labels = demo_set(300, seed=1)
    images.flags.writeable = labels.flags.writeable = False
    return images, labels


@pytest.fixture(scope="session")
def dataset_of():
    def make(images, labels, jpeg=0, classes=CLASSES):
        quality = np.full(len(labels), jpeg, np.uint8)
        views = {View(*images.shape[1:3]): np.array(images)}
        return Dataset(tuple(classes), np.array(labels), views, quality, "test")

    return make


@pytest.fixture
def background_of(dataset_of, no_gradients):
    def make(images, labels, jpeg=0):
        dataset = dataset_of(images, labels, jpeg)
        return BackgroundModel(dataset, dataset.view, "cpu", np.random.default_rng(0))

    return make


@pytest.fixture(scope="session")
def stamp():
    """Eq. 1 in place, written apart from the product's own."""

    def blend(images, rows, top, left, colours, alpha, mask=None):
        colours = np.asarray(colours, float)
        height, width = colours.shape[:2]
        cover = alpha * (np.ones((height, width)) if mask is None else mask)[..., None]
        box = (rows, slice(top, top + height), slice(left, left + width))
        images[box] = np.rint((1 - cover) * images[box] + cover * colours)

    return blend


@pytest.fixture
def run(dataset_of, tmp_path):
    def go(images, labels, classes=CLASSES):
        bundle = train(
            dataset_of(images, labels, classes=classes), Settings("overlays", device="cpu")
        )
        write_bundle(bundle, tmp_path / "bundle.zip")
        return bundle.manifest, Scanner(tmp_path / "bundle.zip", device="cpu")

    return go


@pytest.fixture
def briefly(monkeypatch):
    """Plain triggers need little training."""
    monkeypatch.setattr(anomaly_net, "ANOMALY_STEPS", (300, 300))
    monkeypatch.setattr(training, "FINAL_STEPS", (150, 300))
