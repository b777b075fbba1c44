"""NumPy's zip of arrays."""

import io
import shutil
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from vbd_scan.datasets.sources.entries import BLOCK_BYTES
from vbd_scan.datasets.sources.readers import Container, Fault, Row
from vbd_scan.datasets.sources.readers.stores import npy
from vbd_scan.datasets.sources.readers.stores.arrays import Array, Truncated, raw
from vbd_scan.datasets.sources.readers.stores.edit import Edit
from vbd_scan.datasets.sources.readers.stores.outline import Column, of_arrays
from vbd_scan.datasets.sources.readers.stores.rewrites import plan
from vbd_scan.datasets.sources.readers.stores.stacks import Arrays
from vbd_scan.errors import ImageError


def read(container: Container) -> Iterator[Row | Fault]:
    with zipfile.ZipFile(container.file) as archive:
        yield from _store(container, list(_arrays(container, archive))).rows()


def outline(container: Container) -> Iterator[Column]:
    with zipfile.ZipFile(container.file) as archive:
        yield from of_arrays(_arrays(container, archive))


def write(container: Container, target: str, edit: Edit) -> Iterator[str]:
    with zipfile.ZipFile(container.file) as old, zipfile.ZipFile(target, "w") as new:
        members = _arrays(container, old)
        made = plan(_store(container, list(members)), edit)
        new.comment = old.comment
        for array, member in members.items():
            if array in made.omitted:
                continue
            header = zipfile.ZipInfo(member.filename)
            header.compress_type = member.compress_type
            with new.open(header, "w", force_zip64=True) as file:
                if array in made.rewrites:
                    npy.write_array(file, made.of(array))
                else:
                    with old.open(member) as unchanged:
                        shutil.copyfileobj(unchanged, file)
    yield from made.lost


def _store(container: Container, arrays: list[Array]) -> Arrays:
    def parse(data: bytes) -> list[Array]:
        return list(_arrays(container, zipfile.ZipFile(io.BytesIO(data))))

    return Arrays(container, arrays, parse)


def _arrays(container: Container, archive: zipfile.ZipFile) -> dict[Array, zipfile.ZipInfo]:
    return {_array(container, archive, member): member for member in archive.infolist()}


def _array(container: Container, archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Array:
    if not member.filename.endswith(".npy"):
        raise ImageError(f"damaged .npz: it holds {member.filename}, which is no array")
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ImageError("damaged .npz: NumPy does not compress in this way")
    if archive.getinfo(member.filename) is not member:
        raise ImageError(f"damaged .npz: it holds {member.filename} twice")
    key = member.filename.removesuffix(".npy") or member.filename
    with archive.open(member) as file:
        shape, fortran, dtype = npy.header(file)
        if dtype.hasobject:
            container.spend(member.file_size)
            return npy.pickled(key, shape, file)
        start = file.tell()

    def blocks() -> Iterator[bytes]:
        with archive.open(member) as file:
            file.read(start)
            yield from iter(partial(file.read, BLOCK_BYTES), b"")

    array = raw(key, shape, dtype, blocks, fortran)
    if array.size * dtype.itemsize > member.file_size - start:
        raise Truncated(f"array '{key}' is truncated")
    return replace(array, packed=True)
