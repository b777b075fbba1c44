"""A table of pyarrow's: which cells are images, which column is their label, and its rows."""

import os
import stat
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from vbd_scan.datasets.column_names import TYPED_LABEL_NAMES, named
from vbd_scan.datasets.sources.entries import Slice, read_content
from vbd_scan.datasets.sources.readers import Container, Fault, Row
from vbd_scan.datasets.sources.readers.stores import features, names
from vbd_scan.datasets.sources.readers.stores.annotated import annotations_in
from vbd_scan.datasets.sources.readers.stores.labels import Coding, are_flags, label_text
from vbd_scan.datasets.sources.readers.stores.likeness import as_numbers, may_hold_image
from vbd_scan.datasets.sources.spelt import MIN_NUMBERS, WAY_OUT
from vbd_scan.errors import ImageError
from vbd_scan.imaging.headers import MAX_FILE_BYTES, check_length, image_format, named_like_image

BATCH_BYTES = 1 << 20
FIRST_ROWS = 4  # until some are read, a row may be of any size
_MAX_BATCH_ROWS = 256
_FILE_WORDS = names.PICTURES | {"jpg", "jpeg", "png", "webp", "photo", "picture"}
_SPARE_COLUMNS = 3  # an id, a label or a split, beside a column for each pixel
_UNREAD = f"this column may hold images, as pixels, base64 or a format that is not read; {WAY_OUT}"


def batch_rows(batch: pa.RecordBatch) -> int:
    """How many rows like these to take next."""
    fitting = BATCH_BYTES * len(batch) // max(1, batch.nbytes)
    return max(1, min(fitting, 4 * len(batch), _MAX_BATCH_ROWS))


@dataclass
class _Column:
    """A column, or a field of a column of records."""

    name: str
    steps: tuple[int, ...]  # the column's number, then each field's
    has_bytes: bool
    has_text: bool
    is_images: bool  # every cell is meant as one
    unread: bool = False

    def of(self, batch: pa.RecordBatch) -> pa.Array:
        cells = batch.column(self.steps[0])
        for step in self.steps[1:]:
            cells = cells.flatten()[step]
        return cells


class Table:
    """Is shown a table's batches in order."""

    def __init__(self, container: Container, schema: pa.Schema) -> None:
        self._container, self._schema = container, schema
        self._features = features.in_schema(schema.metadata)
        self._columns = [
            column
            for at, field in enumerate(schema)
            for column in _columns(field, field.name, (at,), self._features.get(field.name))
        ]
        self._numbers = [at for at, field in enumerate(schema) if _is_number(field.type)]
        self._split = names.split_of(container.name)
        self.label_column = self._label_column()
        self._coding: Coding | None = None

    @property
    def has_bytes(self) -> bool:
        return any(column.has_bytes for column in self._columns)

    def read(self, batches: Iterable[pa.RecordBatch]) -> Iterator[Row | Fault]:
        start = 0
        for batch in filter(len, batches):
            yield from self._unread(batch)
            yield from self.rows(batch, start)
            start += len(batch)

    def rows(self, batch: pa.RecordBatch, start: int) -> Iterator[Row | Fault]:
        """The images of a batch whose first row is the table's row `start`."""
        columns = [column for column in self._columns if column.has_bytes or column.has_text]
        if not columns:
            return
        cells = zip(*(column.of(batch).to_pylist() for column in columns), strict=True)
        said = annotations_in(batch, self._features, self._container.options)
        each = zip(cells, self._labels(batch), self._splits(batch), said, strict=True)
        for row, (values, labels, split, annotation) in enumerate(each, start):
            found = False
            for column, value in zip(columns, values, strict=True):
                data = value.get("bytes") if type(value) is dict else value
                if column.is_images and type(data) is bytes and len(data) <= MAX_FILE_BYTES:
                    found = True
                    yield Row(f"{column.name}/{row}", data, labels, split, annotation)
                elif value is not None:
                    name = f"{column.name}/{row}"
                    found |= column.is_images
                    files = self._cell(column, name, value) if column.has_bytes else ()
                    others = self._named(name, value, values) if column.has_text else ()
                    for item in (*files, *others):
                        found = True
                        if type(item) is Row:
                            item = Row(item.name, item.content, labels, split, annotation)
                        yield item
            if not found and (first := next((c for c in columns if c.is_images), None)):
                yield Fault(f"{first.name}/{row}", "null image")

    def coding(self, batch: pa.RecordBatch) -> Coding:
        """How the label column is written, going by the first batch that is asked about."""
        if self._coding is None:
            assert self.label_column is not None
            field = self._schema.field(self.label_column)
            feature = self._features.get(field.name)
            if not self._features and not _holds(field.type, _is_text):
                feature = features.beside(self._container, self._schema.names).get(field.name)
            lists = [v for v in batch.column(self.label_column).to_pylist() if isinstance(v, list)]
            even = len({len(value) for value in lists}) == 1 and len(lists[0]) > 1
            by_place = even and (
                _holds(field.type, pa.types.is_floating) or all(map(are_flags, lists))
            )
            by_place &= not features.has_type(feature, "ClassLabel")
            self._coding = Coding(features.class_names(feature), by_place)
        return self._coding

    def file_named(self, path: str) -> Slice:
        """The file that a cell without bytes stands for. `Dataset.to_parquet` leaves such cells."""
        folders = [""]
        if self._container.on_disk:
            home = os.path.dirname(self._container.on_disk)
            folders = [home, os.path.dirname(home), ""]
        for folder in folders:
            with suppress(OSError, ValueError):
                place = os.path.abspath(os.path.join(folder, path))
                if stat.S_ISREG((status := os.stat(place)).st_mode):
                    return Slice(place, 0, status.st_size)
        raise ImageError(f"its image is not in the table, and {path[:200]} is no file here")

    def _named(self, name: str, value: Any, row: Any) -> Iterator[Row | Fault]:
        """The images that a cell's paths name, but for those that the walk or the row has."""
        on_disk, walked = self._container.on_disk, self._container.walked
        for number, text in enumerate(filter(named_like_image, _texts(value))):
            inner = name if type(value) is str else f"{name}.{number}"
            leaves = os.path.isabs(text) or text.startswith("..")
            if "://" in text or not (leaves or on_disk):
                continue
            try:
                place = self.file_named(text)
            except ImageError as error:
                if on_disk and not walked and not self._has_photographs:
                    yield Fault(inner, str(error))
                continue
            folders = [os.path.dirname(on_disk or "")] if leaves and walked else walked
            ways = place.file, os.path.realpath(place.file)
            if any(way.startswith(folder + os.sep) for way in ways for folder in folders if folder):
                continue
            held = [data for data, _ in _files(row) if data and len(data) == place.size]
            if not held or read_content(place) not in held:
                yield Row(inner, place)

    @property
    def _has_photographs(self) -> bool:
        """If so, a path beside them may be only what a file was once called."""
        return any(c.is_images and not names.words_of(c.name) & names.MAPS for c in self._columns)

    def _cell(self, column: _Column, name: str, value: Any) -> Iterator[Row | Fault]:
        """A cell of any nesting, in a column that may or may not be of images."""
        for number, (data, path) in enumerate(_files(value)):
            inner = name if isinstance(value, bytes | dict) else f"{name}.{number}"
            is_image = image_format(data) if data is not None else named_like_image(path or "")
            if is_image and isinstance(value, bytes | dict):
                column.is_images = True
            if is_image or column.is_images:
                try:
                    if data is None and not path:
                        raise ImageError("null image")
                    check_length(len(data or b""))
                    yield Row(inner, self.file_named(path or "") if data is None else data)
                except ImageError as error:
                    yield Fault(inner, str(error))
            elif not column.unread and may_hold_image(data):
                column.unread = True
                yield Fault(column.name, _UNREAD)

    def _unread(self, batch: pa.RecordBatch) -> Iterator[Fault]:
        if len(self._numbers) >= MIN_NUMBERS:
            self._check_wide(batch)
        for column in self._columns:
            if column.unread or (column.is_images and not column.has_text):
                continue
            # Any one text may be a file. Lists of numbers are all of one kind.
            cells = column.of(batch)
            filled = filter(None, (cell.as_py() for cell in cells))
            values = cells.to_pylist() if column.has_text else [next(filled, None)]
            texts = "\0".join(value for value in values if type(value) is str)
            rest = (_without_files(value) for value in values if type(value) is not str)
            if may_hold_image(texts) or any(self._are_pixels(column, value) for value in rest):
                column.unread = True
                yield Fault(column.name, _UNREAD)

    @staticmethod
    def _are_pixels(column: _Column, value: Any) -> bool:
        words = names.words_of(column.name)
        if words & names.PICTURES and words <= names.PICTURES | {"values", "array", "data"}:
            numbers = as_numbers(value)
            if numbers is not None and numbers.size >= MIN_NUMBERS:
                return True
        return may_hold_image(value, column.name)

    def _check_wide(self, batch: pa.RecordBatch) -> None:
        row = np.array([batch.column(at)[0].as_py() or 0 for at in self._numbers], np.float64)
        named = sum("pixel" in name.lower() for name in self._schema.names) >= MIN_NUMBERS
        spare = range(_SPARE_COLUMNS)
        if named or any(may_hold_image(row[a : len(row) - b]) for a in spare for b in spare):
            raise ImageError(f"pixels in a table are not read; {WAY_OUT}")

    def _label_column(self) -> int | None:
        usable = [
            at
            for at, field in enumerate(self._schema)
            if not _holds(field.type, pa.types.is_struct) and not _holds(field.type, _is_bytes)
        ]
        header, asked = [self._schema.names[at] for at in usable], self._container.options
        usual = [usable[at] for at in named(header, asked.label_column, TYPED_LABEL_NAMES)]
        declared = [
            at
            for at, name in zip(usable, header, strict=True)
            if features.has_type(self._features.get(name), "ClassLabel")
        ]
        choices = [at for at in usual if at in declared] or usual
        if choices or asked.label_column:
            return next(iter(choices), None)
        return declared[0] if len(declared) == 1 else None

    def _labels(self, batch: pa.RecordBatch) -> list[tuple[str, ...]]:
        if self.label_column is None:
            return [()] * len(batch)
        return list(map(self.coding(batch).read, batch.column(self.label_column).to_pylist()))

    def _splits(self, batch: pa.RecordBatch) -> list[str]:
        if self._schema.names.count("split") != 1:
            return [self._split] * len(batch)
        coding = Coding(features.class_names(self._features.get("split")))
        values = (label_text(next(iter(coding.read(v)), "")) for v in batch["split"].to_pylist())
        return [names.split_of(value) or self._split for value in values]


def is_file_cell(kind: pa.DataType) -> bool:
    """Whether a type is Hugging Face's for a file: its bytes, or else its path."""
    return pa.types.is_struct(kind) and {field.name for field in kind} == {"bytes", "path"}


def _columns(field: pa.Field, name: str, steps: tuple[int, ...], feature: Any) -> Iterator[_Column]:
    """Those that could hold an image in any form."""
    kind = field.type
    if pa.types.is_struct(kind) and not is_file_cell(kind):
        for at, inner in enumerate(kind):
            inner_feature = features.field_of(feature, inner.name)
            yield from _columns(inner, f"{name}.{inner.name}", (*steps, at), inner_feature)
    elif not features.has_type(feature, "Audio"):
        has_bytes = _holds(kind, _is_bytes) or _holds(kind, is_file_cell)
        has_text = _holds(kind, _is_text, past=is_file_cell)
        words = {word for word in names.words_of(name) if not word.isdigit()} - {"bytes", "data"}
        named = bool(words) and words <= _FILE_WORDS
        is_images = has_bytes and (named or features.has_type(feature, "Image"))
        if has_bytes or has_text or _plain(kind).num_fields:
            yield _Column(name, steps, has_bytes, has_text, is_images)


def _plain(kind: pa.DataType) -> pa.DataType:
    if isinstance(kind, pa.BaseExtensionType):
        return _plain(kind.storage_type)
    return _plain(kind.value_type) if pa.types.is_dictionary(kind) else kind


def _holds(kind: pa.DataType, test: Any, past: Any = lambda kind: False) -> bool:
    """Whether a type, or one inside it, passes the test. It does not look into `past`."""
    kind = _plain(kind)
    inner = (kind.field(at).type for at in range(kind.num_fields))
    return not past(kind) and (test(kind) or any(_holds(field, test, past) for field in inner))


def _is_bytes(kind: pa.DataType) -> bool:
    return not kind.num_fields and "binary" in str(kind)


def _is_text(kind: pa.DataType) -> bool:
    return not kind.num_fields and "string" in str(kind)


def is_listing(kind: pa.DataType) -> bool:
    """Whether a column of this type can name or number images, and holds none."""
    names_them = _holds(kind, _is_text) or pa.types.is_integer(kind)
    return bool(names_them) and not _holds(kind, _is_bytes)


def _is_number(kind: pa.DataType) -> bool:
    return bool(pa.types.is_integer(kind) or pa.types.is_floating(kind))


def _files(value: Any) -> Iterator[tuple[bytes | None, str | None]]:
    """The bytes and the path of each file in a cell."""
    if isinstance(value, bytes):
        yield value, None
    elif isinstance(value, dict) and value.keys() == {"bytes", "path"}:
        data = value["bytes"]
        yield data.encode() if isinstance(data, str) else data, label_text(value["path"])
    elif isinstance(value, dict | list | tuple):
        for inner in value.values() if isinstance(value, dict) else value:
            yield from _files(inner)


def _texts(value: Any) -> Iterator[str]:
    """Those that are no file's own name, at any nesting."""
    if isinstance(value, str):
        yield value
    elif isinstance(value, list | tuple):
        yield from (text for inner in value for text in _texts(inner))
    elif isinstance(value, dict) and value.keys() != {"bytes", "path"}:
        yield from _texts(list(value.values()))


def _without_files(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_files(inner) for key, inner in value.items()}
    if isinstance(value, list | tuple) and value and not isinstance(value[0], int | float):
        return [_without_files(inner) for inner in value]
    return None if isinstance(value, bytes) else value
