"""Where PyTorch computes, and how precisely."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch

from vbd_scan.errors import VbdError


def torch_device(name: str) -> torch.device:
    """The device for `auto`, `cpu` or `cuda`."""
    if name != "cpu" and torch.cuda.is_available():
        return torch.device("cuda")
    if name == "cuda":
        cause = "finds no GPU" if torch.version.cuda else "was built without CUDA"
        raise VbdError(f"This PyTorch {cause}, so --device cuda cannot be had. Use --device cpu.")
    return torch.device("cpu")


@contextmanager
def full_precision() -> Iterator[None]:
    """Compute in true float32, repeatably, inside the block. It also serves as a decorator.

    A GPU's TF32 keeps 10 bits, which rounds a faint trigger away. Nothing here starts CUDA.
    """
    backends: Any = torch.backends
    wanted: list[tuple[Any, str, Any]] = [
        (backends.cudnn, "deterministic", True),
        (backends.cudnn, "benchmark", False),
    ]
    if hasattr(backends, "fp32_precision"):  # from PyTorch 2.9, which refuses a mix of both ways
        kinds = [backends.cuda.matmul, backends.cudnn.conv, backends.cudnn.rnn]
        kinds += [backends.mkldnn.matmul, backends.mkldnn.conv]
        wanted += [(kind, "fp32_precision", "ieee") for kind in kinds]
    else:
        wanted += [(kind, "allow_tf32", False) for kind in (backends.cuda.matmul, backends.cudnn)]
    with ExitStack() as undo:
        for owner, name, value in wanted:
            undo.callback(setattr, owner, name, getattr(owner, name))
            setattr(owner, name, value)
        yield
