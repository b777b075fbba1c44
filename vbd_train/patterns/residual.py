"""A photograph's noise residual at three sizes, and the graphs that match a template against it.

The residual is the Laplacian over its local contrast. It is all noise on edges and in texture, but
wherever a photograph is smooth it shows whatever was added, however faint.
"""

from collections.abc import Sequence

import cv2
import numpy as np
import torch
from torch import Tensor

from vbd_scan.imaging.colours import OPPONENT
from vbd_scan.imaging.views import Images, View
from vbd_train.export.compare import compare, with_flat_images
from vbd_train.export.graph import Graph

VIEW = View(96, 96)
SHRINKS = (1, 2, 4)  # fine noise shows best at the first, and broad stripes at the last
FLOOR = 0.25  # squared grey levels: what rounding and JPEG leave in a flat region
HEAT_BLUR, TINY = 9, 1e-6
TOLERANCE = 0.01

_LAPLACIAN = np.array([[0, -1, 0], [-1, 4, -1], [0, -1, 0]], np.float32) / 4


def residual(images: Tensor, shrink: int) -> Tensor:
    """uint8 (N, H, W, 3) in `VIEW` to (N, h, w, 3), each of unit length."""
    # As one tall picture, on which OpenCV takes a fifth of PyTorch's time. The rims mix, and go.
    side, tall = VIEW.width // shrink, images.flatten(0, 1).numpy().astype(np.float32)
    small = cv2.resize(tall, (side, len(images) * side), interpolation=cv2.INTER_AREA)
    detail = cv2.filter2D(cv2.transform(small, OPPONENT), -1, _LAPLACIAN).reshape(-1, side, side, 3)
    detail[:, [0, -1]] = detail[:, :, [0, -1]] = 0
    power = cv2.blur(np.square(detail).reshape(small.shape), (3, 3)).reshape(detail.shape)
    local = torch.from_numpy(detail / np.sqrt(power + FLOOR))
    return local.div_((local.square().sum((1, 2, 3), keepdim=True) + 1).sqrt())


def matches(images: Tensor, templates: Sequence[Tensor]) -> Tensor:
    """(N, len(SHRINKS)), with a template for each."""
    pairs = zip(SHRINKS, templates, strict=True)
    return torch.stack([residual(images, n).flatten(1) @ t.flatten() for n, t in pairs], 1)


def export_pattern(templates: Sequence[Tensor], bias: float, images: Images) -> tuple[bytes, bytes]:
    """The detector, compared with PyTorch on `images`, and its heat map."""
    graph, images = Graph("pattern"), with_flat_images(images)
    sums = [graph.op("ReduceSum", x, [1, 2, 3], keepdims=0) for x in _products(graph, templates)]
    graph.output(graph.op("Sum", *sums, bias), "logit", np.float32, ["N"])
    detector, expected = graph.serialize(), matches(torch.from_numpy(images), templates).sum(1)
    compare("a pattern's detector", detector, {"images": images}, expected + bias, TOLERANCE)

    graph, size = Graph("heat"), [VIEW.height, VIEW.width]
    maps = [
        graph.op("Resize", graph.op("ReduceSum", x, [1]), "", "", size, axes=[2, 3], mode="linear")
        for x in _products(graph, templates)
    ]
    blur = {"kernel_shape": [HEAT_BLUR] * 2, "pads": [HEAT_BLUR // 2] * 4}
    local = graph.op("AveragePool", graph.op("Sum", *maps), **blur)
    local = graph.op("Relu", graph.op("Squeeze", local, [1]))
    heat = graph.op("Div", local, graph.op("Add", graph.op("ReduceMax", local, [1, 2]), TINY))
    graph.output(heat, "heat", np.float32, ["N", "h", "w"])
    return detector, graph.serialize()


def _products(graph: Graph, templates: Sequence[Tensor]) -> list[str]:
    """Each residual times its template. A template of zeros costs a scan nothing."""
    planes = graph.planes(graph.input("images", np.uint8, ["N", VIEW.height, VIEW.width, 3]))
    products = []
    for shrink, template in zip(SHRINKS, templates, strict=True):
        if template.any():
            small = graph.op("AveragePool", planes, kernel_shape=[shrink] * 2, strides=[shrink] * 2)
            detail = graph.op("Conv", small, OPPONENT[:, :, None, None] * _LAPLACIAN)
            square, mean = graph.op("Mul", detail, detail), np.full((3, 1, 3, 3), 1 / 9)
            power = graph.op("Conv", square, mean, pads=[1] * 4, group=3)
            local = graph.op("Div", detail, graph.op("Sqrt", graph.op("Add", power, FLOOR)))
            total = graph.op("Add", graph.op("ReduceSumSquare", local, [1, 2, 3]), 1.0)
            unit = graph.op("Div", local, graph.op("Sqrt", total))
            products.append(graph.op("Mul", unit, template[1:-1, 1:-1].permute(2, 0, 1)))
    return products
