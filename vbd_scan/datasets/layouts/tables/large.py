"""A COCO document of any size, read as a stream. Its outlines, most of its bulk, are not kept."""

import codecs
import os
from collections.abc import Iterator
from functools import lru_cache, partial
from typing import Any

from vbd_scan.datasets.annotations import Annotation, coco
from vbd_scan.datasets.layouts.tables.table import TableError
from vbd_scan.datasets.layouts.tables.text import open_bytes
from vbd_scan.datasets.sources.entries import Source, cause

Listed = list[tuple[Any, Annotation]]  # each image's `file_name`, and what is said of it


def read_coco(source: Source) -> Listed:
    """Empty if the document is not COCO's. Raises `TableError`."""
    try:
        if not source.file:
            return _streamed(source)
        status = os.stat(source.file)
        version = status.st_mtime_ns, status.st_size
        return _of_file(source.path, os.path.abspath(source.file), version)
    except OSError as error:
        raise TableError(f"{source.path}: {cause(error)}.") from None


@lru_cache(maxsize=3)  # a layout's search and a scan each come back to it; COCO has three a split
def _of_file(path: str, file: str, version: tuple[int, int]) -> Listed:
    return _streamed(Source(path, "", file))


def _streamed(source: Source) -> Listed:
    records = partial(_records, source)
    images = [(image.get("id"), image.get("file_name")) for image in records("images")]
    if not images or None in images[0]:
        return []
    said = coco.read(records)
    return [(name, said.get(str(number), said[""])) for number, name in images]


def _records(source: Source, key: str) -> Iterator[dict[str, Any]]:
    import ijson

    with open_bytes(source) as file:
        if file.read(len(codecs.BOM_UTF8)) != codecs.BOM_UTF8:
            file.seek(0)
        try:
            items = ijson.items(file, f"{key}.item", use_float=True)
            yield from (item for item in items if isinstance(item, dict))
        except (ijson.JSONError, ValueError):
            raise TableError(f"{source.path}: it is not JSON. Mend it.") from None
