"""What the two kinds of region hand on to be put into words and pictures."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from vbd_scan.bundle.manifest import Threshold
from vbd_train.content.odds import LabelOdds
from vbd_train.dataset import Rows
from vbd_train.findings import Graphs
from vbd_train.judge.ruling import Candidate
from vbd_train.regions.matte import Matte


@dataclass(frozen=True)
class Region:
    """A region with its detector, which has read every photograph."""

    graphs: Graphs
    carriers: Rows  # the surest first
    boxes: np.ndarray  # (len(carriers), 4) as a scan gives them
    candidate: Candidate
    own_class: Threshold
    any_class: Threshold
    evidence: Mapping[str, float | str]
    matte: Matte | None = None  # of a copied picture; an object differs from image to image
    odds: LabelOdds | None = None
