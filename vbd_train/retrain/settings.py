"""The choices of stage 7. This module does not import PyTorch."""

from dataclasses import dataclass


@dataclass(frozen=True)
class RetrainSettings:
    epochs: int | None = None  # None: `stage7.EPOCHS`, or more for a small set
    fine_tune: bool = False  # go on from the poisoned classifier, not from scratch
    seed: int = 0
    device: str = "auto"
