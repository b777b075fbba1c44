"""Pickles as data. Nothing that a pickle names is imported or called: a call stays a description.

This is not `pickle.Unpickler` with a strict `find_class`, for two reasons. That would still hand
a stranger's values to NumPy's own `__setstate__`, and would hold a whole batch in memory. Here
long strings stay in the file.
"""

import codecs
import itertools
import os
import pickle
import pickletools
import struct
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from vbd_scan.datasets.sources.readers.stores.arrays import span
from vbd_scan.datasets.sources.spelt import WAY_OUT
from vbd_scan.errors import ImageError
from vbd_scan.imaging.headers import MAX_FILE_BYTES

MAX_STEPS = 5_000_000  # of a pickle, and of a walk over it: ImageNet's labels and names take 4M
_MAX_DEPTH = 32
_IN_MEMORY_BYTES = 512  # a longer string stays in the file
_NUMPY = [f"numpy.{top}.{part}" for top in ("core", "_core") for part in ("multiarray", "numeric")]
_STORAGES = {"Untyped": "u1", "Bool": "?", "Byte": "u1", "Char": "i1", "Short": "<i2", "Int": "<i4"}
_STORAGES |= {"Long": "<i8", "Half": "<f2", "BFloat16": "<u2", "Float": "<f4", "Double": "<f8"}
# By PyTorch's names for its storages and its newer types.
TENSOR_TYPES = {f"{name}Storage": code for name, code in _STORAGES.items()}
TENSOR_TYPES |= {"uint16": "<u2", "uint32": "<u4", "uint64": "<u8"}
_ALLOWED = {
    *(("torch", name) for name in (*TENSOR_TYPES, "Size")),
    *(("torch._utils", f"_rebuild_{name}") for name in ("tensor_v2", "tensor_v3", "parameter")),
    *(("torch.storage", "UntypedStorage"), ("torch.utils.data.dataset", "TensorDataset")),
    ("collections", "OrderedDict"),
    *((module, name) for module in _NUMPY for name in ("_reconstruct", "_frombuffer", "scalar")),
    *(("numpy", "ndarray"), ("numpy", "dtype"), ("_codecs", "encode")),
    *(("builtins", "bytes"), ("__builtin__", "bytes")),
}
_OPCODES = {opcode.code.encode("latin-1"): opcode for opcode in pickletools.opcodes}
_NUMBERS = frozenset(
    ["INT", "BININT", "BININT1", "BININT2", "LONG", "LONG1", "FLOAT", "BINFLOAT", "UNICODE"]
)
_CONSTANTS = {"NONE": None, "NEWTRUE": True, "NEWFALSE": False, "EMPTY_TUPLE": ()}


class OldString(bytes):
    """Python 2's `str`, which a loader may take as bytes or as text. It is written back as such."""


# For each opcode that a counted string follows: the count's size, and the string's type.
_STRINGS: dict[str, tuple[int, type]] = {
    "SHORT_BINSTRING": (1, OldString),
    "BINSTRING": (4, OldString),
    "SHORT_BINBYTES": (1, bytes),
    "BINBYTES": (4, bytes),
    "BINBYTES8": (8, bytes),
    "SHORT_BINUNICODE": (1, str),
    "BINUNICODE": (4, str),
    "BINUNICODE8": (8, str),
    "BYTEARRAY8": (8, bytearray),
}
_OPENERS: dict[type, tuple[bytes, str]] = {
    OldString: (pickle.BINSTRING, "<i"),
    bytes: (pickle.BINBYTES8, "<Q"),
    str: (pickle.BINUNICODE, "<I"),
    bytearray: (pickle.BYTEARRAY8, "<Q"),
}
# Around a container's items. `torch.load` knows no other way with `weights_only`.
_FRAMES: dict[type, tuple[bytes, bytes]] = {
    tuple: (b"", pickle.TUPLE),
    list: (pickle.EMPTY_LIST, pickle.APPENDS),
    dict: (pickle.EMPTY_DICT, pickle.SETITEMS),
    OrderedDict: (b"ccollections\nOrderedDict\n)R", pickle.SETITEMS),
}


@dataclass(frozen=True)
class Blob:
    """A long string of any type, not yet read."""

    type: type
    size: int
    blocks: Callable[[], Iterable[bytes]]
    place: tuple[BinaryIO, int] | None = None

    @staticmethod
    def within(file: BinaryIO, start: int, size: int, kind: Any = bytes) -> "Blob":
        return Blob(kind, size, lambda: span(file, start, size), (file, start))

    def part(self, start: int, size: int) -> bytes:
        assert self.place
        self.place[0].seek(self.place[1] + start)
        return self.place[0].read(size)


@dataclass(frozen=True)
class Global:
    module: str
    name: str


_TENSOR_DATASET = Global("torch.utils.data.dataset", "TensorDataset")


@dataclass(eq=False)
class Call:
    function: Global
    arguments: tuple[Any, ...]
    state: Any = None
    is_instance: bool = False  # `function` is a class


@dataclass(eq=False)
class Storage:
    """PyTorch's reference to bytes outside the pickle."""

    type: Global
    key: str
    count: int
    blob: Blob | None = None

    @property
    def item_bytes(self) -> int:
        return np.dtype(TENSOR_TYPES[self.type.name]).itemsize


class Loaded(NamedTuple):
    value: Any
    protocol: int  # for writing it back
    blob_bytes: int  # each as often as it is referred to
    storages: dict[str, Storage]


def load(file: BinaryIO) -> Loaded:
    """The pickle that starts where `file` stands. Raises `ImageError`."""
    machine = _Machine(file)
    try:
        value = machine.run()
    except (ValueError, IndexError, KeyError, TypeError, AttributeError, OverflowError):
        raise ImageError("truncated or damaged pickle") from None
    return Loaded(
        value, 2 if machine.old else max(4, machine.protocol), _weigh(value), machine.storages
    )


def dump(value: Any, protocol: int) -> Iterator[bytes]:
    yield pickle.PROTO + bytes([protocol])
    yield from _dumped(value)
    yield pickle.STOP


class _Machine:
    def __init__(self, file: BinaryIO) -> None:
        self._file, start = file, file.tell()
        self._end = file.seek(0, os.SEEK_END)
        file.seek(start)
        self._stack: list[Any] = []
        self._below: list[list[Any]] = []  # what lies under each mark
        self._memo: dict[int, Any] = {}
        self.protocol, self.old = 0, False
        self.storages: dict[str, Storage] = {}

    def run(self) -> Any:
        for _ in range(MAX_STEPS):
            opcode = _OPCODES[self._file.read(1)]
            name = opcode.name
            if name == "STOP":
                return self._stack.pop()
            if name in _STRINGS:
                self._stack.append(self._string(*_STRINGS[name]))
            elif name == "STRING":
                quoted, self.old = self._file.readline(MAX_FILE_BYTES).rstrip(b"\n"), True
                self._stack.append(OldString(codecs.escape_decode(quoted[1:-1])[0]))
            elif name == "LONG4":  # its length may be any
                raise _refusal("a number of thousands of digits")
            else:
                self._step(name, opcode.arg.reader(self._file) if opcode.arg else None)
        raise ImageError(f"pickle is past the limit of {MAX_STEPS:,} steps")

    def _string(self, count_bytes: int, kind: type) -> Any:
        size, start = int.from_bytes(self._file.read(count_bytes), "little"), self._file.tell()
        if start + size > self._end:
            raise ValueError
        self.old |= kind is OldString
        if size > _IN_MEMORY_BYTES:
            self._file.seek(start + size)
            return Blob.within(self._file, start, size, kind)
        data = self._file.read(size)
        return data.decode(errors="surrogatepass") if kind is str else kind(data)

    def _step(self, name: str, argument: Any) -> None:
        stack = self._stack
        if name in _NUMBERS or name in _CONSTANTS:
            stack.append(_CONSTANTS.get(name, argument))
        elif name.endswith("PUT") or name == "MEMOIZE":
            self._memo[len(self._memo) if argument is None else argument] = stack[-1]
        elif name.endswith("GET"):
            stack.append(self._memo[argument])
        elif name == "MARK":
            self._below.append(stack)
            self._stack = []
        elif name in ("EMPTY_LIST", "EMPTY_DICT"):
            stack.append([] if name == "EMPTY_LIST" else {})
        elif name in ("TUPLE", "LIST", "DICT", "APPENDS", "SETITEMS"):
            self._stack = self._below.pop()
            self._gather(name, stack)
        elif name in ("TUPLE1", "TUPLE2", "TUPLE3", "APPEND", "SETITEM"):
            count = {"APPEND": 1, "SETITEM": 2}.get(name) or int(name[-1])
            self._gather(name, [stack.pop() for _ in range(count)][::-1])
        elif name == "GLOBAL":
            stack.append(_global(*argument.split(" ", 1)))
        elif name in ("STACK_GLOBAL", "REDUCE"):
            second, first = stack.pop(), stack.pop()
            stack.append((_call if name == "REDUCE" else _global)(first, second))
        elif name == "BUILD" and type(stack[-2]) is Call:
            state = stack.pop()
            stack[-1].state = state
        elif name == "BUILD" and type(stack[-2]) is OrderedDict:
            if stack.pop().keys() != {"_metadata"}:  # a state dict's versions
                raise _refusal("a dictionary with attributes")
        elif name == "NEWOBJ" and stack[-2:] == [_TENSOR_DATASET, ()]:
            stack[-2:] = [Call(_TENSOR_DATASET, (), is_instance=True)]
        elif name == "BINPERSID":
            _, kind, key, _, count, *view = stack.pop()
            if any(view) or kind.name not in TENSOR_TYPES or type(key) is not str or count < 0:
                raise ValueError
            stack.append(self.storages.setdefault(key, Storage(kind, key, count)))
        elif name == "PROTO":
            self.protocol = min(argument, 5)
        elif name != "FRAME":
            raise _refusal("a set or another object")

    def _gather(self, name: str, items: list[Any]) -> None:
        if name.startswith("TUPLE") or name == "LIST":
            self._stack.append(items if name == "LIST" else tuple(items))
        elif name.startswith("APPEND"):
            list.extend(self._stack[-1], items)
        else:
            self._stack += [{}] if name == "DICT" else []
            if not all(isinstance(key, str | bytes | int | Call | None) for key in items[::2]):
                raise _refusal("a key that is no name")  # hashing nested tuples may never end
            self._stack[-1].update(zip(items[::2], items[1::2], strict=True))


def _global(module: object, name: object) -> Global:
    if not isinstance(module, str) or not isinstance(name, str):
        raise TypeError
    if (module, name) not in _ALLOWED:
        raise _refusal(f"{module}.{name}"[:100])
    return Global(module, name)


def _call(function: object, arguments: object) -> Any:
    if not isinstance(function, Global) or not isinstance(arguments, tuple):
        raise TypeError
    if function.name == "OrderedDict" and not any(arguments):
        return OrderedDict()
    if function.name in ("Size", "_rebuild_parameter"):
        return arguments[0]
    if function.module != "torch._utils" and function.module.startswith(("torch", "collections")):
        raise _refusal(f"a call of {function.name}")
    # These two are how Python 3 spells bytes for Python 2.
    if function.name == "bytes":
        if arguments:
            raise _refusal("a call of bytes")
        return b""
    if function.name == "encode":
        if arguments[1] not in ("latin1", "latin-1"):
            raise _refusal("a call of a codec")
        if isinstance(arguments[0], str):
            return arguments[0].encode("latin-1")
    return Call(function, arguments)


def _refusal(what: str) -> ImageError:
    return ImageError(f"the pickle holds {what}, which is never loaded; {WAY_OUT}, or as .npz")


def _weigh(value: Any) -> int:
    """The bytes of its blobs. Raises for what refers to itself, or to one thing without end."""
    level, steps, size = [value], 0, 0
    for _ in range(_MAX_DEPTH):
        inner: list[Any] = []
        for node in level:
            if isinstance(node, list | tuple):
                inner += node
            elif isinstance(node, dict):
                inner += [*node, *node.values()]
            elif isinstance(node, Call):
                inner += [node.arguments, node.state]
            elif isinstance(node, Blob):
                size += node.size
            elif isinstance(node, str | bytes | bytearray):
                size += len(node)
            if steps + len(inner) > MAX_STEPS:
                raise ImageError(f"pickle expands past the limit of {MAX_STEPS:,} values")
        if not inner:
            return size
        level, steps = inner, steps + len(inner)
    raise ImageError(f"pickle is nested past the limit of {_MAX_DEPTH} deep")


def _dumped(node: Any) -> Iterator[bytes]:
    if isinstance(node, Blob):
        opcode, count = _OPENERS[node.type]
        yield opcode + struct.pack(count, node.size)
        yield from node.blocks()
    elif isinstance(node, str):
        data = node.encode(errors="surrogatepass")
        yield pickle.BINUNICODE + struct.pack("<I", len(data)) + data
    elif isinstance(node, bytes | bytearray):
        yield from _dumped(Blob(type(node), len(node), lambda: [bytes(node)]))
    elif isinstance(node, Global):
        yield pickle.GLOBAL + f"{node.module}\n{node.name}\n".encode()
    elif isinstance(node, Call):
        yield from _dumped(node.function)
        yield from _dumped(node.arguments)
        yield pickle.NEWOBJ if node.is_instance else pickle.REDUCE
        if node.state is not None:
            yield from _dumped(node.state)
            yield pickle.BUILD
    elif isinstance(node, Storage):
        yield from _dumped(("storage", node.type, node.key, "cpu", node.count))
        yield pickle.BINPERSID
    elif isinstance(node, list | tuple | dict):
        start, end = _FRAMES[type(node)]
        yield start + pickle.MARK
        for inner in itertools.chain(*node.items()) if isinstance(node, dict) else node:
            yield from _dumped(inner)
        yield end
    else:
        yield pickle.dumps(node, 2)[2:-1]  # a number or a constant, without PROTO and STOP
