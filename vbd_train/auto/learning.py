"""The one training loop behind the default method's small networks."""

from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn import functional as F

WARM_UP = 0.15  # the share of the steps over which the rate rises
WEIGHT_DECAY = 0.1


def minimise(net: nn.Module, loss: Callable[[int], Tensor], steps: int, rate: float) -> None:
    """Descend on `loss(step)`, and leave `net` frozen."""
    parameters = net.train().requires_grad_().parameters()
    optimiser = torch.optim.AdamW(parameters, weight_decay=WEIGHT_DECAY, fused=True)
    for step in range(steps):
        done = (step + 0.5) / steps
        optimiser.param_groups[0]["lr"] = rate * min(done / WARM_UP, (1 - done) / (1 - WARM_UP))
        with torch.enable_grad():
            loss(step).backward()
        optimiser.step()
        optimiser.zero_grad()
    net.eval().requires_grad_(False)


def contrast_loss(logits: Tensor) -> Tensor:
    """For a batch whose first half is clean and whose second is not.

    The halves are equal, so a fitted logit is a log-likelihood ratio.
    """
    clean, blended = logits.chunk(2)
    return (F.softplus(clean).mean() + F.softplus(-blended).mean()) / 2
