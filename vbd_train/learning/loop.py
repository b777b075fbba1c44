"""The training loops, and repeatable randomness."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from vbd_train.learning.allocator import keep_freed_memory

MOMENTUM, SGD_DECAY = 0.9, 5e-4  # the paper's
ADAM_DECAY = 0.1  # keeps a small network from learning its few examples by heart
WARM_UP = 0.15  # the share of the steps over which the rate rises


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Make PyTorch repeatable inside the block, and leave its generators as they were."""
    with (
        torch.random.fork_rng(range(torch.cuda.device_count())),
        torch.backends.cudnn.flags(enabled=True, deterministic=True, allow_tf32=False),
    ):
        torch.manual_seed(seed)
        yield


class Descent:
    """The paper's SGD, at a rate that falls to zero over `steps`, so that short runs settle."""

    def __init__(self, net: nn.Module, rate: float, steps: int) -> None:
        keep_freed_memory()
        self._optimiser = torch.optim.SGD(
            net.parameters(), rate, MOMENTUM, weight_decay=SGD_DECAY, fused=True
        )
        self._rate, self._steps, self._done = rate, steps, 0

    def step(self, loss: Tensor) -> None:
        self._optimiser.param_groups[0]["lr"] = self._rate * max(0, 1 - self._done / self._steps)
        self._optimiser.zero_grad()
        loss.backward()
        self._optimiser.step()
        self._done += 1


def minimise(net: nn.Module, loss: Callable[[int], Tensor], steps: int, rate: float) -> None:
    """Descend on `loss(step)`, and leave `net` frozen."""
    parameters = net.train().requires_grad_().parameters()
    optimiser = torch.optim.AdamW(parameters, weight_decay=ADAM_DECAY, fused=True)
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
