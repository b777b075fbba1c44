"""The baseline: stage 6 as one would first write it, in PyTorch with autograd."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import onnx
import torch
from onnx import numpy_helper
from torch import Tensor, nn

from vbd_scan.bundle.manifest import Bundle, SimpleModel, Trigger
from vbd_scan.datasets.sources.entries import read_content
from vbd_scan.errors import ImageError, VbdError
from vbd_scan.imaging.decode import decode
from vbd_scan.processes import allow
from vbd_scan.verdict import UNLABELLED
from vbd_scan.workers.job import SCORE_SECONDS, Chunk, Cut
from vbd_train.learning.networks import KERNEL, POOL, Architecture, margin

STAND_IN_FILTERS = 32  # as in the paper's detector


@dataclass(frozen=True)
class BaselineJob:
    """Gives each image's highest logit, with the bundle's own weights.

    A pixel trigger has no gradient detector, so an untrained one stands in: it takes as long.
    """

    bundle: Bundle

    def start(self) -> Callable[[Chunk], np.ndarray]:
        torch.set_num_threads(1)
        manifest, files = self.bundle.manifest, self.bundle.files
        models = {
            model.id: (model, *_rebuilt(files[model.model])) for model in manifest.simple_models
        }
        stages = []
        for trigger in manifest.triggers:
            model, net, scaling = models[trigger.simple_model or manifest.simple_models[0].id]
            target = manifest.classes.index(trigger.target_class or manifest.classes[0])
            stages.append((model.view, net, scaling, target, self._detector(trigger, model)))

        def examine(chunk: Chunk) -> np.ndarray:
            allow(SCORE_SECONDS)
            images = {}
            for row, content in enumerate(chunk.contents):
                assert not isinstance(content, Cut)  # only an audit sends those
                try:
                    images[row] = decode(read_content(content)).image
                except ImageError:
                    continue
            highest = np.full(len(chunk.contents), -np.inf, np.float32)
            for view, net, (mean, deviation), target, detector in stages:
                rows = [row for row in images if chunk.labels[row] in (target, UNLABELLED)]
                if not rows:
                    continue
                batch = torch.from_numpy(np.stack([view.of(images[row]) for row in rows]))
                x = ((batch.permute(0, 3, 1, 2).float() - mean) / deviation).contiguous()
                total = margin(net(x.requires_grad_()), torch.full((len(rows),), target)).sum()
                (gradient,) = torch.autograd.grad(total, x)
                highest[rows] = np.maximum(highest[rows], detector(gradient)[:, 0].numpy())
            return highest

        return examine

    def _detector(self, trigger: Trigger, model: SimpleModel) -> nn.Module:
        if trigger.reads == "gradient":
            return _rebuilt(self.bundle.files[trigger.detector])[0]
        shape = Architecture(STAND_IN_FILTERS, blocks=1)
        features = shape.filters * shape.pooled(model.view.height) * shape.pooled(model.view.width)
        layers = nn.Conv2d(3, shape.filters, KERNEL), nn.ReLU(), nn.MaxPool2d(POOL), nn.Flatten()
        return nn.Sequential(*layers, nn.Linear(features, 1)).requires_grad_(False)


def _rebuilt(graph: bytes) -> tuple[nn.Module, list[Tensor]]:
    """An exported network as PyTorch layers, and the mean and deviation that it starts with."""
    model = onnx.load_from_string(graph).graph
    constants = {c.name: torch.tensor(numpy_helper.to_array(c)) for c in model.initializer}
    plain = {"Relu": nn.ReLU(), "MaxPool": nn.MaxPool2d(POOL), "Flatten": nn.Flatten()}
    layers: list[nn.Module] = []
    scaling: list[Tensor] = []
    for node in model.node:
        weights = [constants[name] for name in node.input if name in constants]
        if node.op_type in ("Conv", "Gemm") and len(weights) == 2:
            outputs, inputs = weights[0].shape[:2]
            is_conv = node.op_type == "Conv"
            layers.append(
                nn.Conv2d(inputs, outputs, KERNEL) if is_conv else nn.Linear(inputs, outputs)
            )
            layers[-1].load_state_dict({"weight": weights[0], "bias": weights[1]})
        elif node.op_type in plain:
            layers.append(plain[node.op_type])
        elif node.op_type in ("Sub", "Div"):
            scaling += weights
        elif node.op_type not in ("Transpose", "Cast", "Squeeze", "Identity"):
            raise VbdError(
                f"The baseline cannot rebuild this bundle's {node.op_type} in PyTorch. "
                "Use --baseline-images 0."
            )
    return nn.Sequential(*layers).requires_grad_(False), scaling
