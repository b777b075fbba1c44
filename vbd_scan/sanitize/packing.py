"""Writing the copy's files: links on disk, and archives made again in their own format."""

import bz2
import gzip
import lzma
import os
import shutil
import tarfile
import tempfile
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import IO, Any, BinaryIO, cast

import numpy as np

from vbd_scan.datasets.sources.entries import INSIDE, Source
from vbd_scan.datasets.sources.kinds import COMPRESSED, TAR, kind_of
from vbd_scan.datasets.sources.readers import arrays, compressed
from vbd_scan.errors import ImageError, VbdError
from vbd_scan.imaging.headers import SNIFF_BYTES
from vbd_scan.progress import Progress
from vbd_scan.sanitize.edits import Contents, Edited

_IN_MEMORY_BYTES = 16 << 20  # a larger member waits in a temporary file
_COMPRESSORS: dict[bytes, Callable[[BinaryIO], Any]] = {
    b"\x1f\x8b": lambda file: gzip.GzipFile("", "wb", 6, file, mtime=0),
    b"BZ": lambda file: bz2.open(file, "wb"),  # noqa: SIM115
    b"\xfd7": lambda file: lzma.open(file, "wb"),  # noqa: SIM115
}


class Packer:
    """An archive in which nothing changed is linked whole. Any other is made from what is kept."""

    def __init__(self, contents: Contents, edited: Edited) -> None:
        self._relabelled = edited.relabelled
        self._changed = {outer for path in edited.touched for outer in _around(path)}
        self._members: dict[str | None, dict[str, Source]] = {None: {}}
        for source in edited.files:
            parent = None
            for relative in source.containers:
                self._members[parent].setdefault(relative, contents.archives[relative])
                self._members.setdefault(relative, {})
                parent = relative
            self._members[parent].setdefault(source.relative, source)

    def write(self, folder: Path, progress: Progress) -> None:
        top = self._members[None]
        for done, source in enumerate(top.values(), 1):
            target = folder / source.relative
            target.parent.mkdir(parents=True, exist_ok=True)
            if not (source.file and not self._is_remade(source) and _linked(source.file, target)):
                with target.open("xb") as file:
                    self._fill(file, source)
            progress("Writing the copy", done, len(top))

    def _is_remade(self, source: Source) -> bool:
        return source.relative in self._members and source.path in self._changed

    def _fill(self, file: BinaryIO, source: Source) -> None:
        if not self._is_remade(source):
            file.writelines(_blocks(source))
            return
        start = len(source.relative + INSIDE)
        members = {name[start:]: member for name, member in self._members[source.relative].items()}
        with _opened(source) as original:
            head = original.read(SNIFF_BYTES)
            original.seek(0)
            kind = kind_of(source.relative.rpartition("/")[2], head)
            if kind.role == "store":
                labels = {n: m.label for n, m in members.items() if m.path in self._relabelled}
                _write_arrays(file, original, set(members), labels)
            elif kind is COMPRESSED:
                inner = compressed.decompressed(original).read(SNIFF_BYTES)
                with closing(_COMPRESSORS[head[:2]](file)) as stream:
                    if kind_of("", inner) is TAR or len(members) > 1:
                        self._write_tar(stream, members)
                    else:
                        self._fill_stream(stream, *members.values())
            elif kind is TAR:
                self._write_tar(file, members)
            else:
                self._write_zip(file, members)

    @contextmanager
    def _made(self, source: Source) -> Iterator[tuple[IO[bytes], int]]:
        """A member's new bytes, and their number, which archives want to know first."""
        with tempfile.SpooledTemporaryFile(_IN_MEMORY_BYTES) as file:
            self._fill(cast(BinaryIO, file), source)
            size = file.seek(0, os.SEEK_END)
            file.seek(0)
            yield file, size

    def _fill_stream(self, stream: IO[bytes], source: Source) -> None:
        with self._made(source) as (data, _):
            shutil.copyfileobj(data, stream)

    def _write_tar(self, file: BinaryIO, members: dict[str, Source]) -> None:
        with tarfile.open(fileobj=file, mode="w|", encoding="utf-8") as archive:
            for name, source in members.items():
                header = tarfile.TarInfo(name)
                with self._made(source) as (data, header.size):
                    archive.addfile(header, data)

    def _write_zip(self, file: BinaryIO, members: dict[str, Source]) -> None:
        with zipfile.ZipFile(file, "w") as archive:
            for name, source in members.items():
                header = zipfile.ZipInfo(name)
                header.compress_type, header.external_attr = zipfile.ZIP_DEFLATED, 0o100644 << 16
                with (
                    self._made(source) as (data, header.file_size),
                    archive.open(header, "w") as to,
                ):
                    shutil.copyfileobj(data, to)


def _around(path: str) -> Iterator[str]:
    """A path, and that of each archive around it."""
    while path:
        yield path
        path = path.rpartition(INSIDE)[0]


def _linked(file: str, target: Path) -> bool:
    try:
        os.link(os.path.realpath(file), target)
    except OSError:  # another file system, or one without links
        return False
    return True


def _blocks(source: Source) -> Iterator[bytes]:
    try:
        yield from source.blocks()
    except (ImageError, OSError) as error:
        why = getattr(error, "strerror", None) or error
        raise VbdError(f"Cannot copy {source.path}: {why}. Mend or remove it.") from None


@contextmanager
def _opened(source: Source) -> Iterator[BinaryIO]:
    if source.file:
        with open(source.file, "rb") as file:
            yield file
    else:
        with tempfile.TemporaryFile() as copy:
            copy.writelines(_blocks(source))
            copy.seek(0)
            yield copy


def _write_arrays(
    file: BinaryIO, original: BinaryIO, kept: set[str], labels: dict[str, str | None]
) -> None:
    """Rows are named `key/number`. Every array with a row for each image loses the same rows."""
    with zipfile.ZipFile(original) as old, zipfile.ZipFile(file, "w") as new:
        stored = arrays.stored_arrays(old)
        stacks = arrays.stacks(stored)
        for array in stored:
            header = zipfile.ZipInfo(array.key + ".npy")
            header.compress_type = old.getinfo(header.filename).compress_type
            stack = _owner(array, stacks)
            with new.open(header, "w", force_zip64=True) as member:
                if stack is None:
                    with old.open(header.filename) as unchanged:
                        shutil.copyfileobj(unchanged, member)
                    continue
                names = [f"{stack.images.key}/{row}" for row in range(array.shape[0])]
                keep = [name in kept for name in names]
                if array == stack.labels:
                    values = _with_labels(stack, array.whole(), [labels.get(n) for n in names])
                    np.lib.format.write_array(
                        member, values[np.array(keep, bool)], allow_pickle=False
                    )
                else:
                    _write_rows(member, array, keep)


def _owner(array: arrays.Stored, stacks: list[arrays.Stack]) -> arrays.Stack | None:
    """The images that an array has a row for."""
    if any(array == stack.class_names for stack in stacks):
        return None
    owners = [stack for stack in stacks if array == stack.images]
    owners = owners or [stack for stack in stacks if array == stack.labels]
    owners = owners or [stack for stack in stacks if array.shape[:1] == stack.images.shape[:1]]
    if len(owners) > 1:
        owners = [stack for stack in owners if stack.images.words & array.words]
        if len(owners) != 1:
            raise VbdError(
                f"Cannot tell which images the array '{array.key}' goes with. "
                "Save each array of images in an .npz file of its own."
            )
    return owners[0] if owners else None


def _write_rows(member: IO[bytes], array: arrays.Stored, keep: Iterable[bool]) -> None:
    keep = list(keep)
    description = np.lib.format.dtype_to_descr(array.dtype)
    header = {"descr": description, "fortran_order": False, "shape": (sum(keep), *array.shape[1:])}
    np.lib.format.write_array_header_1_0(member, header)
    for row, wanted in zip(array.rows(), keep, strict=True):
        if wanted:
            member.write(np.asarray(row, array.dtype).tobytes())


def _with_labels(stack: arrays.Stack, values: np.ndarray, new: list[str | None]) -> np.ndarray:
    """`values` with new labels, in the form that it has: names, numbers or one-hot rows."""
    numbers = {name: number for number, name in stack.names_by_number().items()}
    is_text = values.dtype.kind in "US"
    values = values.astype(object) if is_text else values.copy()
    for row, label in enumerate(new):
        if label is None:
            continue
        try:
            if is_text:
                values[row] = (
                    label.encode() if stack.labels and stack.labels.dtype.kind == "S" else label
                )
            elif values.ndim == 2 and values.shape[1] > 1:
                values[row] = np.eye(values.shape[1])[int(numbers.get(label, label))]
            else:
                values[row] = int(numbers.get(label, label))
        except (ValueError, IndexError, OverflowError):
            raise VbdError(
                f"The labels of '{stack.images.key}' have no number for the class '{label}'. "
                "Leave out --relabel."
            ) from None
    return np.array(values.tolist()) if is_text else values
