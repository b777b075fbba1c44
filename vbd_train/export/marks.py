"""A mark's three graphs, each compared with PyTorch on some images and on flat ones."""

from collections.abc import Callable
from typing import cast

import numpy as np
import torch
from torch import Tensor, nn

from vbd_scan.imaging.views import Images, View
from vbd_train.content.classifier import ODDS_LIMIT
from vbd_train.content.odds import LEAST_LIKENESS, LabelOdds
from vbd_train.content.patches import PatchFeatures
from vbd_train.export import mark_features as features
from vbd_train.export.compare import compare, on_cpu, with_flat_images
from vbd_train.export.graph import Graph
from vbd_train.learning.features import LARGEST
from vbd_train.marks.detect.detector import (
    HEAT_BLUR,
    LEAST_HEAT,
    MarkDetector,
)
from vbd_train.marks.features.templates import WINDOW

# Whitening multiplies rounding errors by up to a thousand, most of all in a flat region.
TOLERANCE = 0.02


@torch.no_grad()
def export_mark(module: nn.Module, images: Images) -> bytes:
    """`images` to `logit`."""
    detector = cast(MarkDetector, on_cpu(module))
    graph, pixels, planes = _start("mark", detector.view)
    parts = []
    if texture := detector.texture:
        weights = detector.gains[0] * texture.weights
        parts += features.texture_score(graph, texture.features, weights, pixels, planes)
    if template := detector.template:
        residual, kernel = (
            features.residual_of(graph, template.residual, planes),
            detector.gains[1] * template.kernel,
        )
        if template.slides:
            matches = graph.op("Flatten", _slid(graph, residual, kernel))
            parts.append(graph.op("ReduceMax", matches, [1], keepdims=0))
        else:
            parts.append(features.summed(graph, graph.op("Flatten", residual), kernel.flatten()))
    graph.output(graph.op("Sum", *parts, detector.bias), "logit", np.float32, ["N"])
    return _checked("a mark's detector", graph, detector, images)


@torch.no_grad()
def export_heat(module: nn.Module, images: Images) -> bytes:
    """`images` to `heat`."""
    detector = cast(MarkDetector, on_cpu(module))
    graph, _, planes = _start("heat", detector.view)
    if template := detector.template:
        residual = features.residual_of(graph, template.residual, planes)
        if template.slides:
            local = _slid(graph, residual, template.kernel)
            local = graph.op("Pow", graph.op("Relu", local), 4.0)
            local = graph.op(
                "MaxPool", local, kernel_shape=[WINDOW - 2] * 2, pads=[WINDOW // 2 - 1] * 4
            )
        else:
            local = graph.op("ReduceSum", graph.op("Mul", residual, template.kernel), [1])
        left, _, top, _ = template.residual.margins
        local = graph.op("Pad", local, [0, 0, top, left] * 2)
    else:
        assert detector.texture is not None
        fine = detector.texture.features.fine
        energy = features.ScaleGraph(graph, fine, features.centred(graph, planes)).energy
        unusual = graph.op("Sub", energy, detector.texture.usual)
        local = graph.op("ReduceSum", graph.op("Mul", unusual, detector.texture.contrast), [1])
    local = graph.op("AveragePool", local, kernel_shape=[HEAT_BLUR] * 2, pads=[HEAT_BLUR // 2] * 4)
    local = graph.op("Relu", graph.op("Squeeze", local, [1]))
    heat = graph.op("Div", local, graph.op("Add", graph.op("ReduceMax", local, [1, 2]), LEAST_HEAT))
    graph.output(heat, "heat", np.float32, ["N", "h", "w"])
    return _checked("a mark's heat map", graph, detector.heat, images)


@torch.no_grad()
def export_odds(module: LabelOdds, images: Images, output: str = "odds") -> bytes:
    """`images` to `output`."""
    classifier = cast(LabelOdds, on_cpu(module))
    graph, _, planes = _start("classifier", classifier.features.view)
    described = features.patch_features(graph, cast(PatchFeatures, classifier.features), planes)
    graph.output(
        _odds(graph, classifier, described), output, np.float32, ["N", len(classifier.shifts)]
    )
    return _checked("the label evidence", graph, classifier, images)


@torch.no_grad()
def export_token_odds(module: LabelOdds, tokens: np.ndarray) -> bytes:
    """One image's `tokens` to `odds`."""
    classifier, graph = cast(LabelOdds, on_cpu(module)), Graph("classifier")
    given = graph.floats(graph.input("tokens", np.int8, ["tokens", tokens.shape[1]]))
    units = graph.unit(given)
    patches = graph.op("ReduceMean", graph.op("Slice", units, [1], [2**31], [0]), [0])
    whole = graph.op("Concat", graph.op("Slice", units, [0], [1], [0]), patches, axis=1)
    centred = graph.op("Sub", whole, classifier.features.mean)
    standard = graph.op("Div", centred, classifier.features.deviation)
    odds = _odds(graph, classifier, graph.op("Clip", standard, -LARGEST, LARGEST))
    graph.output(graph.op("Squeeze", odds, [0]), "odds", np.float32, [len(classifier.shifts)])
    data, expected = graph.serialize(), classifier(torch.tensor(tokens[None]))[0]
    compare("a classifier", data, {"tokens": tokens}, expected, TOLERANCE)
    return data


def _odds(graph: Graph, classifier: LabelOdds, described: str) -> str:
    likeness = graph.op("Softmax", graph.op("Gemm", described, classifier.weights, classifier.bias))
    carrier, honest = (
        graph.op("MatMul", likeness, m) for m in (classifier.as_carrier, classifier.as_honest)
    )
    odds = graph.op("Log", graph.op("Div", carrier, graph.op("Add", honest, LEAST_LIKENESS)))
    return graph.op("Add", graph.op("Clip", odds, -ODDS_LIMIT, ODDS_LIMIT), classifier.shifts)


def _start(name: str, view: View) -> tuple[Graph, str, str]:
    graph = Graph(name)
    images = graph.input("images", np.uint8, ["N", view.height, view.width, 3])
    return graph, images, graph.planes(images)


def _slid(graph: Graph, residual: str, kernel: Tensor) -> str:
    return graph.op("Conv", residual, kernel, pads=[WINDOW // 2] * 4)


def _checked(
    name: str, graph: Graph, original: Callable[[Tensor], Tensor], images: Images
) -> bytes:
    data, images = graph.serialize(), with_flat_images(images)
    compare(name, data, {"images": images}, original(torch.from_numpy(images)), TOLERANCE)
    return data
