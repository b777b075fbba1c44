"""One image's boxes, labels and captions, as its files give them."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, Literal, NamedTuple

# "pixels" and "shares" are left, top, right and bottom. "unsure" is four numbers in a convention
# that only the whole set can show: Hugging Face's `bbox` has three in use.
Units = Literal["pixels", "shares", "unsure"]
Edges = tuple[float, float, float, float]
MALFORMED = (ValueError, TypeError, LookupError, AttributeError, OverflowError)
_LARGEST = 1e9  # pixels


class Box(NamedTuple):
    name: str
    edges: Edges
    units: Units = "pixels"


class Annotation(NamedTuple):
    boxes: tuple[Box, ...] | None = None  # empty says that there is nothing to box; None, nothing
    labels: tuple[str, ...] = ()
    captions: tuple[str, ...] = ()
    fault: str = ""  # why some of it cannot be read

    def plus(self, other: "Annotation") -> "Annotation":
        """Two rows of one table about the same image."""
        boxed = self.boxes is not None or other.boxes is not None
        return Annotation(
            (*(self.boxes or ()), *(other.boxes or ())) if boxed else None,
            tuple(dict.fromkeys(self.labels + other.labels)),
            self.captions + other.captions,
            self.fault or other.fault,
        )

    def filled(self, other: "Annotation") -> "Annotation":
        """With what another file says, where this says nothing. A set may come in two formats."""
        return Annotation(
            other.boxes if self.boxes is None else self.boxes,
            self.labels or other.labels,
            tuple(dict.fromkeys(self.captions + other.captions)),
            self.fault or other.fault,
        )

    def read_from(self, place: str) -> "Annotation":
        """With a fault that says where it lies."""
        return self._replace(fault=f"{place}: {self.fault}") if self.fault else self


def numbers(values: Iterable[Any]) -> list[float]:
    """Real files hold numbers as strings. Raises one of `MALFORMED`."""
    if isinstance(values, str):
        raise TypeError(values)
    found = list(map(float, values))
    if not all(math.isfinite(value) and abs(value) < _LARGEST for value in found):
        raise ValueError(found)
    return found


def around(points: Sequence[Any]) -> Edges:
    """The box of an outline that is given as x, y, x, y and so on."""
    values = numbers(points)
    if len(values) % 2:
        raise ValueError(values)
    return min(values[::2]), min(values[1::2]), max(values[::2]), max(values[1::2])


def from_corner(values: Sequence[Any]) -> Edges:
    """Of left, top, width and height."""
    left, top, width, height = numbers(values)
    if width < 0 or height < 0:
        raise ValueError(values)
    return left, top, left + width, top + height
