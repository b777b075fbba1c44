"""Labels as Python programs hold them, turned into class names, or into none."""

from collections.abc import Iterable, Mapping, Sequence
from enum import Enum
from typing import Any, NamedTuple

import numpy as np

from vbd_scan.datasets.sources.readers.stores.labels import label_text
from vbd_scan.verdict import UNLABELLED

MAX_DISTINCT_SHARE = 0.5  # with more different labels than this, they are captions or ids
_FLAGS = frozenset({"0", "1", "-1", ""})


class _OneHot(NamedTuple):
    position: int
    length: int


class _Several(NamedTuple):
    values: tuple[str, ...]  # names or numbers, or a flag for each class


class _Other(Enum):
    NO_CLASS = "boxes, a mask or the like"


Label = str | _OneHot | _Several | _Other | None


def label_of(value: Any) -> Label:
    """One row's label, in a form that is small whatever it came as."""
    if getattr(value, "ndim", 0) > 1 or hasattr(value, "convert"):
        return _Other.NO_CLASS
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        if len(value) <= 1:
            return label_of(value[0]) if value else None
        shares = all(isinstance(share, int | float) and 0 <= share <= 1 for share in value)
        if shares and np.isclose(sum(value), 1, atol=1e-3):
            return _OneHot(int(np.argmax(value)), len(value))
        if not all(isinstance(item, str | int | float) for item in value):
            return _Other.NO_CLASS
        return _Several(tuple(label_text(int(v) if isinstance(v, bool) else v) for v in value))
    if isinstance(value, Mapping):
        return _Other.NO_CLASS
    text = label_text(value)
    return None if text in ("", str(UNLABELLED)) else text


def several_named(labels: Sequence[Label], names: Sequence[str]) -> list[tuple[str, ...]] | None:
    """Each row's classes, if some rows have several."""
    lists = [label.values for label in labels if isinstance(label, _Several)]
    if not lists or _Other.NO_CLASS in labels:
        return None
    flags = len(set(map(len, lists))) == 1 and {v for some in lists for v in some} <= _FLAGS
    by_number = _by_number(names)

    def classes(label: Label) -> Iterable[object]:
        if isinstance(label, _OneHot):
            return [label.position] if flags else range(2)  # the list [0, 1] looks like one
        if isinstance(label, _Several):
            on = (at for at, value in enumerate(label.values) if value == "1")
            return on if flags else label.values
        return filter(None, [label])

    rows = [tuple(dict.fromkeys(by_number.get(str(c), str(c)) for c in classes(x))) for x in labels]
    distinct = len({name for row in rows for name in row})
    return rows if distinct <= MAX_DISTINCT_SHARE * len(rows) else None


def _by_number(names: Sequence[str]) -> dict[str, str]:
    unique = len(set(names)) == len(names)  # ImageNet has two classes called crane
    return {str(number): str(name) for number, name in enumerate(names) if unique}


def named(labels: Sequence[Label], names: Sequence[str]) -> tuple[list[str | None], list[str]]:
    """Each row's class, and a note where labels were given but are no classes."""
    forms = {label.length if isinstance(label, _OneHot) else 0 for label in labels if label}
    unused: list[str | None] = [None] * len(labels)
    if len(forms) > 1 or any(isinstance(label, _Several | _Other) for label in labels):
        return unused, ["The labels are not used: some are not one class."]
    by_number = _by_number(names)
    texts = [str(label.position) if isinstance(label, _OneHot) else label for label in labels]
    classes = [by_number.get(text, text) if isinstance(text, str) else None for text in texts]
    distinct = len(set(classes) - {None})
    if distinct == 1 or distinct > MAX_DISTINCT_SHARE * len(classes):
        why = "all are the same" if distinct == 1 else "most images have one of their own"
        return unused, [f"The labels are not used: {why}."]
    return classes, []
