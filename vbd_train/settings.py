"""What a user can choose about a training run. This module does not import PyTorch."""

from dataclasses import dataclass, field
from typing import Literal, get_args

from vbd_scan.errors import VbdError
from vbd_train.paper.settings import PaperSettings

Method = Literal["auto", "overlays", "paper"]  # every search; fixed patterns alone; the paper's
DeviceName = Literal["auto", "cpu", "cuda"]
NO_ENCODER = "none"
MAX_SEED = 2**63 - 1  # the most that NumPy, PyTorch and a manifest all take


@dataclass(frozen=True)
class Settings:
    method: Method = "auto"
    seed: int = 0
    device: DeviceName = "auto"
    paper: PaperSettings = field(default_factory=PaperSettings)  # for the method `paper` alone
    # For the method `auto` alone: a model's name or folder, or NO_ENCODER. None lets it choose.
    encoder: str | None = None
    scheduler: str | None = None  # the address of a Dask cluster that is to run the encoder

    def __post_init__(self) -> None:
        for name, value, kind in (
            ("method", self.method, Method),
            ("device", self.device, DeviceName),
        ):
            if value not in get_args(kind):
                raise VbdError(
                    f"There is no {name} {value!r}. Choose from {', '.join(get_args(kind))}."
                )
        if self.encoder not in (None, NO_ENCODER) and self.method != "auto":
            raise VbdError(f"--method {self.method} uses no encoder. Leave out one of the two.")
        if self.scheduler is not None and self.device == "cuda":
            raise VbdError("A cluster works on its CPUs. Leave out --device cuda or --scheduler.")
        if not 0 <= self.seed <= MAX_SEED:
            raise VbdError(f"The seed is {self.seed}. Give a number from 0 to {MAX_SEED}.")
