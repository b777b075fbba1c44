"""Manifests that are one JSON document: COCO, FiftyOne, Label Studio, and plain lists or maps."""

import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from vbd_scan.datasets.annotations import Annotation, coco
from vbd_scan.datasets.annotations.records import is_annotation
from vbd_scan.datasets.layouts.tables.cells import is_image_name, names_in, paths_in
from vbd_scan.datasets.layouts.tables.columns import SAMPLE_ROWS, Columns, choose
from vbd_scan.datasets.layouts.tables.large import read_coco
from vbd_scan.datasets.layouts.tables.table import (
    Changes,
    Labelling,
    NoManifest,
    Row,
    Table,
    TableError,
)
from vbd_scan.datasets.layouts.tables.text import encoding_of, open_text
from vbd_scan.datasets.options import AUTO, LayoutOptions
from vbd_scan.datasets.sources.entries import Source, cause
from vbd_scan.datasets.sources.split_names import HELD_OUT, TRAIN

MAX_CHARACTERS = 64 << 20  # a document is parsed whole, which takes a few times its size
_ENTRIES, _COCO = "the entries", "the COCO annotations"
_OUTLINES = ("segmentation", "keypoints")  # most of a document's bulk


class _TooLarge(TableError):
    pass


class _Entry(NamedTuple):
    """One image's record, and where the document holds it."""

    holder: Any
    key: int | str
    record: dict[str, Any]
    annotation: Annotation | None = None


@dataclass(frozen=True)
class Document(Table):
    columns: Columns
    listed: tuple[Row, ...]

    def rows(self) -> Iterator[Row]:
        return iter(self.listed)

    @property
    def annotates(self) -> bool:
        said = any(row.annotation for row in self.listed[:1])
        return said or any(map(is_annotation, self.columns.header))

    def annotation_of(self, row: Row) -> Annotation:
        return row.annotation or self.columns.annotation(row)

    def where(self, row: Row) -> str:
        return f"entry {row.lines.start} of {self.source.path}"

    def edited(self, changes: Changes) -> bytes:
        document = _parsed(self.source, None, -1)
        entries, gone = _entries(document)[1], set()
        for lines in sorted(changes, key=lambda lines: -lines.start):  # so that places stay
            holder, key, record, _ = entries[lines.start - 1]
            old, change, row = holder[key], changes[lines], self.columns.row(lines, record)
            if not change or not row:
                gone.add(str(old.get("id")) if isinstance(old, dict) else "")
                del holder[key]
            elif old is record:
                holder[key] = self.columns.changed(row, *change)
            elif isinstance(holder, dict):
                holder[change[0]] = holder.pop(key)
            elif isinstance(old, dict):
                old["file_name"] = change[0]
            else:
                holder[key] = [change[0], *old[1:]] if isinstance(old, list) else change[0]
        if _is_coco(document) and "annotations" in document:
            notes = _objects(document["annotations"])
            document["annotations"] = [n for n in notes if str(n.get("image_id")) not in gone]
        return json.dumps(document).encode()


def read_document(source: Source, options: LayoutOptions) -> Document:
    try:
        form, entries = _entries(_parsed(source, _without_outlines, MAX_CHARACTERS + 1))
    except _TooLarge:
        form, entries = _COCO, [_coco_entry(None, 0, *pair) for pair in read_coco(source)]
        if not entries:
            raise
    if not entries:
        raise NoManifest(f"{source.path} lists no images.")
    body = [entry.record for entry in entries[:SAMPLE_ROWS]]
    keys = tuple(dict.fromkeys(key for record in body for key in record))
    columns = choose(source.path, keys, body, AUTO if form else options)
    rows = tuple(
        row._replace(annotation=entry.annotation)
        for number, entry in enumerate(entries, 1)
        if (row := columns.row(range(number, number + 1), entry.record))
    )
    labelling = replace(columns.labelling, sure=bool(options.label_column))
    if form:
        labelling = Labelling(form if any(row.labels for row in rows) else "")
    return Document(source, labelling, columns, rows)


def _parsed(source: Source, hook: Callable[[dict[str, Any]], Any] | None, most: int) -> Any:
    try:
        with open_text(source, encoding_of(source)) as file:
            text = file.read(most)
        if len(text) == most:
            raise _TooLarge(
                f"{source.path} is past the limit of {MAX_CHARACTERS >> 20} MiB for one JSON "
                "document that is not COCO's. Save its labels as CSV or JSON Lines."
            )
        return json.loads(text, object_hook=hook)
    except (ValueError, RecursionError, OSError) as error:
        why = cause(error) if isinstance(error, OSError) else "it is not JSON"
        line = getattr(error, "lineno", 1)
        raise TableError(f"{source.path}, line {line}: {why}. Mend that line.") from None


def _without_outlines(record: dict[str, Any]) -> dict[str, Any]:
    for key in _OUTLINES if record.get("bbox") else ():
        record.pop(key, None)
    return record


def _entries(document: Any) -> tuple[str, list[_Entry]]:
    """The name of its form, unless its records have columns of their own, and the records."""
    if isinstance(document, list):
        return _of_list(document)
    if not isinstance(document, dict):
        return "", []
    if _is_coco(document):
        return _COCO, _of_coco(document)
    if isinstance(labels := document.get("labels"), dict):  # FiftyOne
        classes = document.get("classes")
        names = {str(n): c for n, c in enumerate(classes)} if isinstance(classes, list) else {}
        named = {key: [names.get(n, n) for n in names_in(v)] for key, v in labels.items()}
        return _ENTRIES, [_Entry(labels, key, _pair(key, {"labels": named[key]})) for key in labels]
    # Ids with labels, unlike numbers with the names of classes, have values that repeat.
    scalars = all(isinstance(value, str | int) for value in document.values())
    by_id = scalars and 2 * len(set(document.values())) <= len(document)
    if document and (by_id or all(map(is_image_name, document))):
        return _ENTRIES, [_Entry(document, k, _pair(k, v)) for k, v in document.items()]
    lists = {key: _of_list(value) for key, value in document.items() if isinstance(value, list)}
    if lists.keys() & TRAIN and lists.keys() <= TRAIN | HELD_OUT:
        column = "split"
    elif len(lists) == len(document) > 1 and all(_are_paths(v) for v in document.values()):
        column = "label"
    else:
        naming = [found for found in lists.values() if found[1] and _names_image(found[1][0])]
        if naming:
            return naming[0][0], [entry for _, entries in naming for entry in entries]
        return max(lists.values(), key=lambda found: len(found[1]), default=("", []))
    return _ENTRIES, [
        entry._replace(record=entry.record | {column: key})
        for key, (_, entries) in lists.items()
        for entry in entries
    ]


def _names_image(entry: _Entry) -> bool:
    return any(is_image_name(path) for value in entry.record.values() for path in paths_in(value))


def _of_list(items: list[Any]) -> tuple[str, list[_Entry]]:
    if _objects(items):
        return "", [_Entry(items, at, v) for at, v in enumerate(items) if isinstance(v, dict)]
    pairs = [item if isinstance(item, list) else [item] for item in items]
    return _ENTRIES, [
        _Entry(items, at, _pair(pair[0], pair[1] if len(pair) > 1 else None))
        for at, pair in enumerate(pairs)
        if pair and _are_paths(pair[:1])
    ]


def _of_coco(document: dict[str, Any]) -> list[_Entry]:
    said, images = coco.read(lambda key: _objects(document.get(key))), document["images"]
    return [
        _coco_entry(images, at, image.get("file_name"), said.get(str(image.get("id")), said[""]))
        for at, image in enumerate(images)
        if isinstance(image, dict)
    ]


def _coco_entry(images: Any, at: int, name: Any, said: Annotation) -> _Entry:
    return _Entry(images, at, _pair(name, {"labels": list(said.labels)}), said)


def _is_coco(document: Any) -> bool:
    images = _objects(document.get("images")) if isinstance(document, dict) else []
    return bool(images) and {"id", "file_name"} <= images[0].keys()


def _objects(items: Any) -> list[dict[str, Any]]:
    return [item for item in items if isinstance(item, dict)] if isinstance(items, list) else []


def _are_paths(items: list[Any]) -> bool:
    return all(isinstance(item, str) and ("/" in item or is_image_name(item)) for item in items)


def _pair(path: Any, label: Any) -> dict[str, Any]:
    return {"path": path, "label": {"labels": list(names_in(label))}}
