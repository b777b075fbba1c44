"""What an `Edit` does to a table's batches. A row goes as a whole, with all its columns."""

import json
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

import pyarrow as pa

from vbd_scan.datasets.sources.entries import Slice, read_content
from vbd_scan.datasets.sources.readers import Container, Row
from vbd_scan.datasets.sources.readers.stores.columns import Table, is_file_cell, is_listing
from vbd_scan.datasets.sources.readers.stores.edit import Edit, part_and_row
from vbd_scan.datasets.sources.readers.stores.outline import Cell, Column, cell_of, with_texts


class Editor:
    def __init__(self, container: Container, schema: pa.Schema, edit: Edit) -> None:
        self._table, self._edit = Table(container, schema), edit
        self._dropped = {at[1] for at in map(part_and_row, edit.dropped) if at and at[0]}
        self._dropped.update(*edit.rows.values())
        self._labels = {at[1]: new for n, new in edit.labels.items() if (at := part_and_row(n))}
        # A column that was not read stays, so that the features still fit, but holds nothing.
        parts = {name for name in edit.dropped if "/" not in name or not part_and_row(name)}
        self._emptied = {at for at, name in enumerate(schema.names) if _among(name, parts)}
        for column in self._emptied:
            schema = schema.set(column, schema.field(column).with_nullable(True))
        self.schema = _without_row_range(schema)
        self.lost: list[str] = []  # images that go, though the edit keeps them

    def edited(self, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        start = 0
        for batch in filter(len, batches):
            columns = self._relabelled(batch, start)
            rows = [item for item in self._table.rows(batch, start) if type(item) is Row]
            for row in rows:
                part, number = part_and_row(row.name) or ("", -1)
                emptied = any(_among(self.schema.names[at], {part}) for at in self._emptied)
                if (emptied or number in self._dropped) and row.name not in self._edit.dropped:
                    self.lost.append(row.name)
            files = {row.name: row.content for row in rows if type(row.content) is Slice}
            for at, field in enumerate(self.schema):
                if at in self._emptied:
                    columns[at] = pa.nulls(len(batch), field.type)
                elif (self._edit.values or self._edit.renamed) and is_listing(field.type):
                    columns[at] = self._revalued(columns[at], field.name, start)
                elif files and is_file_cell(field.type):
                    columns[at] = self._embedded(columns[at], field.name, start, files)
            yield from self._kept(pa.RecordBatch.from_arrays(columns, schema=self.schema), start)
            start += len(batch)

    def _relabelled(self, batch: pa.RecordBatch, start: int) -> list[pa.Array]:
        """The batch's columns. A row whose new label cannot be written is dropped."""
        columns, at = list(batch.columns), self._table.label_column
        rows = self._labels.keys() & range(start, start + len(batch))
        if at is None or pa.types.is_dictionary(columns[at].type):
            self._dropped |= rows
        elif rows:
            values = columns[at].to_pylist()
            for row in rows:
                new = self._table.coding(batch).written(values[row - start], self._labels[row])
                if new is None:
                    self._dropped.add(row)
                else:
                    values[row - start] = new
            columns[at] = pa.array(values, columns[at].type)
        return columns

    def _revalued(self, cells: pa.Array, name: str, start: int) -> pa.Array:
        new, texts = (
            self._edit.values.get(name, {}),
            with_texts(cells.to_pylist(), self._edit.renamed),
        )
        values = [new.get(row, old) for row, old in enumerate(texts, start)]
        return pa.array(values, cells.type)

    def _embedded(self, cells: pa.Array, name: str, start: int, files: dict[str, Any]) -> pa.Array:
        """With the bytes of the files that cells only name, so that the copy stands alone."""
        if pa.types.is_null(cells.type.field("bytes").type):
            return cells
        values = cells.to_pylist()
        for row, value in enumerate(values, start):
            if row not in self._dropped and (place := files.get(f"{name}/{row}")):
                value["bytes"] = read_content(place)
        return pa.array(values, cells.type)

    def _kept(self, batch: pa.RecordBatch, start: int) -> Iterator[pa.RecordBatch]:
        """Slices, since not every type can be filtered."""
        gone = sorted(
            row - start for row in self._dropped.intersection(range(start, start + len(batch)))
        )
        for before, after in zip([-1, *gone], [*gone, len(batch)], strict=True):
            if after > before + 1:
                yield batch.slice(before + 1, after - before - 1)


def listing_fields(schema: pa.Schema) -> list[str]:
    return [field.name for field in schema if is_listing(field.type)]


def outlined(names: list[str], batches: Iterable[pa.RecordBatch], rows: int) -> Iterator[Column]:
    cells: dict[str, list[Cell]] = {name: [] for name in names}
    for batch in batches if names else ():
        for name, found in cells.items():
            found += map(cell_of, batch.column(batch.schema.names.index(name)).to_pylist())
    yield from (Column(name, rows, found) for name, found in (cells or {"": []}).items())


def _among(column: str, parts: set[str]) -> bool:
    return any(part == column or part.startswith(f"{column}.") for part in parts)


def _without_row_range(schema: pa.Schema) -> pa.Schema:
    """pandas notes how many rows its default index has. Without the note it counts them."""
    metadata = dict(schema.metadata or {})
    with suppress(ValueError, TypeError, KeyError):
        about = json.loads(metadata[b"pandas"])
        about["index_columns"] = [name for name in about["index_columns"] if type(name) is str]
        return schema.with_metadata(metadata | {b"pandas": json.dumps(about)})
    return schema
