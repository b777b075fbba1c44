"""What the scanner says of one image."""

from dataclasses import astuple, dataclass, fields
from typing import Literal

CLEAN, POISONED, TROUBLE = 0, 1, 2  # the exit codes
UNLABELLED = -1  # in place of a class's position, for an image that is judged without a label

Box = tuple[float, float, float, float]  # left, top, right and bottom, as shares of an image


@dataclass(frozen=True, slots=True)
class Verdict:
    """One line of output. The fields, in this order, are the JSON keys and the CSV columns."""

    path: str
    verdict: Literal["clean", "poisoned", "error"]
    score: float | None = None  # in [0, 1]; 0.5 is the threshold of the closest trigger
    trigger: str | None = None
    target_class: str | None = None
    overlay: str | None = None
    reason: str | None = None

    @property
    def box(self) -> Box | None:
        """Where a region was found. It is no field, so that programs can rely on those."""
        return None

    def with_box(self, box: Box | None) -> "Verdict":
        return BoxedVerdict(*astuple(self)[: len(fields(Verdict))], box) if box else self  # type: ignore[call-arg]


@dataclass(frozen=True, slots=True)
class BoxedVerdict(Verdict):
    box: Box | None = None
