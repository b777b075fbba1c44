"""What `torch.save` writes: a pickle, and its tensors' bytes. PyTorch is not needed for either."""

import io
import os
import re
import struct
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, BinaryIO

from vbd_scan.datasets.sources.readers import Container, Fault, Row
from vbd_scan.datasets.sources.readers.stores import inert, pickles, tensors
from vbd_scan.datasets.sources.readers.stores.arrays import Array
from vbd_scan.datasets.sources.readers.stores.edit import Edit
from vbd_scan.datasets.sources.readers.stores.inert import Blob, Call, Loaded, Storage
from vbd_scan.datasets.sources.readers.stores.outline import Column, of_arrays
from vbd_scan.datasets.sources.readers.stores.rewrites import plan
from vbd_scan.datasets.sources.readers.stores.stacks import Arrays
from vbd_scan.datasets.sources.spelt import WAY_OUT
from vbd_scan.errors import ImageError
from vbd_scan.imaging.headers import check_length

_OLD_MAGIC = 0x1950A86A20F9469CFC6C  # starts a file from before PyTorch 1.6
_LOCAL_HEADER = struct.Struct("<26xHH")
_SETTING = re.compile(r"version|byteorder|\.\w+|\.data/\w+")
_MAX_SETTING_BYTES = 100


def read(container: Container) -> Iterator[Row | Fault]:
    loaded = _loaded(container.file)
    container.spend(loaded.blob_bytes)
    yield from _store(container, pickles.arrays_in(loaded.value)).rows()


def outline(container: Container) -> Iterator[Column]:
    return of_arrays(pickles.arrays_in(_loaded(container.file).value).values())


def write(container: Container, target: str, edit: Edit) -> Iterator[str]:
    value = _loaded(container.file).value
    arrays = pickles.arrays_in(value)
    made = plan(_store(container, arrays), edit)
    if arrays.get(()) not in made.omitted and (made.rewrites or not edit.follows):
        storages: list[Storage] = []
        value = _compacted(pickles.edited(value, (), arrays, made), storages)
        members = {"data.pkl": inert.dump(value, 2), "byteorder": [b"little"], "version": [b"3\n"]}
        members |= {f"data/{one.key}": one.blob.blocks() for one in storages if one.blob}
        with zipfile.ZipFile(target, "w") as archive:
            for name, blocks in members.items():
                with archive.open(f"archive/{name}", "w", force_zip64=name[:5] == "data/") as file:
                    file.writelines(blocks)
    yield from made.lost


def _store(container: Container, arrays: dict[tuple[Any, ...], Array]) -> Arrays:
    def parse(data: bytes) -> list[Array]:
        return list(pickles.arrays_in(_loaded(io.BytesIO(data)).value).values())

    return Arrays(container, list(arrays.values()), parse)


def _loaded(file: BinaryIO) -> Loaded:
    is_zip = file.read(2) == b"PK"
    file.seek(0)
    return _from_zip(file) if is_zip else _from_stream(file)


def _from_zip(file: BinaryIO) -> Loaded:
    with zipfile.ZipFile(file) as archive:
        members = {info.filename.partition("/")[2]: info for info in archive.infolist()}
        if len(members) < len(archive.infolist()) or "data.pkl" not in members:
            raise ImageError("damaged PyTorch file: it has no data.pkl, or a member twice")
        if "byteorder" in members and archive.open(members["byteorder"]).read(3) == b"big":
            raise ImageError("it was saved on a big-endian machine; load it and save it again")
        check_length(members["data.pkl"].file_size)
        loaded = inert.load(io.BytesIO(archive.read(members.pop("data.pkl"))))
    for storage in loaded.storages.values():
        member = members.pop(f"data/{storage.key}")
        if member.compress_type != zipfile.ZIP_STORED:
            raise ImageError("it was compressed after torch.save; load it and save it again")
        file.seek(member.header_offset)
        lengths = _LOCAL_HEADER.unpack(file.read(_LOCAL_HEADER.size).ljust(_LOCAL_HEADER.size))
        storage.blob = Blob.within(file, file.tell() + sum(lengths), member.file_size)
    for name, member in members.items():
        if member.file_size > _MAX_SETTING_BYTES * bool(_SETTING.fullmatch(name)):
            raise ImageError(f"it holds {name[:100]}, which is no tensor; {WAY_OUT}")
    return loaded


def _from_stream(file: BinaryIO) -> Loaded:
    """Five pickles, of which the last gives the order of the storages that follow."""
    if file.read(3) != b"\x80\x02\x8a" or file.seek(0) or inert.load(file).value != _OLD_MAGIC:
        raise ImageError(f"it is not from torch.save, and is not read; {WAY_OUT}")
    _, _, loaded, order = (inert.load(file) for _ in range(4))
    at = file.tell()
    for key in order.value:
        storage = loaded.storages[key]
        storage.blob = Blob.within(file, at + 8, storage.count * storage.item_bytes)
        at += 8 + storage.blob.size
    if at != file.seek(0, os.SEEK_END):
        raise ImageError("truncated or damaged PyTorch file: it is not as long as its tensors")
    return loaded


def _compacted(node: Any, storages: list[Storage]) -> Any:
    """With a storage for each tensor, since one that is shared may hold the rows that went."""
    if tensors.is_tensor(node):
        if node.arguments[0].key:
            node = tensors.with_rows(node, tensors.as_array("", node))
        storages.append(replace(node.arguments[0], key=str(len(storages))))
        return replace(node, arguments=(storages[-1], *node.arguments[1:]))
    if isinstance(node, dict):
        return type(node)((key, _compacted(inner, storages)) for key, inner in node.items())
    if isinstance(node, list | tuple):
        return type(node)(_compacted(inner, storages) for inner in node)
    return replace(node, state=_compacted(node.state, storages)) if type(node) is Call else node
