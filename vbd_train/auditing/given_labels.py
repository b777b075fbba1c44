"""Labels as Python programs hold them, turned into class names, or into none."""

from collections.abc import Sequence
from enum import Enum
from typing import Any, NamedTuple

import numpy as np

from vbd_scan.datasets.sources.readers.stores.labels import label_text
from vbd_scan.verdict import UNLABELLED

MAX_DISTINCT_SHARE = 0.5  # with more different labels than this, they are captions or ids


class _OneHot(NamedTuple):
    position: int
    length: int


class _Other(Enum):
    NO_SINGLE_CLASS = "several classes, boxes or a mask"


Label = str | _OneHot | _Other | None


def label_of(value: Any) -> Label:
    """One row's label, in a form that is small whatever it came as."""
    if getattr(value, "ndim", 0) > 1:
        return _Other.NO_SINGLE_CLASS
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        if len(value) <= 1:
            return label_of(value[0]) if value else None
        shares = all(isinstance(share, int | float) and 0 <= share <= 1 for share in value)
        if shares and np.isclose(sum(value), 1, atol=1e-3):
            return _OneHot(int(np.argmax(value)), len(value))
        return _Other.NO_SINGLE_CLASS
    if isinstance(value, dict):
        return _Other.NO_SINGLE_CLASS
    text = label_text(value)
    return None if text in ("", str(UNLABELLED)) else text


def named(labels: Sequence[Label], names: Sequence[str]) -> tuple[list[str | None], list[str]]:
    """Each row's class, and a note where labels were given but are no classes."""
    forms = {label.length if isinstance(label, _OneHot) else 0 for label in labels if label}
    unused: list[str | None] = [None] * len(labels)
    if _Other.NO_SINGLE_CLASS in labels or len(forms) > 1:
        return unused, [f"The labels are not used: some hold {_Other.NO_SINGLE_CLASS.value}."]
    unique = len(set(names)) == len(names)  # ImageNet has two classes called crane
    by_number = {str(number): str(name) for number, name in enumerate(names) if unique}
    texts = [str(label.position) if isinstance(label, _OneHot) else label for label in labels]
    classes = [by_number.get(text, text) if isinstance(text, str) else None for text in texts]
    distinct = len(set(classes) - {None})
    if distinct == 1 or distinct > MAX_DISTINCT_SHARE * len(classes):
        why = "all are the same" if distinct == 1 else "most images have one of their own"
        return unused, [f"The labels are not used: {why}."]
    return classes, []
