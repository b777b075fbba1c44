"""Boxes and captions in one record: a table's row, a JSON file, or a Python dataset's item.

That covers Hugging Face's `objects`, LabelMe's `shapes`, torchvision's targets, and a row for each
box.
"""

import ast
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from typing import Any

from vbd_scan.datasets.annotations.values import MALFORMED, Annotation, Box, around, numbers
from vbd_scan.datasets.column_names import plain

_HOLDERS = ("objects", "object", "shapes", "annotations", "annotation", "instances", "target")
_BOXES = ("bbox", "bboxes", "boxes", "box", "bndbox")
_CORNERS = ("xmin", "ymin", "xmax", "ymax"), ("x1", "y1", "x2", "y2")
CLASS_FIELDS = (
    *("categoryname", "classname", "category", "categories", "label", "labels", "class"),
    *("classes", "classlabels", "categoryid", "classid", "name"),
)
_CAPTION = re.compile(
    r".*(caption|prompt)s?\d*|(en|alt|raw)?(text|txt)|sentences?(raw)?|description|comment"
)
_MAX_DEPTH = 3
_MAX_SPELT = 1 << 20  # characters of a list that is written out in a CSV cell
UNNAMED = "object"  # the class of boxes that have none


def is_caption(field: str) -> bool:
    return bool(_CAPTION.fullmatch(_plain(field)))


def is_annotation(field: str) -> bool:
    """Whether a field of this name may hold a caption or a box."""
    return is_caption(field) or _plain(field) in (*_HOLDERS, *_BOXES, *_CORNERS[0], *_CORNERS[1])


def read(record: Mapping[Any, Any], names: Sequence[str] = ()) -> Annotation:
    """`names` are those of the boxes' classes by number, where the set has any."""
    captions = tuple(
        text for key, value in record.items() if is_caption(str(key)) for text in _texts(value)
    )
    try:
        boxes = _boxes(record, names, 0)
    except (*MALFORMED, SyntaxError, RecursionError, MemoryError):
        return Annotation(None, (), captions, "one of its boxes is not a class and four numbers")
    return Annotation(None if boxes is None else tuple(boxes), (), captions)


@lru_cache(maxsize=1024)
def _plain(field: str) -> str:
    return plain(field)


def _texts(value: Any) -> Iterator[str]:
    for item in value if isinstance(value, list | tuple) else [value]:
        text = item.get("raw") if isinstance(item, Mapping) else item
        if isinstance(text, str) and text.strip():
            yield text.strip()


def _boxes(value: Any, names: Sequence[str], depth: int) -> list[Box] | None:
    """None where it does not speak of boxes."""
    value = _unwrapped(value)
    if isinstance(value, list | tuple) and depth <= _MAX_DEPTH:
        found = [_boxes(item, names, depth + 1) for item in value if isinstance(item, Mapping)]
        boxed = not value or any(some is not None for some in found)
        return [box for some in found for box in some or ()] if boxed else None
    if not isinstance(value, Mapping) or depth > _MAX_DEPTH:
        return None
    fields = {_plain(str(key)): item for key, item in value.items()}
    for holder in _HOLDERS:
        if (boxes := _boxes(fields.get(holder), names, depth + 1)) is not None:
            return boxes
    return _own_boxes(fields, names)


def _own_boxes(fields: dict[str, Any], names: Sequence[str]) -> list[Box] | None:
    label = next((fields[key] for key in CLASS_FIELDS if fields.get(key) is not None), None)
    key = next((key for key in _BOXES if fields.get(key) is not None), None)
    given = _unwrapped(fields[key]) if key else None
    if isinstance(given, Mapping):
        fields, given = {_plain(str(key)): item for key, item in given.items()}, None
    if isinstance(given, list | tuple):
        if given and not isinstance(_unwrapped(given[0]), list | tuple):
            return [_unsure(_name(label, names), given)]
        labels = _unwrapped(label)
        labels = labels if isinstance(labels, list | tuple) else [labels] * len(given)
        return [_unsure(_name(n, names), box) for n, box in zip(labels, given, strict=True)]
    for corners in _CORNERS:
        if all(corner in fields for corner in corners):
            edges = [fields[corner] for corner in corners]
            blank = all(edge in ("", None) for edge in edges)
            return [] if blank else [Box(_name(label, names), around(edges))]
    if "points" in fields and label is not None:
        points = numbers(number for point in fields["points"] for number in point)
        if fields.get("shapetype") == "circle":
            x, y, radius = *points[:2], math.dist(points[:2], points[2:])
            points = [x - radius, y - radius, x + radius, y + radius]
        return [Box(_name(label, names), around(points))]
    return None


def _unwrapped(value: Any) -> Any:
    """A tensor, or a list that is written out in a cell, as a list."""
    if isinstance(value, str) and value[:1] in ("[", "{") and len(value) <= _MAX_SPELT:
        text = re.sub(r"\b(null|true|false)\b", "None", value.replace("\\", ""))
        return ast.literal_eval(text)
    return value.tolist() if hasattr(value, "tolist") else value


def _unsure(name: str, given: Any) -> Box:
    first, second, third, fourth = numbers(_unwrapped(given))
    return Box(name, (first, second, third, fourth), "unsure")


def _name(label: Any, names: Sequence[str]) -> str:
    label = label.tolist() if hasattr(label, "tolist") else label
    if isinstance(label, float) and label.is_integer():
        label = int(label)
    if isinstance(label, int) and 0 <= label < len(names):
        return names[label]
    return UNNAMED if label is None else str(label).strip()
