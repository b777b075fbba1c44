"""HDF5 files, through h5py. Nothing that leads out of the file is followed."""

import io
import itertools
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import h5py
import numpy as np

from vbd_scan.datasets.sources.readers import Container, Fault, Row
from vbd_scan.datasets.sources.readers.stores import names
from vbd_scan.datasets.sources.readers.stores.arrays import (
    CELLS_A_RUN,
    RUN_BYTES,
    Array,
    span,
    unread,
)
from vbd_scan.datasets.sources.readers.stores.edit import ROW_BYTES, Edit
from vbd_scan.datasets.sources.readers.stores.hdf5_matlab import upright_axes
from vbd_scan.datasets.sources.readers.stores.hdf5_references import References, holds_references
from vbd_scan.datasets.sources.readers.stores.labels import label_text
from vbd_scan.datasets.sources.readers.stores.likeness import may_hold_image
from vbd_scan.datasets.sources.readers.stores.outline import Column, of_arrays
from vbd_scan.datasets.sources.readers.stores.rewrites import plan
from vbd_scan.datasets.sources.readers.stores.stacks import Arrays
from vbd_scan.datasets.sources.spelt import WAY_OUT
from vbd_scan.datasets.sources.split_names import HELD_OUT, TRAIN
from vbd_scan.errors import ImageError
from vbd_scan.imaging.headers import check_length

_ARRAYS_AT_ONCE = 4096  # a file may have a dataset for each image
_MAX_RUN_BYTES = 64 << 20  # of rows that share their chunks, and are best read together
_MAX_DEPTH = 64
_MATLAB_NEIGHBOURS = 32  # variables among which the images of a matrix are looked for
_ATTRIBUTE = "@"  # between a name and that of an attribute
_COUNTS = frozenset({"n", "num", "count", "length", "len", "total"})
_COUNTED = _COUNTS | TRAIN | HELD_OUT | {"samples", "examples", "rows", "items", "of", "number"}
_ELSEWHERE = "which is not followed; copy the data into this file"


def read(container: Container) -> Iterator[Row | Fault]:
    with h5py.File(container.file, "r") as file:
        for number, store in enumerate(_stores(container, file)):
            yield from store.rows(alone=not number and len(store.arrays) < _ARRAYS_AT_ONCE)


def outline(container: Container) -> Iterator[Column]:
    with h5py.File(container.file, "r") as file:
        yield from of_arrays(_arrays(container, file))


def write(container: Container, target: str, edit: Edit) -> Iterator[str]:
    with h5py.File(container.file, "r") as old, _like(old, container, target) as new:
        references = References(old, new)
        counts: dict[int, set[int]] = {}  # what each old number of rows became
        emptied = set()
        for store in _stores(container, old):
            made = plan(store, edit)
            yield from made.lost
            for array in store.arrays:
                if array in made.omitted:
                    emptied.add(array.group)
                elif array in made.rewrites:
                    _write_rows(old[array.key], new, made.of(array), _axes(old[array.key]))
                    counts.setdefault(array.count, set()).add(made.of(array).count)
                    references.rewritten.add(old[array.key].name)
                elif not array.fault:
                    old.copy(array.key, new.require_group(array.group or "/"), without_attrs=True)
                if array not in made.omitted and not array.fault:
                    references.note(array.key, made.of(array), _axes(old[array.key]))
        _copy_the_rest(old, new, edit, counts)
        references.restore(_walk(old))
        for key in emptied:  # a sample's own group goes with its image; a class's stays
            if key.rpartition("/")[2].isdecimal() and key in new and not len(new[key]):
                del new[key]


@contextmanager
def _like(old: h5py.File, container: Container, target: str) -> Iterator[h5py.File]:
    """A new file that starts with the old one's own header, by which MATLAB knows it."""
    with h5py.File(target, "w", userblock_size=old.userblock_size) as new:
        yield new
    with open(target, "r+b") as file:
        file.writelines(span(container.file, 0, old.userblock_size))


def _axes(dataset: h5py.Dataset) -> tuple[int, ...]:
    """Its axes in the order in which they are read."""
    if "MATLAB_class" not in dataset.attrs or not dataset.shape:
        return tuple(range(len(dataset.shape or ())))
    beside = itertools.islice(dataset.parent, _MATLAB_NEIGHBOURS if dataset.ndim == 2 else 0)
    hard = (n for n in beside if isinstance(dataset.parent.get(n, getlink=True), h5py.HardLink))
    shapes = [getattr(dataset.parent[name], "shape", None) or () for name in hard]
    counts = {shape[upright_axes(shape, ())[0]] for shape in shapes if len(shape) > 2}
    return upright_axes(dataset.shape, counts)


def _stores(container: Container, file: h5py.File) -> Iterator[Arrays]:
    def parse(data: bytes) -> list[Array]:
        return list(_arrays(container, h5py.File(io.BytesIO(data), "r")))

    arrays: list[Array] = []
    for array in _arrays(container, file):
        full = len(arrays) >= _ARRAYS_AT_ONCE
        if full and (array.group != arrays[-1].group or len(arrays) >= 2 * _ARRAYS_AT_ONCE):
            yield Arrays(container, arrays)
            arrays = []
        arrays.append(array)
    yield Arrays(container, arrays, parse)


def _walk(
    group: h5py.Group, key: str = "", above: tuple[Any, ...] = ()
) -> Iterator[tuple[str, Any]]:
    """Each group and dataset under each of its names, and each link that is not followed."""
    if len(above) > _MAX_DEPTH:
        raise ImageError(f"groups are nested past the limit of {_MAX_DEPTH} deep")
    yield key, group
    for name in group:
        inner, link = f"{key}/{name}".removeprefix("/"), group.get(name, getlink=True)
        item = group[name] if isinstance(link, h5py.HardLink) else link
        if not isinstance(item, h5py.Group):
            yield inner, item
        elif item.id in (*above, group.id):
            yield inner, h5py.SoftLink(item.name.removesuffix(f"/{name}") or "/")
        else:
            yield from _walk(item, inner, (*above, group.id))


def _arrays(container: Container, file: h5py.File) -> Iterator[Array]:
    classes: tuple[str, ...] = ()
    for key, item in _walk(file):
        container.spend(ROW_BYTES)  # groups that link to each other twice over have no end
        if isinstance(item, h5py.ExternalLink):
            yield unread(key, f"a link to the file {item.filename}, {_ELSEWHERE}")
        elif item is None:
            yield unread(key, "damaged: its group lists it, but it cannot be found")
        if not isinstance(item, h5py.Group | h5py.Dataset):
            continue  # what a soft link leads to is met under its own name
        for name, value in _attributes(item):
            if names.names_classes(name) and np.ndim(value) == 1:
                classes = tuple(map(label_text, value.tolist()))
            elif may_hold_image(value.tobytes() if isinstance(value, np.void) else value, name):
                yield unread(key + _ATTRIBUTE + name, f"an attribute may hold images; {WAY_OUT}")
        if isinstance(item, h5py.Dataset):
            yield _array(container, file, key, item, classes)


def _attributes(item: h5py.Group | h5py.Dataset) -> Iterator[tuple[str, Any]]:
    for name in item.attrs:
        if not holds_references(item.attrs.get_id(name)):
            yield name, item.attrs[name]


def _array(
    container: Container, file: h5py.File, key: str, dataset: h5py.Dataset, classes: tuple[str, ...]
) -> Array:
    if dataset.is_virtual or dataset.external:
        kind = "virtual dataset" if dataset.is_virtual else "dataset that lies in another file"
        return unread(key, f"a {kind}, {_ELSEWHERE}")
    shape, dtype = (0,) if dataset.shape is None else dataset.shape, dataset.dtype
    axes = _axes(dataset)
    shape = tuple(shape[axis] for axis in axes) or shape
    row_bytes = math.prod(shape[1:]) * dtype.itemsize
    step = CELLS_A_RUN if dtype.hasobject else max(1, RUN_BYTES // max(1, row_bytes))
    if dataset.chunks and not dtype.hasobject:
        together = min(dataset.chunks[axes[0]], max(1, _MAX_RUN_BYTES // max(1, row_bytes)))
        step = math.ceil(step / together) * together

    def runs() -> Iterator[np.ndarray]:
        check_length(row_bytes)
        opened = file[key]  # only now, since thousands of open datasets take much memory
        for start in range(0, shape[0] if shape else 1, step):
            if axes:
                run = opened[_rows_at(axes, start, start + step)]
                run = run.transpose(*axes, *range(len(axes), run.ndim))
            else:
                run = opened[...].reshape(1, *dtype.shape)
            cells = run.ravel().tolist() if dtype.hasobject else ()
            container.spend(
                sum(len(cell) for cell in cells if isinstance(cell, bytes | np.ndarray))
            )
            yield run

    if enumerated := h5py.check_enum_dtype(dtype):
        by_number = {number: name for name, number in enumerated.items()}
        classes = tuple(by_number.get(n, str(n)) for n in range(len(by_number)))
    return Array(key, shape + dtype.shape, dtype.base, runs, packed=True, class_names=classes)


def _rows_at(axes: tuple[int, ...], start: int, stop: int) -> tuple[slice, ...]:
    return *[slice(None)] * axes[0], slice(start, stop)


def _write_rows(old: h5py.Dataset, file: h5py.File, array: Array, axes: tuple[int, ...]) -> None:
    """A dataset with the old one's type, order of axes, chunks and filters."""
    shape, limits, along = list(old.shape), list(old.maxshape), axes[0]
    shape[along] = array.count
    limits[along] = None if limits[along] is None else array.count
    dtype = array.dtype if array.dtype.kind == "S" else old.dtype
    storage: dict[str, Any] = {}
    if old.chunks and (array.count or limits[along] is None):
        chunks = tuple(min(c, limit or c) for c, limit in zip(old.chunks, limits, strict=True))
        kept = ("compression", "compression_opts", "shuffle", "fletcher32")
        storage = {"chunks": chunks, "maxshape": tuple(limits)} | {n: getattr(old, n) for n in kept}
    dataset, start = file.create_dataset(array.key, tuple(shape), dtype, **storage), 0
    for run in () if holds_references(old.id) else array.runs():
        if dtype.hasobject and run.ndim == 1:  # h5py takes cells of one length for a matrix
            for row, cell in enumerate(run, start):
                dataset[row] = cell
        elif len(run):
            stored = run.transpose(*np.argsort(axes), *range(len(axes), run.ndim))
            dataset[_rows_at(axes, start, start + len(run))] = stored
        start += len(run)


def _copy_the_rest(old: h5py.File, new: h5py.File, edit: Edit, counts: dict[int, set[int]]) -> None:
    """Groups, soft links, named types and attributes. One that counts the rows counts them anew."""
    for key, item in _walk(old):
        if isinstance(item, h5py.Group):
            new.require_group(key or "/")
        elif isinstance(item, h5py.SoftLink):
            new[key] = item
        elif isinstance(item, h5py.Datatype):
            new[key] = item.dtype
        if not isinstance(item, h5py.Group | h5py.Dataset) or (key and key not in new):
            continue
        for name, value in _attributes(item):
            if key + _ATTRIBUTE + name in edit.dropped:
                continue
            words = names.words_of(name) - names.IMAGES
            if isinstance(value, np.integer) and words & _COUNTS and words <= _COUNTED:
                now = counts.get(int(value), set())
                value = min(now) if len(now) == 1 else value
            new[key or "/"].attrs.create(name, value, dtype=item.attrs.get_id(name).dtype)
