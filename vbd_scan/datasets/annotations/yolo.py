"""YOLO's text files: a class's number and a box or an outline on each line, in shares."""

import re
from contextlib import suppress

from vbd_scan.datasets.annotations.values import MALFORMED, Annotation, Box, around, numbers

_START = re.compile(r"\s*[0-9]+(\.[0-9e+]*)?[\s,]+-?[0-9.]")
_MOST_OUTSIDE = 1.0  # of the image's side; beyond it, the numbers are pixels or nonsense


def looks_like(text: str) -> bool:
    return bool(_START.match(text))


def read(text: str) -> Annotation:
    """Its boxes are named by their numbers."""
    boxes, fault = [], ""
    for number, line in enumerate(text.splitlines(), 1):
        try:
            boxes += [_box(line)] if line.strip() else []
        except MALFORMED:
            fault = fault or f"line {number} is not a class and a box"
    return Annotation(tuple(boxes), tuple(dict.fromkeys(box.name for box in boxes)), fault=fault)


def names_in(text: str) -> dict[int, str]:
    """`names` of a `data.yaml`. With the base loader, a class named `no` keeps its name."""
    if "names" not in text:
        return {}
    import yaml

    with suppress(yaml.YAMLError, RecursionError, *MALFORMED):
        names = yaml.load(text, yaml.BaseLoader)["names"]
        pairs = names.items() if isinstance(names, dict) else enumerate(names)
        if not isinstance(names, str):
            return {int(number): name for number, name in pairs if isinstance(name, str)}
    return {}


def _box(line: str) -> Box:
    label, *values = numbers(line.replace(",", " ").split())
    rest = values[4:]
    has_joints = not len(rest) % 3 and all(seen in (0, 1, 2) for seen in rest[2::3])
    if len(values) % 2 or has_joints:  # a box, and perhaps a confidence
        x, y, width, height = values[:4]
        edges = x - width / 2, y - height / 2, x + width / 2, y + height / 2
    else:
        edges = around(values)
    inside = min(edges) >= -_MOST_OUTSIDE and max(edges) <= 1 + _MOST_OUTSIDE
    whole = len(values) >= 4 and edges[0] <= edges[2] and edges[1] <= edges[3]
    if label < 0 or not (label.is_integer() and inside and whole):
        raise ValueError(line)
    return Box(str(int(label)), edges, "shares")
