"""A row's labels, from and to the forms in which stores keep them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

_FLAGS = (-1, 0, 1)  # CelebA's "no" and CheXpert's "unsure" are -1


def label_text(value: object) -> str:
    """A label as a class name: 3, 3.0 and b"3" are all "3". Empty where there is none."""
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    if isinstance(value, float):
        return "" if math.isnan(value) else str(int(value) if value.is_integer() else value)
    return "" if value is None else str(value).strip()


def are_flags(values: Sequence[Any]) -> bool:
    return all(value in _FLAGS or value != value for value in values)


@dataclass(frozen=True)
class Coding:
    """How one array or column says what class a row has."""

    names: tuple[str, ...] = ()  # of the classes by number, where the store has them
    by_place: bool = False  # a row is a flag or a score for each class, not a list of classes
    signed: bool = False  # -1 is a class, as in a set of -1 and 1. Else it marks no label

    def read(self, value: Any) -> tuple[str, ...]:
        if not isinstance(value, list):
            name = self._name(value)
            return (name,) if name else ()
        if self.by_place and len(value) > 1:
            value = _chosen(value)
        return tuple(dict.fromkeys(filter(None, map(self._name, value))))

    def written(self, old: Any, label: str) -> Any:
        """What stands for `label` in the place of `old`. None if nothing can."""
        if isinstance(old, str | bytes):
            return label.encode() if isinstance(old, bytes) else label
        if isinstance(old, list) and not (self.by_place and len(old) > 1):
            new = self.written(old[0], label) if old else None
            return None if new is None else [new]
        text = str(self.names.index(label)) if label in self.names else label
        if not (text.isascii() and text.isdecimal()):
            return None
        if isinstance(old, list):
            flags = [type(value)(at == int(text)) for at, value in enumerate(old)]
            return flags if any(flags) else None
        return type(old)(int(text)) if type(old) in (int, float) else None

    def _name(self, value: Any) -> str:
        text = label_text(value)
        return self._by_number.get(text, text)

    @cached_property
    def _by_number(self) -> dict[str, str]:
        names = {str(number): name for number, name in enumerate(self.names)}
        return names if self.signed else names | {"-1": ""}


def _chosen(row: list[Any]) -> list[int]:
    """The classes that a row of flags sets, or the best in a row of scores."""
    if are_flags(row):
        return [at for at, value in enumerate(row) if value == 1]
    if not all(isinstance(value, float) for value in row) or all(v.is_integer() for v in row):
        return []  # a box, a count or the like
    best = max(range(len(row)), key=row.__getitem__)
    return [at for at, value in enumerate(row) if 0.5 < value <= 1] or [best]
