"""The label evidence as ONNX."""

from typing import cast

import numpy as np
import torch

from vbd_scan.imaging.views import Images
from vbd_train.content.classifier import VIEW
from vbd_train.content.label_evidence import LIMIT, LabelEvidence
from vbd_train.export.compare import compare, on_cpu, with_flat_images
from vbd_train.export.graph import Graph


@torch.no_grad()
def export_doubts(module: torch.nn.Module, images: Images) -> bytes:
    """`images` to `doubt`, compared with PyTorch on these images and on flat ones."""
    evidence = cast(LabelEvidence, on_cpu(module))
    graph, net = Graph("label evidence"), evidence.net
    x = graph.input("images", np.uint8, ["N", VIEW.height, VIEW.width, 3])
    x = graph.planes(x)
    x = graph.op("Sub", graph.op("Div", x, 64.0), 2.0)
    for convolution, norm in zip(net.convolutions, net.norms, strict=True):
        x = graph.op("Conv", x, convolution.state_dict()["weight"], strides=[2, 2], pads=[1] * 4)
        x = graph.op("Relu", graph.batch_norm(x, norm))
    x = graph.op("Gemm", graph.op("Flatten", x), net.linear.weight, net.linear.bias, transB=1)
    likeness = graph.op("Softmax", x)
    sources, natives = (
        graph.op("MatMul", likeness, m) for m in (evidence.sources, evidence.natives)
    )
    doubt = graph.op("Clip", graph.op("Log", graph.op("Div", sources, natives)), -LIMIT, LIMIT)
    graph.output(doubt, "doubt", np.float32, ["N", evidence.sources.shape[1]])
    data = graph.serialize()

    images = with_flat_images(images)
    compare("the label evidence", data, {"images": images}, evidence(torch.from_numpy(images)))
    return data
