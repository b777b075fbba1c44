"""What every search is given."""

from dataclasses import dataclass, field

import torch

from vbd_scan.progress import Progress, silent
from vbd_train.dataset import Dataset
from vbd_train.embeddings import Embeddings
from vbd_train.settings import Settings


@dataclass(frozen=True)
class Inputs:
    dataset: Dataset
    settings: Settings = field(default_factory=Settings)
    device: torch.device | str = "cpu"
    progress: Progress = silent
    embeddings: Embeddings | None = None

    @property
    def seed(self) -> int:
        return self.settings.seed
