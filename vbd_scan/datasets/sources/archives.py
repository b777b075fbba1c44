"""The images inside zip, tar and `.npz` files, within limits on nesting and expansion."""

import itertools
import os
import posixpath
import re
import tempfile
import zipfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import BinaryIO, cast

from vbd_scan.datasets.sources import arrays, tars
from vbd_scan.datasets.sources.entries import (
    INSIDE,
    NOT_AN_IMAGE,
    Content,
    Entry,
    Packed,
    Skipped,
    Slice,
    Source,
    Unreadable,
    blocks_of,
    cause,
    open_regular,
    safe_relative,
)
from vbd_scan.datasets.sources.spool import Spool
from vbd_scan.datasets.sources.zips import zip_members
from vbd_scan.errors import ImageError, VbdError
from vbd_scan.imaging.headers import SNIFF_BYTES, check_length, image_format, named_like_image

MAX_NESTING = 3  # a zip of shards of arrays
MAX_EXPANSION = 200  # times the size on disk; images pack 1 to 10 times, bombs 1,000 and more
FREE_EXPANSION_BYTES = 256 << 20  # allowed to any archive, so that small flat images pass
MAX_TAR_LINKS = 100_000  # each is remembered until a second pass finds its target
_MAX_SIDE_FILE_BYTES = 64 << 20  # label files in a stream are kept in memory up to this size
_IN_MEMORY_BYTES = 16 << 20  # a larger nested archive goes to a temporary file

ARCHIVE = "archive"  # with a spool, each archive is skipped as this before its members
ARRAYS = "arrays"  # the reason with which an `.npz` file itself is skipped, before its rows
TABLE_SUFFIXES = (".csv", ".tsv", ".jsonl", ".ndjson")
_ARCHIVE_NAME = re.compile(
    r"\.(zip|npz|tar|tgz|tbz2?|txz|tar\.(gz|bz2|xz|zst|lz4|lzma|lzo|lz|br|z)|7z|rar)\Z", re.I
)
_UNREAD_ARCHIVES = {
    b"7z\xbc\xaf\x27\x1c": "7z",
    b"Rar!\x1a\x07": "RAR",
    b"\x28\xb5\x2f\xfd": "zstd",
    b"\x04\x22\x4d\x18": "LZ4",
    b"LZIP\x01": "lzip",
    b"\x1f\x9d\x90": "Unix compress",
    b"MSCF\0\0\0\0": "Cabinet",
}
_UNREAD_STORES: tuple[str, ...] = (
    ".parquet",
    ".arrow",
    ".tfrecord",
    ".tfrecords",
    ".h5",
    ".hdf5",
    ".mdb",
    ".rec",
)
_UNREAD_STORES += (".npy", ".npz", ".pkl", ".pickle", ".mat", ".beton", "-ubyte", "-ubyte.gz")
_ZIP_STARTS = (b"PK\3\4", b"PK\5\6")


class _PastLimit(ImageError):
    """Ends the outermost archive, not only the member at hand."""


def archive_stem(name: str) -> str:
    return _ARCHIVE_NAME.sub("", name)


def is_archive(name: str, head: bytes) -> bool:
    """Whether a file is an archive by name or by content."""
    return (
        head.startswith((*_ZIP_STARTS, *_UNREAD_ARCHIVES))
        or tars.is_tar(head)
        or tars.is_compressed(head)
        or (bool(_ARCHIVE_NAME.search(name)) and not name.startswith("._"))
    )


def unread_store(entry: Entry) -> str | None:
    """A warning, if `entry` is a skipped file of a kind in which datasets often keep images."""
    skipped = isinstance(entry, Skipped) and entry.reason == NOT_AN_IMAGE
    if skipped and entry.path.lower().endswith(_UNREAD_STORES):
        return f"{entry.path} may hold images, in a form that is not read. Save them as files."
    return None


def archive_entries(
    archive: Source, classes: frozenset[str], spool: Spool | None
) -> Iterator[Entry]:
    """All that an archive on disk holds. Damage ends it with an `Unreadable`."""
    try:
        with open_regular(cast(str, archive.file)) as file:
            size = os.fstat(file.fileno()).st_size
            reader = _Reader(classes, spool, FREE_EXPANSION_BYTES + MAX_EXPANSION * size)
            yield from reader.entries(archive, file)
    except (ImageError, OSError) as error:
        yield Unreadable(archive.path, cause(error))


@dataclass
class _Reader:
    classes: frozenset[str]
    spool: Spool | None
    allowance: int  # bytes that the outermost archive may still expand to

    def spend(self, size: int) -> None:
        self.allowance -= size
        if self.allowance < 0:
            raise _PastLimit(
                f"archive expands past the limit of {MAX_EXPANSION} times its size; "
                "the rest of it was not read"
            )

    def entries(self, archive: Source, file: BinaryIO) -> Iterator[Entry]:
        head = file.read(SNIFF_BYTES)
        file.seek(0)
        name = archive.relative.lower()
        if self.spool:
            yield Skipped(archive.path, ARCHIVE, archive)
        try:
            for start, kind in _UNREAD_ARCHIVES.items():
                if head.startswith(start):
                    raise ImageError(f"{kind} archives are not read; unpack it first")
            if tars.is_tar(head):
                yield from self._tar(archive, file, archive.file)
            elif tars.is_compressed(head):
                yield from self._compressed(archive, tars.decompressed(file, head))
            elif name.endswith(".npz"):
                yield from self._arrays(archive, file)
            elif head.startswith(_ZIP_STARTS) or name.endswith(".zip"):
                yield from self._zip(archive, file)
            else:
                yield from self._tar(archive, file, archive.file)
        except _PastLimit:
            raise
        except ImageError as error:
            yield Unreadable(archive.path, str(error))
        except (*tars.STREAM_ERRORS, zipfile.BadZipFile, RuntimeError, UnicodeError) as error:
            yield Unreadable(archive.path, f"truncated or damaged archive: {cause(error)}")

    def _zip(self, archive: Source, file: BinaryIO) -> Iterator[Entry]:
        for name, member in zip_members(file):
            place = Packed(archive.file, member) if archive.file else None
            blocks = member.blocks(file)
            yield from self._member(archive, name, member.size, blocks, place, self.spend)

    def _compressed(self, archive: Source, stream: BinaryIO) -> Iterator[Entry]:
        head = stream.read(SNIFF_BYTES)
        stream.seek(0)
        name = posixpath.basename(archive.relative)
        inner = name.rpartition(".")[0] or name
        if tars.is_tar(head) or _ARCHIVE_NAME.search(name):
            yield from self._tar(archive, stream, None)
        elif image_format(head) or named_like_image(inner) or is_archive(inner, head):
            blocks = iter(partial(stream.read, 1 << 20), b"")
            yield from self._member(archive, inner, 0, blocks, None, self.spend)
        else:
            yield Skipped(archive.path, NOT_AN_IMAGE, archive if archive.content else None)

    def _tar(self, archive: Source, file: BinaryIO, on_disk: str | None) -> Iterator[Entry]:
        links: dict[str, str] = {}
        for member, stream in tars.tar_members(file, self.spend):
            if member.islnk() or member.issym():
                if len(links) >= MAX_TAR_LINKS:
                    raise ImageError(f"archive is past the limit of {MAX_TAR_LINKS:,} links")
                base = posixpath.dirname(member.name) if member.issym() else ""
                links[posixpath.normpath(member.name)] = posixpath.normpath(
                    posixpath.join(base, member.linkname)
                )
            elif member.isreg() and not member.issparse():
                place = Slice(on_disk, member.offset_data, member.size) if on_disk else None
                blocks = blocks_of(stream, member.size)
                yield from self._member(archive, member.name, member.size, blocks, place)
            elif not member.isdir():
                path = self._inside(archive, member.name).path
                if member.issparse() or named_like_image(posixpath.basename(member.name)):
                    yield Unreadable(path, "not a regular file; unpack the archive first")
                else:
                    yield Skipped(path, NOT_AN_IMAGE)
        if links:
            file.seek(0)
            yield from self._tar_links(archive, file, links)

    def _tar_links(self, archive: Source, file: BinaryIO, links: dict[str, str]) -> Iterator[Entry]:
        """Links to other members, under their own names: each may have its own label."""
        names: dict[str, list[str]] = {}
        for name, target in links.items():
            names.setdefault(links.get(target, target), []).append(name)
        for member, stream in tars.tar_members(file, self.spend):
            if member.isreg() and (linked := names.pop(posixpath.normpath(member.name), None)):
                check_length(member.size)
                data = b"".join(blocks_of(stream, member.size))
                for name in linked:
                    yield from self._member(
                        archive, name, len(data), iter([data]), None, self.spend
                    )
        for name in itertools.chain(*names.values()):
            path = self._inside(archive, name).path
            if named_like_image(posixpath.basename(name)):
                yield Unreadable(path, "a link to a file that is not in the archive")
            else:
                yield Skipped(path, NOT_AN_IMAGE)

    def _arrays(self, archive: Source, file: BinaryIO) -> Iterator[Entry]:
        with zipfile.ZipFile(file) as npz:
            stacks = arrays.stacks(arrays.stored_arrays(npz))
            yield Skipped(
                archive.path,
                ARRAYS if stacks else NOT_AN_IMAGE,
                archive if archive.content else None,
            )
            for stack in stacks:
                self.spend(npz.getinfo(stack.images.key + ".npy").file_size)
                labels = stack.label_names()
                for row, data in enumerate(stack.encoded()):
                    source = self._inside(archive, f"{stack.images.key}/{row}", self._keep([data]))
                    yield source._replace(label=labels[row] or None) if labels else source

    def _member(
        self,
        archive: Source,
        name: str,
        size: int,
        blocks: Iterator[bytes],
        place: Content | None,
        spend: Callable[[int], None] | None = None,
    ) -> Iterator[Entry]:
        """One member. `place` is where it can be read later; without one it must be read now."""
        source = self._inside(archive, name, place or b"")
        base = name.rpartition("/")[2]
        if spend:
            blocks = _metered(blocks, spend)
        try:
            is_image, head = named_like_image(base), b""
            if not is_image:
                first = next(blocks, b"")
                head, blocks = first[:SNIFF_BYTES], itertools.chain([first], blocks)
            if is_image or image_format(head):
                check_length(size)
                if place and spend:
                    spend(size)
                yield source if place else source._replace(content=self._keep(_bounded(blocks)))
            elif is_archive(base, head):
                yield from self._nested(source, blocks)
            elif place:
                yield Skipped(source.path, NOT_AN_IMAGE, source)
            elif self.spool or (_may_hold_labels(base) and size <= _MAX_SIDE_FILE_BYTES):
                yield Skipped(
                    source.path, NOT_AN_IMAGE, source._replace(content=self._keep(blocks))
                )
            else:
                yield Skipped(source.path, NOT_AN_IMAGE)
        except _PastLimit:
            raise
        except ImageError as error:
            yield Unreadable(source.path, str(error))

    def _nested(self, archive: Source, blocks: Iterator[bytes]) -> Iterator[Entry]:
        if len(archive.containers) >= MAX_NESTING:
            raise ImageError(f"archives are nested past the limit of {MAX_NESTING} deep")
        with tempfile.SpooledTemporaryFile(_IN_MEMORY_BYTES) as copy:
            for block in blocks:
                try:
                    copy.write(block)
                except OSError as error:
                    raise VbdError(
                        f"cannot unpack {archive.path} to a temporary file: {error.strerror}. "
                        "Set TMPDIR to a folder with room."
                    ) from None
            file, size = cast(BinaryIO, copy), copy.tell()
            if self.spool and not archive.content:
                copy.seek(0)
                archive = archive._replace(content=self._keep(blocks_of(file, size)))
            copy.seek(0)
            yield from self.entries(archive, file)

    def _keep(self, blocks: Iterable[bytes]) -> Content:
        return self.spool.keep(blocks) if self.spool else b"".join(blocks)

    def _inside(self, archive: Source, name: str, content: Content = b"") -> Source:
        relative, label = safe_relative(name), archive.label
        if self.classes:
            stem = archive_stem(archive.relative.rpartition("/")[2])
            folders = [*reversed(relative.split("/")[:-1]), stem]
            label = next((folder for folder in folders if folder in self.classes), label)
        return Source(
            archive.path + INSIDE + name.removeprefix("./"),
            archive.relative + INSIDE + relative,
            content,
            label,
            (*archive.containers, archive.relative),
        )


def _may_hold_labels(name: str) -> bool:
    return name.lower().endswith((".cls", *TABLE_SUFFIXES))


def _metered(blocks: Iterator[bytes], spend: Callable[[int], None]) -> Iterator[bytes]:
    for block in blocks:
        spend(len(block))
        yield block


def _bounded(blocks: Iterator[bytes]) -> Iterator[bytes]:
    size = 0
    for block in blocks:
        size += len(block)
        check_length(size)
        yield block
