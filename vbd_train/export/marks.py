"""A mark's three graphs, each compared with PyTorch on some images and on flat ones."""

from collections.abc import Callable
from typing import cast

import numpy as np
import torch
from torch import Tensor, nn

from vbd_scan.imaging.views import Images, View
from vbd_train.content.odds import LEAST_LIKENESS, LabelOdds
from vbd_train.content.patches import PatchFeatures
from vbd_train.content.witness import ODDS_LIMIT
from vbd_train.export import mark_features as features
from vbd_train.export.compare import compare, on_cpu, with_flat_images
from vbd_train.export.graph import Graph
from vbd_train.learning.features import LARGEST
from vbd_train.marks.detector import (
    HEAT_BLUR,
    LEAST_HEAT,
    MarkDetector,
)
from vbd_train.marks.forms import WINDOW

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
    if form := detector.form:
        grain, kernel = (
            features.grain_of(graph, form.grain, planes),
            detector.gains[1] * form.kernel,
        )
        if form.slides:
            matches = graph.op("Flatten", _slid(graph, grain, kernel))
            parts.append(graph.op("ReduceMax", matches, [1], keepdims=0))
        else:
            parts.append(features.summed(graph, graph.op("Flatten", grain), kernel.flatten()))
    graph.output(graph.op("Sum", *parts, detector.bias), "logit", np.float32, ["N"])
    return _checked("a mark's detector", graph, detector, images)


@torch.no_grad()
def export_heat(module: nn.Module, images: Images) -> bytes:
    """`images` to `heat`."""
    detector = cast(MarkDetector, on_cpu(module))
    graph, _, planes = _start("heat", detector.view)
    if form := detector.form:
        grain = features.grain_of(graph, form.grain, planes)
        if form.slides:
            local = _slid(graph, grain, form.kernel)
            local = graph.op("Pow", graph.op("Relu", local), 4.0)
            local = graph.op(
                "MaxPool", local, kernel_shape=[WINDOW - 2] * 2, pads=[WINDOW // 2 - 1] * 4
            )
        else:
            local = graph.op("ReduceSum", graph.op("Mul", grain, form.kernel), [1])
        left, _, top, _ = form.grain.margins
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
def export_witness(module: LabelOdds, images: Images) -> bytes:
    """`images` to `odds`."""
    witness = cast(LabelOdds, on_cpu(module))
    graph, _, planes = _start("witness", witness.features.view)
    described = features.patch_features(graph, cast(PatchFeatures, witness.features), planes)
    graph.output(_odds(graph, witness, described), "odds", np.float32, ["N", len(witness.shifts)])
    return _checked("a mark's witness", graph, witness, images)


@torch.no_grad()
def export_token_witness(module: LabelOdds, tokens: np.ndarray) -> bytes:
    """One image's `tokens` to `odds`."""
    witness, graph = cast(LabelOdds, on_cpu(module)), Graph("witness")
    given = graph.floats(graph.input("tokens", np.int8, ["tokens", tokens.shape[1]]))
    units = graph.unit(given)
    patches = graph.op("ReduceMean", graph.op("Slice", units, [1], [2**31], [0]), [0])
    whole = graph.op("Concat", graph.op("Slice", units, [0], [1], [0]), patches, axis=1)
    centred = graph.op("Sub", whole, witness.features.mean)
    standard = graph.op("Div", centred, witness.features.deviation)
    odds = _odds(graph, witness, graph.op("Clip", standard, -LARGEST, LARGEST))
    graph.output(graph.op("Squeeze", odds, [0]), "odds", np.float32, [len(witness.shifts)])
    data, expected = graph.serialize(), witness(torch.tensor(tokens[None]))[0]
    compare("a witness", data, {"tokens": tokens}, expected, TOLERANCE)
    return data


def _odds(graph: Graph, witness: LabelOdds, described: str) -> str:
    likeness = graph.op("Softmax", graph.op("Gemm", described, witness.weights, witness.bias))
    carrier, honest = (
        graph.op("MatMul", likeness, m) for m in (witness.as_carrier, witness.as_honest)
    )
    odds = graph.op("Log", graph.op("Div", carrier, graph.op("Add", honest, LEAST_LIKENESS)))
    return graph.op("Add", graph.op("Clip", odds, -ODDS_LIMIT, ODDS_LIMIT), witness.shifts)


def _start(name: str, view: View) -> tuple[Graph, str, str]:
    graph = Graph(name)
    images = graph.input("images", np.uint8, ["N", view.height, view.width, 3])
    return graph, images, graph.planes(images)


def _slid(graph: Graph, grain: str, kernel: Tensor) -> str:
    return graph.op("Conv", grain, kernel, pads=[WINDOW // 2] * 4)


def _checked(
    name: str, graph: Graph, original: Callable[[Tensor], Tensor], images: Images
) -> bytes:
    data, images = graph.serialize(), with_flat_images(images)
    compare(name, data, {"images": images}, original(torch.from_numpy(images)), TOLERANCE)
    return data
