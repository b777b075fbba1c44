"""The simple model as ONNX."""

import numpy as np
import torch
from torch import Tensor

from vbd_scan.imaging.views import Images
from vbd_train.export.compare import compare, on_cpu, with_flat_images
from vbd_train.export.graph import Graph
from vbd_train.learning.networks import NORM_EPSILON, POOL, SimpleNet, as_tensor


def export_model(net: SimpleNet, images: Images) -> bytes:
    """`images` to `logits`, compared with PyTorch on these images and on flat ones."""
    net = on_cpu(net)
    graph = Graph("simple model")
    x = normalised_input(graph, net)
    for weight, bias in folded_blocks(net):
        x = graph.op("Relu", graph.op("Conv", x, weight, bias))
    x = graph.op("MaxPool", x, kernel_shape=[POOL, POOL], strides=[POOL, POOL])
    logits = graph.op("Gemm", graph.op("Flatten", x), linear_weight(net), net.linear.bias, transB=1)
    graph.output(logits, "logits", np.float32, ["N", net.linear.out_features])
    data = graph.serialize()

    images = with_flat_images(images)
    with torch.no_grad():
        compare("the simple model", data, {"images": images}, net(as_tensor(images, net)))
    return data


def normalised_input(graph: Graph, net: SimpleNet) -> str:
    """Declare `images`, and give what `net.normalise` makes of them."""
    images = graph.input("images", np.uint8, ["N", net.height, net.width, 3])
    x = graph.planes(images)
    x = graph.op("Sub", x, net.mean[:, None, None])
    return graph.op("Div", x, net.deviation[:, None, None])


def folded_blocks(net: SimpleNet) -> list[tuple[Tensor, Tensor]]:
    """Each block's convolution with its batch norm folded in, as a weight and a bias."""
    blocks = []
    for convolution, norm in zip(net.convolutions, net.norms, strict=True):
        kernel, state = convolution.state_dict()["weight"], norm.state_dict()
        scale = state["weight"].double() / (state["running_var"].double() + NORM_EPSILON).sqrt()
        bias = state["bias"] - scale * state["running_mean"]
        blocks.append(((kernel * scale[:, None, None, None]).float().cpu(), bias.float().cpu()))
    return blocks


def linear_weight(net: SimpleNet) -> Tensor:
    """The linear layer's weight for features in ONNX's (C, H, W) order: (classes, features)."""
    weight = net.linear.weight.detach().cpu()
    return weight.reshape(len(weight), -1, net.architecture.filters).transpose(1, 2).flatten(1)
