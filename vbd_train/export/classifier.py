"""Stage 7's classifier as ONNX."""

import json
from collections.abc import Sequence

import numpy as np
import onnx
import torch

from vbd_scan.imaging.views import Images
from vbd_train.export.compare import compare, on_cpu, with_flat_images
from vbd_train.export.graph import Graph
from vbd_train.learning.networks import POOL, as_tensor
from vbd_train.retrain.classifier import CENTRE, SPREAD, Classifier


def export_classifier(net: Classifier, classes: Sequence[str], images: Images) -> bytes:
    """`images` to `logits`, compared with PyTorch. The metadata's `classes` names the columns."""
    net = on_cpu(net)
    graph = Graph("classifier")
    x = graph.input("images", np.uint8, ["N", net.view.height, net.view.width, 3])
    x = graph.planes(x)
    x = graph.op("Div", graph.op("Sub", x, CENTRE), SPREAD)
    for convolution, norm in zip(net.convolutions, net.norms, strict=True):
        x = graph.op("Conv", x, convolution.get_parameter("weight"), pads=[1] * 4)
        x = graph.op(
            "MaxPool", x, kernel_shape=[POOL] * 2, strides=[POOL] * 2, auto_pad="SAME_UPPER"
        )
        x = graph.op("Relu", graph.batch_norm(x, norm))
    logits = graph.op("Gemm", graph.op("Flatten", x), net.linear.weight, net.linear.bias, transB=1)
    graph.output(logits, "logits", np.float32, ["N", len(classes)])
    model = onnx.load_from_string(graph.serialize())
    onnx.helper.set_model_props(model, {"classes": json.dumps(list(classes))})
    data: bytes = model.SerializeToString()

    images = with_flat_images(images)
    with torch.no_grad():
        compare("the classifier", data, {"images": images}, net(as_tensor(images, net)))
    return data
