"""CIFAR's binary batches: for each image its label, then its red, green and blue planes."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from vbd_scan.datasets.sources.readers import Container, Row
from vbd_scan.datasets.sources.readers.stores import names
from vbd_scan.datasets.sources.readers.stores.arrays import Array, Truncated, raw, span
from vbd_scan.datasets.sources.readers.stores.edit import Edit
from vbd_scan.datasets.sources.readers.stores.labels import Coding
from vbd_scan.datasets.sources.readers.stores.outline import Column
from vbd_scan.datasets.sources.readers.stores.pixels import as_file
from vbd_scan.datasets.sources.readers.stores.rewrites import Rewrite
from vbd_scan.datasets.sources.spelt import WAY_OUT
from vbd_scan.errors import ImageError

_SHAPE = (3, 32, 32)
_PIXEL_BYTES = 3072


@dataclass(frozen=True)
class _Form:
    limits: tuple[int, ...]  # above each of a record's labels; the last is the class
    class_file: str

    @property
    def record_bytes(self) -> int:
        return len(self.limits) + _PIXEL_BYTES


# CIFAR-10, CIFAR-100 with its coarse and fine labels, and other sets in CIFAR-10's form.
_FORMS = (
    _Form((10,), "batches.meta.txt"),
    _Form((20, 100), "fine_label_names.txt"),
    _Form((100,), "batches.meta.txt"),
)


def read(container: Container) -> Iterator[Row]:
    size = container.file.seek(0, os.SEEK_END)
    form, records = _records(container, size)
    coding, split = _coding(container, form), names.split_of(container.name)
    at = len(form.limits)
    for row, record in enumerate(record for run in records.runs() for record in run):
        image = record[at:].reshape(_SHAPE).transpose(1, 2, 0)
        yield Row(str(row), as_file([image]), coding.read(int(record[at - 1])), split)
    if size % form.record_bytes:
        raise Truncated("truncated CIFAR batch: it ends inside an image")


def outline(container: Container) -> Iterator[Column]:
    yield Column("", _records(container, container.file.seek(0, os.SEEK_END))[1].count, [])


def write(container: Container, target: str, edit: Edit) -> Iterator[str]:
    if edit.follows:
        return
    form, records = _records(container, container.file.seek(0, os.SEEK_END))
    coding, rewrite = _coding(container, form), Rewrite(set(map(int, edit.dropped)))
    for name, label in edit.labels.items():
        number = coding.written(0, label)
        # CIFAR-100's coarse label would no longer fit.
        if len(form.limits) > 1 or number is None or number >= form.limits[0]:
            rewrite.dropped.add(int(name))
            yield name
        else:
            pixels = b"".join(span(container.file, int(name) * form.record_bytes + 1, _PIXEL_BYTES))
            rewrite.values[int(name)] = np.frombuffer(bytes([number]) + pixels, np.uint8)
    with open(target, "wb") as file:
        file.writelines(run.tobytes() for run in rewrite.of(records).runs())


def _records(container: Container, size: int) -> tuple[_Form, Array]:
    """There is no header, so the form is the one whose labels are in range."""
    named = bool(names.split_of(container.name)) or "batch" in container.name
    whole = [form for form in _FORMS if not size % form.record_bytes]
    for form in whole or (_FORMS[:2] if named else ()):
        shape = size // form.record_bytes, form.record_bytes
        records = raw("", shape, np.dtype(np.uint8), partial(span, container.file, 0, size))
        labels = records.head()[:, : len(form.limits)]
        if (labels < form.limits).all() and (whole or labels.any()):
            return form, records
    raise ImageError(f"{size:,} bytes that are no CIFAR batch may be images; if so, {WAY_OUT}")


def _coding(container: Container, form: _Form) -> Coding:
    lines = (container.sibling(form.class_file) or b"").decode("utf-8-sig", "replace").splitlines()
    return Coding(tuple(filter(None, map(str.strip, lines))))
