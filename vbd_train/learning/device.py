"""Where PyTorch computes."""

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
