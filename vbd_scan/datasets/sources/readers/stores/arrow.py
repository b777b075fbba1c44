"""Arrow's streams, which `Dataset.save_to_disk` writes, and its files, also known as Feather."""

import mmap
from collections.abc import Iterator

import pyarrow as pa

from vbd_scan.datasets.sources.readers import Container, Fault, Row
from vbd_scan.datasets.sources.readers.stores.batches import Editor, listing_fields, outlined
from vbd_scan.datasets.sources.readers.stores.columns import FIRST_ROWS, Table, batch_rows
from vbd_scan.datasets.sources.readers.stores.edit import ROW_BYTES, Edit
from vbd_scan.datasets.sources.readers.stores.outline import Column
from vbd_scan.errors import ImageError

_FILE_MAGIC = b"ARROW1"
_END_MARKS = (b"\xff\xff\xff\xff\0\0\0\0", b"\0\0\0\0")  # since Arrow 0.15, and before


def read(container: Container) -> Iterator[Row | Fault]:
    mapped = _Mapped(container)
    table = Table(container, mapped.reader.schema)
    yield from table.read(mapped.batches(ROW_BYTES if table.has_bytes else 1))
    mapped.check_end()


def outline(container: Container) -> Iterator[Column]:
    rows = sum(map(len, _Mapped(container).batches(0)))
    mapped = _Mapped(container)
    yield from outlined(listing_fields(mapped.reader.schema), mapped.batches(0), rows)


def write(container: Container, target: str, edit: Edit) -> Iterator[str]:
    mapped = _Mapped(container)
    editor = Editor(container, mapped.reader.schema, edit)
    with (pa.ipc.new_file if mapped.is_file else pa.ipc.new_stream)(
        target, editor.schema
    ) as writer:
        for batch in editor.edited(mapped.batches(0)):
            writer.write_batch(batch)
    yield from editor.lost


class _Mapped:
    """One batch may be the whole table. So the file is mapped, and pages are given back as read."""

    def __init__(self, container: Container) -> None:
        self._spend = container.spend
        self._map = mmap.mmap(container.file.fileno(), 0, access=mmap.ACCESS_READ)
        self._source = pa.BufferReader(pa.py_buffer(self._map))
        self.is_file = self._map[: len(_FILE_MAGIC)] == _FILE_MAGIC
        self.reader = (pa.ipc.open_file if self.is_file else pa.ipc.open_stream)(self._source)
        self._last = self._source.tell()  # where the last batch of a stream ends

    def batches(self, row_bytes: int) -> Iterator[pa.RecordBatch]:
        step, stored = FIRST_ROWS, self.reader
        if self.is_file:
            stored = map(self.reader.get_batch, range(self.reader.num_record_batches))
        for whole in stored:
            self._last, start = self._source.tell(), 0
            self._spend(max(whole.get_total_buffer_size(), len(whole) * row_bytes))
            whole.validate(full=True)
            while start < len(whole):
                batch = whole.slice(start, step)
                self._spend(_repeated(batch))
                yield batch
                start, step = start + len(batch), batch_rows(batch)
                if hasattr(mmap, "MADV_DONTNEED"):
                    self._map.madvise(mmap.MADV_DONTNEED)

    def check_end(self) -> None:
        """pyarrow takes a stream that is cut between two batches for a whole one."""
        if not self.is_file and self._map[self._last : self._last + 9] not in _END_MARKS:
            more = self._source.tell() < len(self._map)
            raise ImageError(
                "more data follows its table" if more else "truncated Arrow: it has no end mark"
            )


def _repeated(batch: pa.RecordBatch) -> int:
    """The bytes that a batch's dictionaries stand for."""
    coded = (column for column in batch.columns if pa.types.is_dictionary(column.type))
    return sum(column.dictionary_decode().nbytes for column in coded)
