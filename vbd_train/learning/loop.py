"""The training loops, and repeatable randomness.

The loops call PyTorch's optimisers as functions. Its classes start CUDA at every step, even for a
network on the CPU, and take two seconds to import the compiler.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.optim.adamw import adamw
from torch.optim.sgd import sgd

from vbd_train.learning.allocator import keep_freed_memory
from vbd_train.learning.threads import stop_if_abandoned

MOMENTUM, SGD_DECAY = 0.9, 5e-4  # the paper's
ADAM_DECAY = 0.1  # keeps a small network from learning its few examples by heart
WARM_UP = 0.15  # the share of the steps over which the rate rises

Net = TypeVar("Net", bound=nn.Module)
_building = threading.Lock()


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed PyTorch's generator for the CPU inside the block. All threads share it."""
    before = torch.get_rng_state()
    torch.default_generator.manual_seed(seed)
    try:
        yield
    finally:
        torch.set_rng_state(before)


def built(make: Callable[[], Net], seed: int | np.random.Generator) -> Net:
    """A new network whose weights depend on `seed` alone, whatever other threads are building."""
    with _building, seeded(seed if isinstance(seed, int) else int(seed.integers(2**63))):
        return make()


class Descent:
    """The paper's SGD, at a rate that falls to zero over `steps`, so that short runs settle."""

    def __init__(self, net: nn.Module, rate: float, steps: int) -> None:
        keep_freed_memory()
        self._weights: list[Tensor] = list(net.parameters())
        self._momenta: list[Tensor | None] = [torch.zeros_like(w) for w in self._weights]
        self._rate, self._steps, self._done = rate, steps, 0

    def step(self, loss: Tensor) -> None:
        gradients = _gradients(loss, self._weights)
        with torch.no_grad():
            sgd(
                self._weights,
                gradients,
                self._momenta,
                fused=True,
                weight_decay=SGD_DECAY,
                momentum=MOMENTUM,
                lr=self._rate * max(0, 1 - self._done / self._steps),
                dampening=0,
                nesterov=False,
                maximize=False,
            )
        self._done += 1


def minimise(net: nn.Module, loss: Callable[[int], Tensor], steps: int, rate: float) -> None:
    """Descend on `loss(step)` with AdamW, and leave `net` frozen."""
    keep_freed_memory()
    weights: list[Tensor] = list(net.train().requires_grad_().parameters())
    means, squares = ([torch.zeros_like(weight) for weight in weights] for _ in range(2))
    counts = [torch.zeros((), device=weight.device) for weight in weights]
    for step in range(steps):
        done = (step + 0.5) / steps
        with torch.enable_grad():
            gradients = _gradients(loss(step), weights)
        with torch.no_grad():
            adamw(
                weights,
                gradients,
                means,
                squares,
                [],
                counts,
                fused=True,
                amsgrad=False,
                beta1=0.9,
                beta2=0.999,
                lr=rate * min(done / WARM_UP, (1 - done) / (1 - WARM_UP)),
                weight_decay=ADAM_DECAY,
                eps=1e-8,
                maximize=False,
            )
    net.eval().requires_grad_(False)


def _gradients(loss: Tensor, weights: list[Tensor]) -> list[Tensor]:
    """Each laid out in memory as its weight is, which the fused optimisers take for granted."""
    stop_if_abandoned()
    loss.backward()
    gradients = [torch.zeros_like(w) if w.grad is None else w.grad for w in weights]
    for weight in weights:
        weight.grad = None
    return gradients


def contrast_loss(logits: Tensor) -> Tensor:
    """For a batch whose first half is clean and whose second is not.

    The halves are equal, so a fitted logit is a log-likelihood ratio.
    """
    clean, blended = logits.chunk(2)
    return (F.softplus(clean).mean() + F.softplus(-blended).mean()) / 2
