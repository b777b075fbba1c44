"""The simple model's input gradient (paper, eq. 5) as ONNX, which has no backward pass to export.

The chain rule is written out as forward operations. The delicate step is max pooling: autograd
gives a window's whole gradient to its first largest pixel in reading order, and flat regions tie.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from vbd_scan.imaging.views import Images
from vbd_train.export.compare import errors, on_cpu, require, with_flat_images
from vbd_train.export.graph import Graph
from vbd_train.export.simple import folded_blocks, linear_weight, normalised_input
from vbd_train.learning.networks import KERNEL, POOL, SimpleNet, as_tensor, input_gradient

Block = tuple[Tensor, Tensor]  # a convolution's weight and bias
Backward = Callable[[str], str]  # from the gradient at a layer's output to that at its input

WINDOW = ((0, 0), (0, 1), (1, 0), (1, 1))  # a pooling window's pixels, in reading order
STEEP = 1e30  # a ramp this steep is a step, and takes one pass where Greater and Cast take two
TIE_BREAK = 1e-20  # far under any difference of two activations, and far over float32's least
CHANNEL_BLOCK = 8  # onnxruntime's fast convolutions need a multiple of this many channels
ROUNDING = 2e-6  # of a layer's largest value: numbers this close may swap places in float32
EXACT = 1e-12  # likewise: numbers this close in float64 are equal, but for the order of their sums


def export_gradient(net: SimpleNet, images: Images) -> bytes:
    """`images` and `classes` to `gradient`, compared with autograd on these and on flat images."""
    net = on_cpu(net)
    data = gradient_graph(net)
    images = with_flat_images(images)
    classes = np.arange(len(images)) % net.linear.out_features
    require("the simple model's gradient", gradient_errors(net, data, images, classes))
    return data


def gradient_errors(
    net: SimpleNet, graph: bytes, images: Images, classes: np.ndarray
) -> np.ndarray:
    """Each image's relative error against autograd, over the pixels that no close call reaches."""
    expected = input_gradient(net, as_tensor(images, net), torch.from_numpy(classes))
    unsettled = np.stack([close_calls(net, *pair) for pair in zip(images, classes, strict=True)])
    inputs = {"images": images, "classes": classes}
    return errors(graph, inputs, expected, floor=1e-12, ignored=unsettled[:, None])


def gradient_graph(net: SimpleNet) -> bytes:
    graph = Graph("input gradient")
    x = normalised_input(graph, net)
    classes = graph.input("classes", np.int64, ["N"])
    shape = net.architecture.pooled(net.height), net.architecture.pooled(net.width)

    # Pooling drops an odd last row or column, so the gradient there is 0.
    rows, columns = net.height % POOL, net.width % POOL
    if rows or columns:
        x = graph.op("Slice", x, [0, 0], [net.height - rows, net.width - columns], [2, 3])

    *early, last = folded_blocks(net)
    backwards = []
    for block in early:
        x, backward = _block(graph, x, block)
        backwards.append(backward)
    features, backward = (_pool_by_rank if early else _pool_by_phase)(graph, x, last, shape)

    gradient = _margin_gradient(graph, net, features, classes, shape)
    gradient = backward(graph.op("Mul", gradient, _positive(graph, features)))
    for backward in reversed(backwards):
        gradient = backward(gradient)
    if rows or columns:
        gradient = graph.op("Pad", gradient, [0, 0, 0, 0, 0, 0, rows, columns])
    graph.output(gradient, "gradient", np.float32, ["N", 3, net.height, net.width])
    return graph.serialize()


@torch.no_grad()
def close_calls(net: SimpleNet, image: np.ndarray, own: int) -> np.ndarray:
    """The pixels (H, W) under a ReLU, a pooling window or a rival class that rounding decides.

    The gradient jumps there, so two right answers may differ from one processor to the next.
    Exact ties are no close call: both sides must break them alike.
    """
    unsettled = np.zeros(image.shape[:2], bool)

    def mark(gaps: Tensor, scale: Tensor, stride: int, side: int) -> None:
        close = ((gaps > EXACT * scale) & (gaps < ROUNDING * scale)).flatten(0, -3).any(0)
        for top, left in (stride * close.nonzero()).tolist():
            unsettled[top : top + side, left : left + side] = True

    x, side = net.normalise(as_tensor(image[None], net)).double(), 1
    for weight, bias in folded_blocks(net):
        x, side = F.conv2d(x, weight.double(), bias.double()), side + KERNEL - 1
        scale = x.abs().max()
        mark(x.abs(), scale, 1, side)
        x = F.relu(x)
    windows = x.unfold(2, POOL, POOL).unfold(3, POOL, POOL).flatten(-2).movedim(-1, 0)
    mark(windows.amax(0) - windows, scale, POOL, side + POOL - 1)

    features, weight = windows.amax(0).flatten(), linear_weight(net).double()
    rivals = np.delete((weight @ features + net.linear.bias).numpy(), own)
    reach = ROUNDING * float((weight.abs() @ features + net.linear.bias.abs()).max())
    return unsettled | (np.count_nonzero(rivals > rivals.max(initial=-np.inf) - reach) > 1)


def _margin_gradient(
    graph: Graph, net: SimpleNet, features: str, classes: str, shape: tuple[int, int]
) -> str:
    """The linear layer's row for the class, less its row for the best other class (eq. 6)."""
    weight = graph.constant(linear_weight(net))
    logits = graph.op("Gemm", graph.op("Flatten", features), weight, net.linear.bias, transB=1)
    own = graph.op("Equal", graph.op("Unsqueeze", classes, [1]), np.arange(net.linear.out_features))
    rival = graph.op("ArgMax", graph.op("Where", own, -np.inf, logits), axis=1, keepdims=0)
    rows = graph.op("Sub", graph.op("Gather", weight, classes), graph.op("Gather", weight, rival))
    return graph.op("Reshape", rows, [-1, net.architecture.filters, *shape])


def _block(graph: Graph, x: str, block: Block) -> tuple[str, Backward]:
    y = graph.op("Relu", graph.op("Conv", x, *block))

    def backward(gradient: str) -> str:
        return _transposed(graph, graph.op("Mul", gradient, _positive(graph, y)), block[0])

    return y, backward


def _pool_by_phase(
    graph: Graph, x: str, block: Block, shape: tuple[int, int]
) -> tuple[str, Backward]:
    """A block and its pooling, with a strided convolution for each pixel of the window.

    No full-size activation is ever made, which pays where there are many filters on few channels.
    """
    weight, bias = block
    height, width = POOL * shape[0] + 1, POOL * shape[1] + 1
    shifted = (graph.op("Slice", x, [i, j], [i + height, j + width], [2, 3]) for i, j in WINDOW)
    a, b, c, d = (graph.op("Conv", part, weight, bias, strides=[POOL, POOL]) for part in shifted)
    upper, lower = graph.op("Max", a, b), graph.op("Max", c, d)

    def where_greater(gradient: str, later: str, earlier: str) -> str:
        return graph.op("Mul", gradient, graph.floats(graph.op("Greater", later, earlier)))

    def backward(gradient: str) -> str:
        to_lower = where_greater(gradient, lower, upper)
        to_upper = graph.op("Sub", gradient, to_lower)
        to_b, to_d = where_greater(to_upper, b, a), where_greater(to_lower, d, c)
        # a gets to_upper − to_b and c gets to_lower − to_d: the kernels do those subtractions.
        ka, kb, kc, kd = (F.pad(weight, (j, 1 - j, i, 1 - i)) for i, j in WINDOW)
        parts = graph.op("Concat", to_upper, to_b, to_lower, to_d, axis=1)
        kernel = torch.cat([ka, kb - ka, kc, kd - kc])
        return graph.op("ConvTranspose", parts, kernel, strides=[POOL, POOL])

    return graph.op("Relu", graph.op("Max", upper, lower)), backward


def _pool_by_rank(
    graph: Graph, x: str, block: Block, shape: tuple[int, int]
) -> tuple[str, Backward]:
    """A block and its pooling, at full size. Pixels that equal the maximum are ranked by place."""
    weight, bias = block
    y = graph.op("Relu", graph.op("Conv", x, weight, bias))

    def pool(value: str) -> str:
        return graph.op("MaxPool", value, kernel_shape=[POOL, POOL], strides=[POOL, POOL])

    def spread(value: str) -> str:
        scales = np.array([1, 1, POOL, POOL], np.float32)
        nearest = {"coordinate_transformation_mode": "asymmetric", "nearest_mode": "floor"}
        return graph.op("Resize", value, "", scales, **nearest)

    features = pool(y)

    def backward(gradient: str) -> str:
        earliness = np.tile(TIE_BREAK * np.array([[4, 3], [2, 1]]), shape)
        rank = graph.op("Add", graph.op("Sub", y, spread(features)), earliness)
        winner = graph.floats(graph.op("Equal", rank, spread(pool(rank))))
        return _transposed(graph, graph.op("Mul", winner, spread(gradient)), weight)

    return features, backward


def _transposed(graph: Graph, gradient: str, weight: Tensor) -> str:
    """The gradient at a convolution's input."""
    if weight.shape[1] % CHANNEL_BLOCK:
        return graph.op("ConvTranspose", gradient, weight)
    return graph.op("Conv", gradient, weight.transpose(0, 1).flip(2, 3), pads=[2] * 4)


def _positive(graph: Graph, x: str) -> str:
    """1 where x > 0, else 0: the slope of the ReLU."""
    return graph.op("HardSigmoid", x, alpha=STEEP, beta=0.0)
