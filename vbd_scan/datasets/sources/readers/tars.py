"""Tar files, read from front to back."""

import io
import posixpath
import re
import tarfile
from collections.abc import Callable, Iterator
from typing import Any, BinaryIO, cast

from vbd_scan.datasets.sources.entries import Slice, blocks_of
from vbd_scan.datasets.sources.readers import Container, Fault, Item, Member, Special, metered
from vbd_scan.errors import ImageError
from vbd_scan.imaging.headers import check_length

SUFFIXES: tuple[str, ...] = (".tar", ".tgz", ".tbz", ".tbz2", ".txz")
SUFFIXES += tuple(f".tar.{codec}" for codec in ("gz", "bz2", "xz", "lzma", "lzo", "br"))
MAX_LINKS = 100_000  # each is remembered until a second pass finds its target
_MAX_READ_BYTES = 4 << 20  # `tarfile` reads a long name or a PAX header whole, whatever its size
_NO_FILES = b"1 2 3 4 5 6 V".split()  # links, devices, folders, FIFOs and a tape's label
_LEAVES = "a link to a place that is not in the archive"
_BLOCK, _CHECKSUM_AT = 512, 148
_CHECKSUM_START = re.compile(rb"[ 0-3]")
_CHECKSUM = re.compile(rb"[\s\x1c-\x1f+]{0,5}[0-7][0-7_oO]{2}|\x80\0\0")  # as `tarfile` takes it
_TOO_HIGH = re.compile(rb"[1-7][0-7]{6}")  # for a block's sum; many JPEGs have such a table there


def is_tar(head: bytes) -> bool:
    return head[257:262] == b"ustar" or _is_header(head, 0)


def has_header(data: bytes) -> bool:
    """Whether any block is a header. GNU tar skips whatever comes before the first."""
    if _is_header(data, 0):
        return True
    starts, block = data[_CHECKSUM_AT::_BLOCK], 0
    while found := _CHECKSUM_START.search(starts, block + 1):
        if _is_header(data, (block := found.start()) * _BLOCK):
            return True
    return False


def _is_header(data: bytes, at: int) -> bool:
    """By its checksum, which is all that a tar from before the `ustar` mark has."""
    if not _CHECKSUM.match(data, at + _CHECKSUM_AT) or _TOO_HIGH.match(data, at + _CHECKSUM_AT):
        return False
    try:
        tarfile.TarInfo.frombuf(data[at : at + _BLOCK], "utf-8", "replace")
    except (tarfile.HeaderError, ValueError):
        return False
    return True


def read(container: Container) -> Iterator[Item]:
    links: dict[str, str] = {}
    for member, stream in _members(container):
        if member.islnk() or member.issym():
            if len(links) >= MAX_LINKS:
                raise ImageError(f"archive is past the limit of {MAX_LINKS:,} links")
            base = posixpath.dirname(member.name) if member.issym() else ""
            target = posixpath.normpath(posixpath.join(base, member.linkname))
            links[posixpath.normpath(member.name)] = target
        elif member.issparse():
            yield Fault(member.name, "not a regular file; unpack the archive first")
        elif _is_file(member):
            on_disk = container.on_disk
            place = Slice(on_disk, member.offset_data, member.size) if on_disk else None
            yield Member(member.name, place, member.size, blocks_of(stream, member.size))
        elif not member.isdir():
            yield Special(member.name)
    if links:
        yield from _linked(container, links)


def _linked(container: Container, links: dict[str, str]) -> Iterator[Item]:
    """Links to other members, under their own names: each may have its own label."""
    names: dict[str, list[str]] = {}
    for name, target in links.items():
        names.setdefault(links.get(target, target), []).append(name)
    container.file.seek(0)
    for member, stream in _members(container):
        if _is_file(member) and (linked := names.pop(posixpath.normpath(member.name), None)):
            check_length(member.size)
            data = b"".join(blocks_of(stream, member.size))
            for name in linked:
                yield Member(name, None, len(data), metered([data], container.spend))
    for target, linked in names.items():
        leaves = target.startswith("/") or target.split("/")[0] == ".."
        for name in linked:
            yield Fault(name, _LEAVES) if leaves else Special(name)


def _is_file(member: tarfile.TarInfo) -> bool:
    """A member of a type that they do not know, `tar` and `tarfile` unpack as a file."""
    return member.isreg() or member.type not in _NO_FILES


class _Metered(io.RawIOBase):
    """A stream that reports how far it is about to go, so that a bomb is stopped beforehand."""

    def __init__(self, file: BinaryIO, spend: Callable[[int], None]) -> None:
        self._file, self._spend, self._at = file, spend, 0

    def read(self, size: int = -1) -> bytes:
        if not 0 <= size <= _MAX_READ_BYTES:
            raise ImageError("damaged tar: a header is too long")
        data = self._file.read(size)
        self._spend(len(data))
        self._at += len(data)
        return data

    def seek(self, offset: int, whence: int = 0) -> int:
        if offset < self._at:
            raise ImageError("damaged tar: a member has a negative size")
        self._spend(offset - self._at)
        self._at = self._file.seek(offset)
        return self._at

    def tell(self) -> int:
        return self._at

    def seekable(self) -> bool:
        return True


def _members(container: Container) -> Iterator[tuple[tarfile.TarInfo, BinaryIO]]:
    """Each member, and the stream placed at its bytes."""
    stream = cast(BinaryIO, _Metered(container.file, container.spend))
    closed = False

    class Header(tarfile.TarInfo):
        """`tarfile` takes a broken or missing header for the archive's end, and says nothing."""

        __slots__ = ()

        @classmethod
        def fromtarfile(cls, archive: tarfile.TarFile) -> Any:
            nonlocal closed
            try:
                header = super().fromtarfile(archive)
            except tarfile.HeaderError as error:
                kind = type(error).__name__
                if kind == "EOFHeaderError":
                    closed = True
                elif kind == "InvalidHeaderError":
                    raise ImageError("damaged tar: a header is broken") from None
                elif not closed:
                    raise ImageError("truncated tar") from None
                raise
            except (ValueError, IndexError):
                raise ImageError("damaged tar: a header is broken") from None
            closed = False
            return header

    # Reading past blocks of zeros finds the members of tars that were joined end to end.
    with tarfile.TarFile(
        fileobj=stream, tarinfo=Header, ignore_zeros=True, encoding="utf-8"
    ) as archive:
        while member := archive.next():
            cast(Any, archive).members.clear()  # or memory would grow with the archive
            yield member, stream
