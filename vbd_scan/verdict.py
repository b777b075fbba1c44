"""What the scanner says of one image."""

from dataclasses import dataclass
from typing import Literal

CLEAN, POISONED, TROUBLE = 0, 1, 2  # the exit codes
UNLABELLED = -1  # in place of a class's position, for an image that is judged without a label

Box = tuple[float, float, float, float]  # left, top, right and bottom, as shares of an image


@dataclass(frozen=True, slots=True)
class Verdict:
    """One line of output. The fields, in this order, are the JSON keys and the CSV columns.

    Only JSON has `box`, and only where a region was found.
    """

    path: str
    verdict: Literal["clean", "poisoned", "error"]
    score: float | None = None  # in [0, 1]; 0.5 is the threshold of the closest trigger
    trigger: str | None = None
    target_class: str | None = None
    overlay: str | None = None
    reason: str | None = None
    box: Box | None = None
