"""Pixel detectors as ONNX: each on its own, and all those of one view as one graph."""

from collections.abc import Sequence
from typing import cast

import numpy as np
import torch
from torch import nn

from vbd_scan.imaging.views import Images
from vbd_train.export.compare import compare, with_flat_images
from vbd_train.export.graph import Graph
from vbd_train.overlays.detect.prefilter import LEAST_ROUGHNESS, Prefilter
from vbd_train.overlays.networks import LEAST_POWER, PLAIN, PixelDetector, WindowNet

TURNED_AWAY = -1e4  # the logit of a pair that a prefilter stops
TOLERANCE = 1e-2  # whitening cancels large terms, so float32 leaves a logit's third decimal open


@torch.no_grad()
def export_pixels(module: nn.Module, images: Images) -> bytes:
    """`images` to `logit`, compared with PyTorch on these images and on flat ones."""
    detector, graph = cast(PixelDetector, module), Graph("pixel detector")
    pixels, side = graph.input("images", np.uint8, ["N", *images.shape[1:]]), detector.net.side
    windows = [
        graph.op("Slice", pixels, [top, left], [top + side, left + side], [1, 2])
        for top, left in detector.places
    ]
    stacked = graph.op("Concat", *windows, axis=0)
    stacked = graph.op("Reshape", stacked, [len(windows), -1, 3 * side * side])
    logit = _network(graph, detector.net, graph.floats(stacked))
    graph.output(logit, "logit", np.float32, ["N"])
    data, images = graph.serialize(), with_flat_images(images)
    expected = detector.logits(images, np.arange(len(images)))
    compare("a pixel detector", data, {"images": images}, expected, TOLERANCE)
    return data


@torch.no_grad()
def export_fused(modules: Sequence[nn.Module], images: Images) -> bytes:
    """`images` and `own` to `logits`. Detectors that share a network run as one batch."""
    detectors, graph = cast(Sequence[PixelDetector], modules), Graph("fused pixel detectors")
    pixels = graph.input("images", np.uint8, ["N", *images.shape[1:]])
    own = graph.op("Transpose", graph.input("own", np.bool_, ["N", len(detectors)]))
    # With a row for each pixel, gathering a window copies whole rows and not single bytes.
    by_pixel = graph.op("Transpose", graph.op("Flatten", pixels))
    groups: dict[nn.Module, list[int]] = {}
    for column, detector in enumerate(detectors):
        groups.setdefault(detector.net, []).append(column)
    parts = []
    for columns in groups.values():
        group = [detectors[column] for column in columns]
        positions = np.stack([_positions(detector, images.shape[2]) for detector in group], 1)
        if group[0].prefilter is None:
            parts.append(_unfiltered(graph, group[0].net, by_pixel, positions))
        else:
            always = graph.op("Gather", own, columns)
            parts.append(_prefiltered(graph, group[0], pixels, by_pixel, positions[0], always))
    order = np.argsort([column for columns in groups.values() for column in columns])
    logits = graph.op("Transpose", graph.op("Gather", graph.op("Concat", *parts, axis=0), order))
    graph.output(logits, "logits", np.float32, ["N", len(detectors)])

    data, images = graph.serialize(), with_flat_images(images)
    expected = np.stack([d.logits(images, np.arange(len(images))) for d in detectors], 1)
    inputs = {"images": images, "own": np.ones(expected.shape, np.bool_)}
    compare("the fused detectors", data, inputs, expected, TOLERANCE)
    return data


def _positions(detector: PixelDetector, width: int) -> np.ndarray:
    """Where each value of the detector's windows lies in a flattened image: (K, D)."""
    side = detector.net.side
    window = (3 * width * np.arange(side)[:, None] + np.arange(3 * side)).ravel()
    return np.stack([3 * (top * width + left) + window for top, left in detector.places])


def _unfiltered(graph: Graph, net: WindowNet, by_pixel: str, positions: np.ndarray) -> str:
    """The logits (T, N) of every pair, for `positions` (K, T, D)."""
    count, triggers, size = positions.shape
    windows = graph.op("Transpose", graph.op("Gather", by_pixel, positions), perm=[0, 1, 3, 2])
    windows = graph.floats(graph.op("Reshape", windows, [count, -1, size]))
    return graph.op("Reshape", _network(graph, net, windows), [triggers, -1])


def _prefiltered(
    graph: Graph,
    detector: PixelDetector,
    pixels: str,
    by_pixel: str,
    positions: np.ndarray,
    always: str,
) -> str:
    """The logits (T, N) of the pairs that pass the prefilter or are `always` (T, N) read."""
    prefilter, side = cast(Prefilter, detector.prefilter), detector.net.side
    weight, bias = prefilter.projection()
    windows = graph.floats(graph.op("Gather", by_pixel, positions))
    z = graph.op("Add", graph.op("MatMul", weight.T.contiguous(), windows), bias[:, None])
    size = graph.op("Abs", z)
    roughness = graph.op("Add", graph.op("ReduceMean", size, [1]), LEAST_ROUGHNESS)
    hidden = graph.op("MatMul", prefilter.first.weight, graph.op("Concat", z, size, axis=1))
    hidden = graph.op("Add", graph.op("Div", hidden, roughness), prefilter.first.bias[:, None])
    match = graph.op("MatMul", prefilter.last.weight, graph.op("Relu", hidden))
    passes = graph.op("GreaterOrEqual", match, prefilter.level - float(prefilter.last.bias))
    passes = graph.op("Or", graph.op("Squeeze", passes, [1]), always)

    pairs = graph.op("NonZero", passes)
    trigger, image = (graph.op("Gather", pairs, axis) for axis in (0, 1))
    area = graph.op("ReduceProd", graph.op("Shape", pixels, start=1, end=3))
    first = graph.op("Unsqueeze", graph.op("Mul", image, area), [1])
    at = graph.op("Add", graph.op("Gather", positions[:, ::3] // 3, trigger), first)
    chosen = graph.op("Gather", graph.op("Reshape", pixels, [-1, 3]), at)
    chosen = graph.floats(graph.op("Reshape", chosen, [-1, 3 * side * side]))
    # One blank window more, so that no operation meets an empty batch.
    chosen = graph.op("Concat", np.zeros((1, 3 * side * side), np.float32), chosen, axis=0)
    logits = _network(graph, detector.net, graph.op("Unsqueeze", chosen, [0]))
    logits = graph.op("Slice", logits, [1], [np.iinfo(np.int64).max])
    blank = graph.op("Expand", TURNED_AWAY, graph.op("Shape", passes))
    return graph.op("ScatterND", blank, graph.op("Transpose", pairs), logits)


def _network(graph: Graph, net: WindowNet, pixels: str) -> str:
    """`WindowNet.forward`, from float pixels (K, n, D) to logits (n,)."""
    op, (weight, bias), filters = graph.op, net.projection(), net.mixing.shape[2]
    projected = op("Add", op("MatMul", pixels, weight), bias)
    seen, bare, plain = graph.ops("Split", 3, projected, [filters, filters, PLAIN], axis=2)
    power, bare_power = (
        op("Add", op("ReduceMean", op("Mul", z, z), [2]), LEAST_POWER) for z in (seen, bare)
    )
    gain = op("Sqrt", op("Div", 2.0, op("Add", power, bare_power)))
    least, most = net.reach()
    beyond = op(
        "ReduceSum", op("Abs", op("Sub", pixels, op("Min", op("Max", pixels, least), most))), [2]
    )
    bare = op("Mul", bare, gain)
    features = (
        *(bare, op("Abs", bare), op("Abs", op("Mul", seen, gain)), plain),
        op("Mul", op("Log", power), 0.5),
        op("Mul", op("Log", op("Div", power, bare_power)), 4.0),
        op("Mul", op("Log", op("Add", beyond, 1.0)), 0.5),
    )
    hidden = op("MatMul", op("Concat", *features, axis=2), net.first)
    hidden = (
        op("Squeeze", hidden, [0])
        if len(net.spots) == 1
        else op("ReduceSum", hidden, [0], keepdims=0)
    )
    hidden = op("Relu", op("Add", hidden, net.bias))
    hidden = op("Relu", op("Gemm", hidden, net.second.weight, net.second.bias, transB=1))
    return op("Squeeze", op("Gemm", hidden, net.last.weight, net.last.bias, transB=1), [1])
