"""Writing the copy's files: links on disk, and archives made again in their own format."""

import os
import shutil
import tarfile
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import IO, BinaryIO, cast

from vbd_scan.datasets.sources.entries import INSIDE, Source
from vbd_scan.datasets.sources.kinds import COMPRESSED, TAR, kind_of
from vbd_scan.datasets.sources.readers import compressed
from vbd_scan.errors import ImageError, VbdError
from vbd_scan.imaging.headers import SNIFF_BYTES
from vbd_scan.progress import Progress
from vbd_scan.sanitize.contents import Contents
from vbd_scan.sanitize.edits import Edited

_IN_MEMORY_BYTES = 16 << 20  # a larger member waits in a temporary file


class Packer:
    """An archive in which nothing changed is linked whole. Any other is made from what is kept."""

    def __init__(self, contents: Contents, edited: Edited) -> None:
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
        with opened(source) as original:
            head = original.read(SNIFF_BYTES)
            original.seek(0)
            kind = kind_of(source.relative.rpartition("/")[2], head)
            if kind is COMPRESSED:
                inner = compressed.decompressed(original).read(SNIFF_BYTES)
                with closing(compressed.compressing(file, head)) as stream:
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
def opened(source: Source) -> Iterator[BinaryIO]:
    if source.file:
        with open(source.file, "rb") as file:
            yield file
    else:
        with tempfile.TemporaryFile() as copy:
            copy.writelines(_blocks(source))
            copy.seek(0)
            yield copy
