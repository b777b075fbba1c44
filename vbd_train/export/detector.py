"""The paper's gradient detector as ONNX."""

import numpy as np
import torch

from vbd_scan.imaging.views import Images
from vbd_train.export.compare import compare, on_cpu, with_flat_images
from vbd_train.export.graph import Graph
from vbd_train.findings import Finding
from vbd_train.learning.networks import POOL, GradientDetector
from vbd_train.paper.probing import gradients


def export_detector(finding: Finding, images: Images) -> bytes:
    """`gradient` to `logit`, compared with PyTorch on images in the simple model's view."""
    detector, model, target = finding.detector, finding.gradient_of, finding.pattern.target
    if not isinstance(detector, GradientDetector) or model is None or target is None:
        raise ValueError("this finding's detector does not read a gradient")
    detector = on_cpu(detector)
    graph = Graph("gradient detector")
    x = graph.input("gradient", np.float32, ["N", 3, detector.height, detector.width])
    convolution = detector.convolution.state_dict()
    x = graph.op("Conv", x, convolution["weight"] * detector.gain, convolution["bias"])
    x = graph.op("MaxPool", graph.op("Relu", x), kernel_shape=[POOL, POOL], strides=[POOL, POOL])
    weight = detector.linear.weight.reshape(-1, detector.convolution.out_channels).T.reshape(1, -1)
    logit = graph.op("Gemm", graph.op("Flatten", x), weight, detector.linear.bias, transB=1)
    graph.output(graph.op("Squeeze", logit, [1]), "logit", np.float32, ["N"])
    data = graph.serialize()

    inputs = gradients(model, with_flat_images(images), target).cpu()
    with torch.no_grad():
        compare("a gradient detector", data, {"gradient": inputs.numpy()}, detector(inputs))
    return data
