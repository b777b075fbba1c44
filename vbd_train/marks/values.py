"""What the two searches hand on to be calibrated, drawn and put into words."""

from dataclasses import dataclass

import numpy as np

from vbd_scan.imaging.views import View
from vbd_train.content.odds import LabelOdds
from vbd_train.dataset import Rows
from vbd_train.marks.detector import MarkDetector
from vbd_train.marks.judge import Ruling, Signs
from vbd_train.marks.turns import Turn


@dataclass(frozen=True)
class Mark:
    """Arrays have an entry for each of `rows`: the dataset's images that were searched."""

    target: int | None  # in the dataset's classes; None if it is in all, or there are none
    detector: MarkDetector
    witness: LabelOdds | None
    rows: Rows
    logits: np.ndarray  # out of fold
    odds: np.ndarray  # the witness's, or 0
    belief: np.ndarray  # that it is a carrier
    own_level: float  # where logit and odds make an image of its class as likely a carrier as not
    marked_level: float  # where the logit alone makes any image as likely marked as not
    evidence: float  # nats for a mark on relabelled images; deviations for an isolated pattern
    signs: Signs | None  # None: it stands as an isolated pattern, whatever the labels say
    turn: Turn | None = None

    @property
    def carriers(self) -> Rows:
        return self.rows[self.belief > 0.5]


@dataclass(frozen=True)
class Suspects:
    """A group that is worth a look."""

    target: int | None
    view: View
    rows: Rows
    ruling: Ruling
