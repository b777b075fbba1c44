"""A mark that stands, with its detector."""

from dataclasses import dataclass

import numpy as np

from vbd_train.content.odds import LabelOdds
from vbd_train.dataset import Rows
from vbd_train.judge.ruling import Candidate
from vbd_train.marks.detect.detector import MarkDetector
from vbd_train.marks.features.turns import Turn


@dataclass(frozen=True)
class Mark:
    """Arrays have an entry for each of `rows`: the dataset's images that were searched."""

    candidate: Candidate
    target: int | None  # in the dataset's classes; None if it is in all, or there are none
    detector: MarkDetector
    rows: Rows
    logits: np.ndarray  # out of fold
    belief: np.ndarray  # that it is a carrier
    label_odds: LabelOdds | None = None
    odds: np.ndarray | float = 0.0  # as those give them
    own_level: float = 0  # where logit and odds make an image of its class an even bet
    marked_level: float = 0  # where the logit alone makes any image as likely marked as not
    turn: Turn | None = None

    @property
    def carriers(self) -> Rows:
        return self.rows[self.belief > 0.5]
