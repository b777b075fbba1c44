"""Checking an ONNX graph against the PyTorch code that it was written from."""

import copy
from collections.abc import Mapping
from typing import TypeVar

import numpy as np
import torch

from vbd_scan.engine.runtime import Session
from vbd_scan.errors import VbdError
from vbd_scan.imaging.views import Images

TOLERANCE = 1e-4  # float32 sums in another order differ by about 1e-6

Net = TypeVar("Net", bound=torch.nn.Module)


def compare(
    name: str,
    graph: bytes,
    inputs: Mapping[str, np.ndarray],
    expected: np.ndarray | torch.Tensor,
    tolerance: float = TOLERANCE,
) -> None:
    """Raise unless the graph's output for each image is within `tolerance` of `expected`.

    The error is relative to that image's output, or absolute where its norm is under 1.
    """
    require(name, errors(graph, inputs, expected, floor=1.0), tolerance)


def errors(
    graph: bytes,
    inputs: Mapping[str, np.ndarray],
    expected: np.ndarray | torch.Tensor,
    floor: float,
    ignored: np.ndarray | bool = False,
) -> np.ndarray:
    """For each image, ‖output − expected‖ / max(‖expected‖, floor); infinite if shapes differ.

    Where `ignored` is true, any finite output is right.
    """
    if isinstance(expected, torch.Tensor):
        expected = expected.detach().cpu().numpy()
    actual = Session(graph).run(**inputs)
    if actual.shape != expected.shape:
        return np.full(len(expected), np.inf)
    wanted = expected.reshape(len(expected), -1).astype(np.float64)
    difference = (actual.astype(np.float64) - expected) * np.logical_not(ignored)
    distance = np.linalg.norm(difference.reshape(wanted.shape), axis=1)
    return distance / np.maximum(np.linalg.norm(wanted, axis=1), floor)


def require(name: str, error: np.ndarray, tolerance: float = TOLERANCE) -> None:
    if not (error <= tolerance).all():  # a NaN fails too
        raise VbdError(
            f"The ONNX graph of {name} differs from PyTorch by {error.max():.1e}, so nothing was "
            "written. Install the versions of torch and onnxruntime in constraints.txt."
        )


def with_flat_images(images: Images) -> Images:
    """`images`, then black, grey and white ones and one that is half flat. Flat regions tie."""
    flat = np.empty((4, *images.shape[1:]), np.uint8)
    flat[:3] = np.array([0, 128, 255], np.uint8)[:, None, None, None]
    flat[3] = images[0]
    flat[3, : images.shape[1] // 2] = (40, 90, 200)
    return np.concatenate([images, flat])


def on_cpu(net: Net) -> Net:
    """A copy to compare with. A GPU rounds more coarsely, and may break ties by chance."""
    return copy.deepcopy(net).cpu().eval()
