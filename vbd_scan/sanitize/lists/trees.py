"""JSON, YAML and XML: each list, map or run of like elements in them is a sheet."""

import io
import json
from collections.abc import Callable, Iterator, Sequence
from typing import Any
from xml.etree import ElementTree

from vbd_scan.datasets.layouts.tables.text import encoded, encoding_of, open_text
from vbd_scan.datasets.sources import Source
from vbd_scan.datasets.sources.readers.stores.outline import Cell, cell_of
from vbd_scan.sanitize.lists.sheet import Document, Sheet

KEYS = "key"  # the column of a map's keys
_MOST_FIELDS = 64  # more make a map, not a record
_MOST_IN_ROW = 8  # more make a list of its own, not a pair or a row


def read_json(source: Source) -> Document:
    with open_text(source, encoding := encoding_of(source)) as file:
        tree = json.load(file)
    return _of_tree(source, tree, lambda: encoded(json.dumps(tree), encoding))


def read_yaml(source: Source) -> Document:
    import yaml

    try:
        tree = yaml.safe_load(source.read())
    except yaml.YAMLError as error:
        raise ValueError from error
    return _of_tree(source, tree, lambda: yaml.safe_dump(tree, sort_keys=False).encode())


def read_xml(source: Source) -> Document:
    events = list(ElementTree.iterparse(io.BytesIO(source.read()), ("start-ns", "start")))
    parents = [element for event, element in events if event == "start"]
    runs: list[tuple[Any, list[Any], Sheet]] = []
    for parent in parents:
        by_tag: dict[str, list[Any]] = {}
        for child in parent:
            by_tag.setdefault(child.tag, []).append(child)
        for tag, children in by_tag.items():
            if len(children) > 1 or children[0].attrib:
                columns = columns_of(list(map(_fields_of, children)))
                runs.append((parent, children, Sheet(source, tag, len(children), columns, False)))

    def rewritten() -> bytes:
        for parent, children, sheet in runs:
            gone = {id(children[row]) for row in sheet.gone}
            parent[:] = [child for child in parent if id(child) not in gone]
        for prefix, address in (value for event, value in events if event == "start-ns"):
            ElementTree.register_namespace(prefix, address)
        return bytes(ElementTree.tostring(parents[0], "utf-8", xml_declaration=True))

    return Document([sheet for _, _, sheet in runs], rewritten)


def columns_of(items: Sequence[Any]) -> dict[str, list[Cell]]:
    columns: dict[str, list[Cell]] = {}
    for row, item in enumerate(items):
        for name, cell in _cells(item):
            if name in columns or len(columns) < _MOST_FIELDS:
                if name not in columns:
                    columns[name] = [()] * len(items)
                columns[name][row] = cell
    return columns


def _cells(item: Any, depth: int = 0) -> Iterator[tuple[str, Cell]]:
    if _is_record(item) and depth < 3:
        for key, value in item.items():
            if isinstance(value, dict):
                yield from ((f"{key}.{name}", cell) for name, cell in _cells(value, depth + 1))
            elif not isinstance(value, list) or (len(value) <= _MOST_IN_ROW and _has_text(value)):
                yield str(key), cell_of(value)
    elif isinstance(item, list) and len(item) <= _MOST_IN_ROW:
        yield from ((str(at), cell_of(v)) for at, v in enumerate(item) if not isinstance(v, list))
    elif not isinstance(item, dict | list):
        yield "0", cell_of(item)


def _has_text(items: list[Any]) -> bool:
    return any(isinstance(item, str) for item in items)


def _is_record(item: Any) -> bool:
    return isinstance(item, dict) and len(item) <= _MOST_FIELDS and not _is_numbered(item)


def _is_numbered(items: dict[Any, Any]) -> bool:
    return all(str(key) == str(at) for at, key in enumerate(items))


def _fields_of(element: Any) -> dict[str, str]:
    leaves = {child.tag: (child.text or "").strip() for child in element if not len(child)}
    return {"0": (element.text or "").strip(), **element.attrib, **leaves}


def _of_tree(source: Source, tree: Any, dump: Callable[[], bytes]) -> Document:
    found = [(node, _sheet(source, name, node)) for name, node in _collections(tree, "", set())]

    def rewritten() -> bytes:
        for node, sheet in found:
            keys = list(node) if isinstance(node, dict) else range(len(node))
            for row, number in sheet.numbers.items():
                node[keys[row]] = type(node[keys[row]])(number)
            if isinstance(node, list):
                node[:] = [item for row, item in enumerate(node) if row not in sheet.gone]
            for row in sheet.gone if isinstance(node, dict) else ():
                del node[keys[row]]
        return dump()

    return Document([sheet for _, sheet in found], rewritten)


def _collections(node: Any, name: str, seen: set[int]) -> Iterator[tuple[str, Any]]:
    """The lists and maps that are more than one row of another. YAML's may come twice."""
    if not isinstance(node, dict | list) or id(node) in seen:
        return
    seen.add(id(node))
    yield name, node
    if isinstance(node, dict):
        for key, value in node.items():
            yield from _collections(value, f"{name}/{key}".removeprefix("/"), seen)
        return
    for item in node:
        for key, inner in item.items() if _is_record(item) else [("", item)]:
            is_long = isinstance(inner, dict | list) and len(inner) > _MOST_IN_ROW
            first = next(iter(inner)) if is_long else None
            if isinstance(first, str | dict) or (is_long and not key):
                yield from _collections(inner, f"{name}/{key}".strip("/"), seen)


def _sheet(source: Source, name: str, node: Any) -> Sheet:
    if isinstance(node, list):
        return Sheet(source, name, len(node), columns_of(node))
    # A list or a map in a map is a sheet of its own.
    values = [None if isinstance(value, list) else _flat(value) for value in node.values()]
    columns = {KEYS: list(map(cell_of, node)), **columns_of(values)}
    return Sheet(source, name, len(node), columns, is_ordered=_is_numbered(node))


def _flat(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    return {key: inner for key, inner in value.items() if not isinstance(inner, dict | list)}
