"""The paper's settings. This module does not import PyTorch, so that `--help` can show them."""

import math
from dataclasses import dataclass

from vbd_scan.errors import VbdError


@dataclass(frozen=True)
class PaperSettings:
    """Defaults are the paper's, but for the cheaper training that this package lists."""

    # Stage 1
    ensemble: tuple[tuple[int, int], ...] = ((64, 1), (10, 2), (16, 2))  # filters and blocks
    epochs: int | None = None  # None: as `stage1_model.default_steps` says
    batch_size: int = 64  # the paper's 256 falls out of a CPU's cache
    learning_rate: float = 0.01
    holdout: float = 0.2  # of each class: stages 2–4 look at images that the model has not seen
    largest_side: int = 64  # the paper's largest; the model reads a reduced copy of larger images
    suspects: int = 20
    # Stages 2 and 4
    significance: float = 0.01
    min_attack_success: float = 0.33
    # The vote
    min_votes: int = 1
    weakness_weight: float = 0.6  # of the model's error rate, against attack success
    # Stage 5
    detector_epochs: int = 8
    detector_images: int = 4000  # of other classes, each used clean and patched
    min_alpha: float = 0.2
    min_detector_accuracy: float = 0.75

    def __post_init__(self) -> None:
        counts = {
            "epochs": (1 if self.epochs is None else self.epochs, 1),
            "batch size": (self.batch_size, 2),  # batch norm needs two
            "largest side": (self.largest_side, 8),
            "number of suspects": (self.suspects, MIN_SUSPECTS),
            "number of votes": (self.min_votes, 1),
            "number of detector epochs": (self.detector_epochs, 1),
            "number of detector images": (self.detector_images, 10),
            "ensemble's size": (len(self.ensemble), self.min_votes),
            "smallest model": (min((min(model) for model in self.ensemble), default=1), 1),
        }
        for name, (count, least) in counts.items():
            if count < least:
                raise VbdError(f"The {name} is {count}. Give {least} or more.")
        shares = {
            "significance": self.significance,
            "least attack success": self.min_attack_success,
            "weakness weight": self.weakness_weight,
            "least alpha": self.min_alpha,
            "least detector accuracy": self.min_detector_accuracy,
        }
        for name, share in shares.items():
            if not 0 <= share <= 1:
                raise VbdError(f"The {name} is {share}. Give a number from 0 to 1.")
        if not 0 < self.holdout < 1:
            raise VbdError(f"The holdout is {self.holdout}. Give a number between 0 and 1.")
        if not 0 < self.learning_rate < math.inf:
            raise VbdError(f"The learning rate is {self.learning_rate}. Give a number above 0.")


MIN_SUSPECTS = 5  # with fewer on each side, the class test cannot reach p < 0.01
