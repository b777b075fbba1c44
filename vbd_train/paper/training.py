"""What the training of these networks shares: the optimiser, batches, and repeatable randomness."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import nn

from vbd_train.allocator import keep_freed_memory
from vbd_train.dataset import Rows

MOMENTUM = 0.9
WEIGHT_DECAY = 5e-4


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
            net.parameters(), rate, MOMENTUM, weight_decay=WEIGHT_DECAY, fused=True
        )
        self._rate, self._steps, self._done = rate, steps, 0

    def step(self, loss: torch.Tensor) -> None:
        self._optimiser.param_groups[0]["lr"] = self._rate * max(0, 1 - self._done / self._steps)
        self._optimiser.zero_grad()
        loss.backward()
        self._optimiser.step()
        self._done += 1


def shuffled(rows: Rows, size: int, rng: np.random.Generator) -> Iterator[Rows]:
    """Epoch after epoch of batches of about `size`, each sorted for the sake of a memory map."""
    while True:
        for batch in np.array_split(rng.permutation(rows), math.ceil(len(rows) / size)):
            yield np.sort(batch)
