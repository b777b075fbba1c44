"""The ONNX graphs against PyTorch and autograd."""

import copy
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from vbd_scan.engine.runtime import Session
from vbd_scan.errors import VbdError
from vbd_train.export import gradient
from vbd_train.export.compare import compare, errors, with_flat_images
from vbd_train.export.detector import export_detector
from vbd_train.export.gradient import close_calls, export_gradient, gradient_errors, gradient_graph
from vbd_train.export.simple import export_model
from vbd_train.learning.networks import Architecture, SimpleNet, input_gradient


@pytest.mark.parametrize("model", range(3))
@pytest.mark.parametrize("kind", ["real", "flat", "striped", "half flat"])
def test_the_gradient_graph_agrees_with_autograd(attacked, outcome, model, kind):
    images = attacked[0].images[:48].copy()
    if kind == "flat":
        images[:] = images[:, :1, :1]
        images[:2] = np.array([0, 255])[:, None, None, None]
    elif kind == "striped":  # ties within a row of the window only, or within a column
        images[::2], images[1::2] = images[::2, :1], images[1::2, :, :1]
    elif kind == "half flat":
        images[:, 5:] = images[:, :1, :1]
    classes = np.arange(len(images)) % 6
    net = outcome.models[model].net
    assert gradient_errors(net, gradient_graph(net), images, classes).max() < 1e-4
    assert np.mean([close_calls(net, *pair) for pair in zip(images, classes, strict=True)]) < 0.25


def nearly_tied(blocks):
    """A model, and images in which the same few windows have two pixels one rounding apart."""
    torch.manual_seed(0)
    net = SimpleNet(Architecture(8, blocks), 24, 24, 3, np.zeros(3), np.full(3, 70.0)).eval()
    images = np.random.default_rng(0).integers(256, size=(32, 24, 24, 3), dtype=np.uint8)
    with torch.no_grad():
        weight = net.convolutions[0].weight
        weight[:, 1] = weight[:, 0] * (1 + 2e-7)  # red and green weigh almost alike
    images[:, :10, :10] = 120
    images[:, :10, :10:2, 0] = images[:, :10, 1:10:2, 1] = 200  # and swap from column to column
    return net, images


@pytest.mark.parametrize("blocks", [1, 2])
def test_a_near_tie_that_every_image_shares_is_no_reason_to_refuse(blocks):
    net, images = nearly_tied(blocks)
    classes = np.arange(len(images)) % 3
    with torch.no_grad():  # what another processor's rounding does: it tips the tie the other way
        other = copy.deepcopy(net)
        other.convolutions[0].weight[:, 1] *= 1 - 6e-7
    graph = gradient_graph(other)
    expected = input_gradient(net, torch.from_numpy(images), torch.from_numpy(classes))
    assert errors(graph, {"images": images, "classes": classes}, expected, 1e-12).min() > 0.01
    assert gradient_errors(net, graph, images, classes).max() < 1e-4
    export_gradient(net, images)


def test_a_near_tie_excuses_only_the_pixels_under_it():
    net, images = nearly_tied(blocks=1)
    other = copy.deepcopy(net)
    with torch.no_grad():
        other.linear.weight[0, -8:] *= 1.1  # the far corner
    assert gradient_errors(net, gradient_graph(other), images, np.zeros(32, np.int64)).min() > 1e-4


@settings(max_examples=25)
@given(
    filters=st.sampled_from([1, 8, 10]),
    blocks=st.integers(1, 3),
    height=st.integers(8, 15),
    width=st.integers(8, 15),
    classes=st.integers(2, 5),
    count=st.integers(1, 3),
)
def test_any_shape_and_batch_size_agrees(filters, blocks, height, width, classes, count):
    torch.manual_seed(0)
    shape, rng = Architecture(filters, blocks), np.random.default_rng(0)
    net = SimpleNet(shape, height, width, classes, np.full(3, 99.0), np.full(3, 50.0)).eval()
    images = rng.integers(256, size=(count, height, width, 3), dtype=np.uint8)
    graph = export_gradient(net, images)
    assert gradient_errors(net, graph, images, rng.integers(classes, size=count)).max() < 1e-4
    logits = Session(export_model(net, images)).run(images=images)
    np.testing.assert_allclose(logits, net(torch.from_numpy(images)).detach(), atol=1e-4)


def test_the_exported_graphs_flag_the_images_that_training_did(attacked, outcome):
    dataset = attacked[0]
    finding = next(f for f in outcome.findings if f.pattern.target == 2)
    rows = np.flatnonzero(dataset.labels == 2)
    images = dataset.images[rows]
    gradients = Session(export_gradient(finding.gradient_of.net, images[:8])).run(
        images=images, classes=np.full(len(rows), 2)
    )
    logits = Session(export_detector(finding, images[:8])).run(gradient=gradients)
    assert rows[logits >= 0].tolist() == finding.carriers.tolist()
    with pytest.raises(ValueError, match="does not read a gradient"):
        export_detector(replace(finding, gradient_of=None), images)


def test_a_graph_that_breaks_ties_the_wrong_way_is_refused(attacked, outcome, monkeypatch):
    monkeypatch.setattr(gradient, "TIE_BREAK", -1e-20)
    with pytest.raises(VbdError, match="differs from PyTorch"):
        export_gradient(outcome.models[1].net, attacked[0].images[:16])


@pytest.mark.parametrize("spoil", [lambda x: x * 1.001, lambda x: x * np.nan, lambda x: x[:, :2]])
def test_a_graph_that_differs_is_refused(attacked, outcome, spoil):
    net, images = outcome.models[0].net, with_flat_images(attacked[0].images[:4])
    graph, expected = export_model(net, images), net(torch.from_numpy(images))
    with pytest.raises(VbdError, match="differs from PyTorch"):
        compare("a model", graph, {"images": images}, spoil(expected))
