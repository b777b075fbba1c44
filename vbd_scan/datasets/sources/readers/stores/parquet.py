"""Parquet files, through pyarrow, a few rows at a time however large their row groups are."""

import os
from collections.abc import Iterator

import pyarrow as pa
import pyarrow.parquet as pq

from vbd_scan.datasets.sources.readers import Container, Fault, Row
from vbd_scan.datasets.sources.readers.stores.batches import Editor, listing_fields, outlined
from vbd_scan.datasets.sources.readers.stores.columns import (
    BATCH_BYTES,
    FIRST_ROWS,
    Table,
    batch_rows,
)
from vbd_scan.datasets.sources.readers.stores.edit import ROW_BYTES, Edit
from vbd_scan.datasets.sources.readers.stores.outline import Column

_MAX_GROUP_BYTES = 16 << 20  # a row group waits in memory until it is written
_FRAME_BYTES = 12  # the two marks, and the footer's length
_CODECS = {"UNCOMPRESSED": "NONE", "LZ4_RAW": "LZ4"}  # where writing has another name than reading


def read(container: Container) -> Iterator[Row | Fault]:
    file = _opened(container)
    groups = [file.metadata.row_group(at) for at in range(file.num_row_groups)]
    if _is_summary(container, file):
        return
    table = Table(container, file.schema_arrow)
    declared = sum(max(0, group.total_byte_size) for group in groups)
    rows = sum(max(0, group.num_rows) for group in groups)
    declared = max(declared, rows * (ROW_BYTES if table.has_bytes else 1))
    container.spend(declared)
    yield from table.read(_batches(container, file, declared))


def outline(container: Container) -> Iterator[Column]:
    file = _opened(container)
    if not _is_summary(container, file):
        fields = listing_fields(file.schema_arrow)
        batches = file.iter_batches(columns=fields, use_threads=False)
        yield from outlined(fields, batches, file.metadata.num_rows)


def write(container: Container, target: str, edit: Edit) -> Iterator[str]:
    file = _opened(container)
    if _is_summary(container, file):
        return
    editor, first = Editor(container, file.schema_arrow, edit), file.metadata.row_group(0)
    codecs = [first.column(at).compression for at in range(first.num_columns)]
    codec = max(codecs, key=codecs.count)
    # Image files gain nothing from a dictionary, and statistics would repeat their bytes.
    small = [column.path for column in file.schema if not _is_binary(column)]
    settings = {"use_dictionary": small, "write_statistics": small}
    with pq.ParquetWriter(
        target, editor.schema, compression=_CODECS.get(codec, codec), **settings
    ) as writer:
        waiting: list[pa.RecordBatch] = []
        rows = size = 0
        for batch in editor.edited(_batches(container, file, 0)):
            waiting.append(batch)
            rows, size = rows + len(batch), size + batch.nbytes
            if rows >= first.num_rows or size >= _MAX_GROUP_BYTES:
                writer.write_table(pa.Table.from_batches(waiting))
                waiting, rows, size = [], 0, 0
        if waiting:
            writer.write_table(pa.Table.from_batches(waiting))
        written = {b"ARROW:schema", *(editor.schema.metadata or ())}
        if more := {k: v for k, v in (file.metadata.metadata or {}).items() if k not in written}:
            writer.add_key_value_metadata(more)
    yield from editor.lost


def _opened(container: Container) -> pq.ParquetFile:
    return pq.ParquetFile(container.file, buffer_size=BATCH_BYTES, pre_buffer=False)


def _is_summary(container: Container, file: pq.ParquetFile) -> bool:
    """Whether it has no rows of its own, like the `_metadata` of Spark and Dask."""
    groups = map(file.metadata.row_group, range(file.num_row_groups))
    described = all(group.num_columns and group.column(0).file_path for group in groups)
    spare = container.file.seek(0, os.SEEK_END) - file.metadata.serialized_size
    return not file.num_row_groups or (described and spare <= _FRAME_BYTES)


def _is_binary(column: pq.ColumnSchema) -> bool:
    return bool(column.physical_type == "BYTE_ARRAY" and column.logical_type.type == "NONE")


def _batches(container: Container, file: pq.ParquetFile, paid: int) -> Iterator[pa.RecordBatch]:
    """The footer's sizes may lie, and a dictionary repeats its values, so real sizes count too."""
    for batch in file.iter_batches(FIRST_ROWS, use_threads=False):
        file.reader.set_batch_size(batch_rows(batch))
        container.spend(max(0, batch.nbytes - paid))
        paid = max(0, paid - batch.nbytes)
        yield batch
