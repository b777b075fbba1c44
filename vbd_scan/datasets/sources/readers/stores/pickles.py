"""CIFAR's pickled batches and their like: arrays and lists, in a dictionary or a tuple."""

import codecs
import io
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from vbd_scan.datasets.sources.readers import Container, Fault, Row
from vbd_scan.datasets.sources.readers.stores import inert, tensors
from vbd_scan.datasets.sources.readers.stores.arrays import (
    Array,
    Blocks,
    in_memory,
    of_cells,
    raw,
    strided,
)
from vbd_scan.datasets.sources.readers.stores.edit import Edit
from vbd_scan.datasets.sources.readers.stores.inert import Blob, Call, OldString
from vbd_scan.datasets.sources.readers.stores.labels import label_text
from vbd_scan.datasets.sources.readers.stores.likeness import as_numbers
from vbd_scan.datasets.sources.readers.stores.outline import Column, of_arrays
from vbd_scan.datasets.sources.readers.stores.rewrites import Plan, Rewrite, plan
from vbd_scan.datasets.sources.readers.stores.stacks import Arrays
from vbd_scan.errors import ImageError
from vbd_scan.imaging.headers import check_length

_CLASS_FILES = ("batches.meta", "meta")  # CIFAR-10's and CIFAR-100's
_MAX_PARTS = 8  # a longer list or tuple holds rows, not parts such as (images, labels)
_MAX_FIELDS = 16
_DTYPE = re.compile(r"[biufSUO][0-9]{1,9}")
_MALFORMED = (ValueError, TypeError, IndexError, AttributeError, OverflowError)

_Path = tuple[Any, ...]  # keys and positions, from the top


def read(container: Container) -> Iterator[Row | Fault]:
    loaded = inert.load(container.file)
    more = container.file.read(1)
    container.spend(loaded.blob_bytes)
    yield from _store(container, arrays_in(loaded.value)).rows()
    if more:
        raise ImageError("more data follows its first pickle; save each in a file of its own")


def outline(container: Container) -> Iterator[Column]:
    return of_arrays(arrays_in(inert.load(container.file).value).values())


def write(container: Container, target: str, edit: Edit) -> Iterator[str]:
    loaded = inert.load(container.file)
    arrays = arrays_in(loaded.value)
    made = plan(_store(container, arrays), edit)
    if arrays.get(()) not in made.omitted and (made.rewrites or not edit.follows):
        with open(target, "wb") as file:
            file.writelines(inert.dump(edited(loaded.value, (), arrays, made), loaded.protocol))
    yield from made.lost


def plain(node: Any) -> Any:
    """What a node stands for, built here from its bytes."""
    if isinstance(node, list | tuple):
        return type(node)(map(plain, node))
    if isinstance(node, dict):
        return {plain(key) if _is_scalar(key) else key: plain(v) for key, v in node.items()}
    if stored := _Stored.of(node):
        whole = stored.array("").whole()
        return whole.item() if _is_scalar(node) else whole
    if isinstance(node, Blob) or _is_encoding(node):
        check_length((node if isinstance(node, Blob) else node.arguments[0]).size)
        data = b"".join(_blocks(node)())
        return data.decode(errors="replace") if getattr(node, "type", None) is str else data
    if isinstance(node, Call | inert.Global):
        return None
    return bytes(node) if isinstance(node, bytes | bytearray) else node


@dataclass(frozen=True)
class _Stored:
    """A NumPy array or scalar, as its pickle describes it."""

    shape: tuple[int, ...]
    dtype: np.dtype
    fortran: bool
    data: Any  # a string of any kind, a list of objects, or a tensor
    axes: tuple[int, ...] = ()  # the stored axis of each of `shape`'s, if it was transposed

    @staticmethod
    def of(node: Any) -> "_Stored | None":
        name = node.function.name if isinstance(node, Call) else ""
        axes: tuple[int, ...] = ()
        try:
            if tensors.is_tensor(node):
                tensor = tensors.as_array("", node)
                return _Stored(tensor.shape, tensor.dtype, False, node)
            if name == "_reconstruct":
                shape, dtype, fortran, data = node.state[-4:]
            elif name == "_frombuffer":
                data, dtype, shape, order, *more = node.arguments
                fortran, axes = order == "F", tuple(more[0]) if order == "K" and more else ()
                if axes and sorted(axes) != list(range(len(shape))):
                    raise ValueError
                shape = [shape[axis] for axis in axes] or shape
            elif name == "scalar":
                (dtype, data), shape, fortran = node.arguments, (), False
            elif name == "ndarray":
                raise TypeError
            else:
                return None
            if not all(type(side) is int and side >= 0 for side in shape) or len(shape) > 8:
                raise ValueError
            return _Stored(tuple(shape), _dtype(dtype), bool(fortran), data, axes)
        except _MALFORMED:
            raise ImageError("the pickle holds an array of a kind that is not read") from None

    def array(self, key: str) -> Array:
        if tensors.is_tensor(self.data):
            return tensors.as_array(key, self.data)
        if not self.dtype.hasobject:
            blocks = _blocks(self.data)
            size = self.data.size if isinstance(self.data, Blob) else sum(map(len, blocks()))
            if size != math.prod(self.shape) * self.dtype.itemsize:
                raise ImageError("damaged pickle: an array is not as long as it says")
            if not self.axes:
                return raw(key, self.shape, self.dtype, blocks, self.fortran)
            blob = self.data
            if not isinstance(blob, Blob):
                blob = Blob.within(io.BytesIO(b"".join(blocks())), 0, size)
            sides = dict(zip(self.axes, self.shape, strict=True))
            strides = tuple(math.prod(sides[a] for a in sides if a > axis) for axis in self.axes)
            return strided(key, self.shape, self.dtype, strides, 0, size, blob.part)
        if not isinstance(self.data, list) or len(self.data) != math.prod(self.shape):
            raise ImageError("damaged pickle: an array is not as long as it says")
        cells = of_cells(key, self.data, plain)
        if len(self.shape) < 2:
            return replace(cells, shape=self.shape)
        return in_memory(key, cells.whole().reshape(self.shape))


def _dtype(node: Call) -> np.dtype:
    code, order = label_text(node.arguments[0]), label_text(node.state[1])
    if node.function.name != "dtype" or not _DTYPE.fullmatch(code) or order not in "<>|=":
        raise ValueError
    dtype = np.dtype(object if code[0] == "O" else order + code)
    if not dtype.itemsize:
        raise ValueError
    return dtype


def _is_scalar(node: Any) -> bool:
    return isinstance(node, Call) and node.function.name == "scalar"


def _is_encoding(node: Any) -> bool:
    is_call = isinstance(node, Call) and node.function.name == "encode"
    return is_call and isinstance(node.arguments[0], Blob)


def _blocks(node: Any) -> Blocks:
    if _is_encoding(node):
        text = node.arguments[0]
        return lambda: (
            part.encode("latin-1") for part in codecs.iterdecode(text.blocks(), "utf-8")
        )
    if isinstance(node, Blob):
        return lambda: iter(node.blocks())
    if isinstance(node, bytes | bytearray):
        return lambda: iter([bytes(node)])
    raise ImageError("damaged pickle: an array has no data")


def _store(container: Container, arrays: dict[_Path, Array]) -> Arrays:
    def parse(data: bytes) -> list[Array]:
        return list(arrays_in(inert.load(io.BytesIO(data)).value).values())

    return Arrays(container, list(arrays.values()), parse, _CLASS_FILES)


def arrays_in(node: Any, path: _Path = ()) -> dict[_Path, Array]:
    """Everything in the pickle, as arrays. A list is one, with a row for each of its items."""
    key = "/".join(label_text(plain(step)) for step in path)
    if (parts := _parts(node)) is not None:
        return {p: a for step, part in parts for p, a in arrays_in(part, (*path, step)).items()}
    if stored := _Stored.of(node):
        return {path: stored.array(key)}
    if not isinstance(node, list | tuple):
        return {path: replace(of_cells(key, [node], plain), shape=())}
    if all(type(item) in (int, float, bool, list) or _is_scalar(item) for item in node):
        numbers = as_numbers(plain(node))
        if numbers is not None:
            return {path: in_memory(key, numbers)}
    rows = list(map(_Stored.of, node))
    first = rows[0] if rows else None
    forms = {row and (row.shape, row.dtype, row.fortran) for row in rows}
    if first and len(forms) == 1 and not first.fortran and not first.dtype.hasobject:
        arrays = [row.array("") for row in rows if row]

        def blocks() -> Iterator[bytes]:
            return (run.tobytes() for array in arrays for run in array.runs())

        return {
            path: replace(raw(key, (len(rows), *first.shape), first.dtype, blocks), packed=True)
        }
    return {path: of_cells(key, list(node), plain)}


def _parts(node: Any) -> list[tuple[Any, Any]] | None:
    """The items of what only groups arrays, each with its key or position."""
    if isinstance(node, Call) and node.is_instance:
        return list(node.state.items())
    if isinstance(node, dict):
        return list(node.items())
    if fields := _fields(node):
        return [(field, [record[field] for record in node]) for field in fields]
    if not isinstance(node, list | tuple) or len(node) > _MAX_PARTS:
        return None
    ranks = {len(stored.shape) for stored in map(_Stored.of, node) if stored}
    nested = any(isinstance(item, tuple | dict | list) for item in node)
    if isinstance(node, tuple):
        grouping = nested or any(ranks)
    else:
        grouping = len(ranks) > 1 or 4 in ranks or (nested and any(ranks))
    return list(enumerate(node)) if grouping else None


def _fields(node: Any) -> list[Any]:
    """The keys or positions in a list of samples, such as pairs of an image and its label."""
    if not isinstance(node, list) or len(node) < 2 or type(node[0]) not in (tuple, list, dict):
        return []
    first = node[0]
    fields = list(first) if isinstance(first, dict) else list(range(len(first)))
    if len(fields) > _MAX_FIELDS or any(type(r) is not type(first) for r in node):
        return []
    alike = all(
        r.keys() == first.keys() if isinstance(r, dict) else len(r) == len(first) for r in node
    )
    ranks = [len(stored.shape) for stored in (_Stored.of(first[f]) for f in fields) if stored]
    # A few pairs of two arrays are splits, each with its labels.
    is_sample = max(ranks, default=0) in (2, 3) and (len(node) > _MAX_PARTS or 1 not in ranks)
    return fields if alike and is_sample else []


def edited(node: Any, path: _Path, arrays: dict[_Path, Array], made: Plan) -> Any:
    if path not in arrays:
        parts = [(step, part, (*path, step)) for step, part in _parts(node) or ()]
        kept = {
            step: edited(part, inner, arrays, made)
            for step, part, inner in parts
            if arrays.get(inner) not in made.omitted
        }
        if isinstance(node, Call):
            return replace(node, state=kept)
        if fields := _fields(node):
            new_rows = (
                dict(zip(kept, row, strict=True)) for row in zip(*kept.values(), strict=True)
            )
            return [
                r if type(node[0]) is dict else type(node[0])(map(r.get, fields)) for r in new_rows
            ]
        if isinstance(node, dict):
            return type(node)(kept)
        return type(node)(kept.get(step) for step, *_ in parts)
    array = arrays[path]
    if array not in made.rewrites:
        return node
    rewrite = made.rewrites[array]
    if isinstance(node, list | tuple):
        return type(node)(_kept(node, rewrite))
    new = rewrite.of(array)
    if array.dtype.hasobject:
        width = array.size // array.count
        rows = [node.state[-1][at : at + width] for at in range(0, array.size, width)]
        cells = [cell for row in _kept(rows, Rewrite(rewrite.dropped)) for cell in row]
        cells = _kept(node.state[-1], rewrite) if width == 1 else cells
        return replace(node, state=(*node.state[:-4], new.shape, node.state[-3], False, cells))
    return _with_rows(node, new)


def _kept(items: Any, rewrite: Rewrite) -> list[Any]:
    def item(row: int, old: Any) -> Any:
        new = rewrite.values.get(row, old)
        if new is not old and tensors.is_tensor(old):
            stored = tensors.as_array("", old)
            return tensors.with_rows(old, in_memory("", np.reshape(new, stored.shape)))
        return OldString(new) if type(old) is OldString else new

    return [item(row, old) for row, old in enumerate(items) if row not in rewrite.dropped]


def _with_rows(node: Call, array: Array) -> Call:
    """The pickle of an array like `node`'s, with other rows."""
    if tensors.is_tensor(node):
        return tensors.with_rows(node, array)
    by_state = node.function.name == "_reconstruct"
    data, dtype = (node.state[-1], node.state[-3]) if by_state else node.arguments[:2]
    kind = data.type if isinstance(data, Blob) else bytes if isinstance(data, Call) else type(data)
    if array.dtype.kind in "US":  # it may have grown
        state = (*dtype.state[:5], array.dtype.itemsize, *dtype.state[6:])
        dtype = Call(dtype.function, (array.dtype.str[1:], *dtype.arguments[1:]), state)
    size = array.size * array.dtype.itemsize
    blob = Blob(kind, size, lambda: (run.tobytes() for run in array.runs()))
    if by_state:
        return replace(node, state=(*node.state[:-4], array.shape, dtype, False, blob))
    return replace(node, arguments=(blob, dtype, array.shape, "C"))
