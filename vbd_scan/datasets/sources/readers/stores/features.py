"""What Hugging Face's `datasets` says of a table's columns: their types, and the classes' names."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from vbd_scan.datasets.annotations import records
from vbd_scan.datasets.column_names import plain
from vbd_scan.datasets.sources.readers import Container
from vbd_scan.datasets.sources.readers.stores.labels import label_text

_CARDS = ("README.md", "../README.md", "../../README.md")  # shards lie in data/ or CONFIG/SPLIT/
_MAX_CARD_BYTES = 4 << 20  # ImageNet-21k's names take 1 MB
_MALFORMED = (ValueError, TypeError, LookupError, AttributeError, RecursionError)
FRONT_MATTER = re.compile(r"\A\ufeff?\s*---[ \t]*\r?\n(.*?\n)---", re.DOTALL)

Features = dict[str, Any]  # by column, in the form of dataset_info.json


def in_schema(metadata: dict[bytes, bytes] | None) -> Features:
    with suppress(*_MALFORMED):
        return dict(json.loads((metadata or {})[b"huggingface"])["info"]["features"])
    return {}


def beside(container: Container, columns: list[str]) -> Features:
    """From the dataset's own description, for shards that another tool wrote."""
    with suppress(*_MALFORMED):
        return dict(json.loads(container.sibling("dataset_info.json") or b"")["features"])
    for name in _CARDS:
        if card := container.sibling(name):
            fitting = [found for found in _in_card(card) if found.keys() == set(columns)]
            if fitting:  # each configuration has its own, and they may differ
                return fitting[0] if all(found == fitting[0] for found in fitting) else {}
    return {}


def has_type(feature: Any, name: str) -> bool:
    """Whether a feature is of this type, or a list of it."""
    return _inner(feature).get("_type") == name


def class_names(feature: Any) -> tuple[str, ...]:
    names = _inner(feature).get("names")
    return tuple(map(label_text, names)) if isinstance(names, list) else ()


def box_classes(described: Features) -> tuple[str, ...]:
    """The names of the boxes' classes: in a column of objects, or in one beside the boxes."""
    holders = [_inner(kind) for name, kind in described.items() if records.is_annotation(name)]
    for fields in (*holders, described):
        kinds = {plain(name): kind for name, kind in fields.items()}
        for field in records.CLASS_FIELDS:
            if names := class_names(kinds.get(field)):
                return names
    return ()


def field_of(feature: Any, name: str) -> Any:
    return _inner(feature).get(name)


def _inner(feature: Any) -> dict[str, Any]:
    if isinstance(feature, list) and feature:
        return _inner(feature[0])
    if not isinstance(feature, dict):
        return {}
    return _inner(feature["feature"]) if "_type" in feature and "feature" in feature else feature


def _in_card(card: bytes) -> Iterator[Features]:
    import yaml

    front = FRONT_MATTER.match(card[:_MAX_CARD_BYTES].decode(errors="replace"))
    with suppress(yaml.YAMLError, *_MALFORMED):
        # With the base loader every value is text, so that a class named `no` keeps its name.
        info = yaml.load(front[1] if front else "", yaml.BaseLoader)["dataset_info"]
        for config in info if isinstance(info, list) else [info]:
            yield {column["name"]: _from_card(column) for column in config["features"]}


def _from_card(column: dict[str, Any]) -> dict[str, Any]:
    kind = column.get("dtype") or column.get("sequence") or column.get("list")
    if isinstance(kind, dict) and "class_label" in kind:
        names = kind["class_label"]["names"]
        ordered = [names[key] for key in sorted(names, key=int)] if type(names) is dict else names
        return {"_type": "ClassLabel", "names": ordered}
    return {"_type": kind.capitalize()} if isinstance(kind, str) else {}
