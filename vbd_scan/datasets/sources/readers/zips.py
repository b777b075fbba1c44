"""Zip files, a member at a time.

This is not `zipfile`, for two reasons. Memory stays flat: `zipfile` holds the whole directory, in
every process that wants one member. And bzip2 and LZMA are bounded: `zipfile` expands each read of
them whole, so a few kilobytes can take gigabytes.
"""

import bz2
import hashlib
import lzma
import os
import re
import struct
import zlib
from collections.abc import Iterator
from typing import Any, BinaryIO, NamedTuple

from vbd_scan.datasets.sources.entries import BLOCK_BYTES, Packed, blocks_of
from vbd_scan.datasets.sources.readers import Container, Member, metered, tars
from vbd_scan.errors import ImageError

_END = struct.Struct("<4s6xHII2x")
_END64 = struct.Struct("<4s28xQQQ")
_LOCATOR64_BYTES = 20
_DIRECTORY_ENTRY = struct.Struct("<4s4xHH4xIIIHHH8xI")
_LOCAL_HEADER = struct.Struct("<4s22xHH")
_END_MARK = re.compile(b"PK\5\6")
_TAIL_BYTES = 66_000 + 8192  # how far back `unzip` looks for the end record; `zipfile` looks less
_IN_ZIP64_FIELD = 0xFFFFFFFF
_ENCRYPTED = 1
_STORED, _DEFLATE, _BZIP2, _LZMA = 0, 8, 12, 14
_MAX_LZMA_DICTIONARY = 64 << 20  # the strongest preset's; the header can ask for 4 GB


class ZipMember(NamedTuple):
    offset: int  # of its local header
    packed: int
    size: int
    method: int
    flags: int
    crc: int

    def blocks(self, file: BinaryIO) -> Iterator[bytes]:
        """Its bytes, never more than `size` of them, checked against its CRC."""
        if self.flags & _ENCRYPTED:
            raise ImageError("encrypted zip member; unpack the archive first")
        size = crc = 0
        try:
            for block in self._unpacked(file):
                size, crc = size + len(block), zlib.crc32(block, crc)
                if size > self.size:
                    break
                yield block
        except (zlib.error, lzma.LZMAError, struct.error, OSError, OverflowError, ValueError):
            raise ImageError("damaged zip member: it cannot be unpacked") from None
        if (size, crc) != (self.size, self.crc):
            raise ImageError("damaged zip member: its size or checksum is wrong")

    def _unpacked(self, file: BinaryIO) -> Iterator[bytes]:
        file.seek(self.offset)
        magic, name, extra = _LOCAL_HEADER.unpack(file.read(_LOCAL_HEADER.size))
        if magic != b"PK\3\4":
            raise ImageError("damaged zip member: it has no header")
        at = self.offset + _LOCAL_HEADER.size + name + extra
        end = at + self.packed
        file.seek(at)
        codec, at = self._codec(file), file.tell()
        while at < end:
            file.seek(at)  # the directory is read through the same file
            data = file.read(min(end - at, BLOCK_BYTES))
            if not data:
                return
            at += len(data)
            if codec is None:
                yield data
                continue
            while not codec.eof and (block := codec.decompress(data, BLOCK_BYTES)):
                yield block
                data = getattr(codec, "unconsumed_tail", b"")

    def _codec(self, file: BinaryIO) -> Any:
        if self.method == _STORED:
            return None
        if self.method == _DEFLATE:
            return zlib.decompressobj(-zlib.MAX_WBITS)
        if self.method == _BZIP2:
            return bz2.BZ2Decompressor()
        if self.method == _LZMA:
            bits, dictionary = struct.unpack("<4xBI", file.read(9))
            settings = {"id": lzma.FILTER_LZMA1, "dict_size": min(dictionary, _MAX_LZMA_DICTIONARY)}
            settings |= {"lc": bits % 9, "lp": bits // 9 % 5, "pb": bits // 45}
            return lzma.LZMADecompressor(lzma.FORMAT_RAW, filters=[settings])
        raise ImageError(f"zip compression method {self.method} is not read; unpack the archive")


def read(container: Container) -> Iterator[Member]:
    file, on_disk = container.file, container.on_disk
    try:
        at, end, shift, count = _directory(file)
        first = at
        while at < end:
            file.seek(at)
            magic, flags, method, crc, packed, size, *lengths, offset = _DIRECTORY_ENTRY.unpack(
                file.read(_DIRECTORY_ENTRY.size)
            )
            if magic != b"PK\1\2":
                raise ImageError("damaged zip: its directory is broken")
            name, extra = file.read(lengths[0]), file.read(lengths[1])
            at, count = at + _DIRECTORY_ENTRY.size + sum(lengths), count - 1
            if _IN_ZIP64_FIELD in (size, packed, offset):
                size, packed, offset = _widened(extra, [size, packed, offset])
            first = min(first, offset + shift)
            if size or not name.endswith((b"/", b"\\")):
                member = ZipMember(offset + shift, packed, size, method, flags, crc)
                place = Packed(on_disk, member) if on_disk else None
                blocks = metered(member.blocks(file), container.spend)
                yield Member(_text(name).replace("\\", "/"), place, size, blocks)
    except struct.error:
        raise ImageError("damaged zip: its directory is cut short") from None
    if at > end or count > 0:  # old writers let the count wrap round, so it may be too low
        raise ImageError("damaged zip: its directory is broken")
    _check_outside(file, first, end)


def may_end_a_zip(data: bytes) -> bool:
    """Whether the last bytes of a file hold a zip's end record, with a directory before it."""
    at = len(data)
    if not _END_MARK.search(data, max(0, at - _TAIL_BYTES)):  # a third quicker than `rfind`
        return False
    while (at := data.rfind(b"PK\5\6", -_TAIL_BYTES, at)) >= 0:
        # Four bytes come by chance in one photograph of 60,000, and both in one of a billion.
        if data.rfind(b"PK\1\2", max(0, at - 3 * _TAIL_BYTES), at) >= 0:
            return True
    return False


def fingerprint(file: BinaryIO) -> bytes | None:
    """Of the zip that a file ends in, if it does: the same wherever that zip lies."""
    file.seek(max(0, file.seek(0, os.SEEK_END) - 4 * _TAIL_BYTES))
    if not may_end_a_zip(tail := file.read()):
        return None
    try:
        start, end, _, _ = _directory(file)
    except ImageError:
        return hashlib.sha256(tail).digest()
    digest = hashlib.sha256()
    file.seek(start)
    for block in blocks_of(file, end - start):
        digest.update(block)
    return digest.digest()


def _check_outside(file: BinaryIO, start: int, end: int) -> None:
    """A tool that reads from the front opens what a zip's directory does not list."""
    size = file.seek(0, os.SEEK_END)
    for at, stop in ((0, start), (end - end % 512 + 512, size)):
        file.seek(at)
        for block in blocks_of(file, stop - at):
            if tars.has_header(block) or (not at and block.startswith(b"PK\3\4")):
                raise ImageError("another archive is joined to this zip; unpack each by itself")


def _directory(file: BinaryIO) -> tuple[int, int, int, int]:
    """The directory's start and end, the length of what precedes the archive, and its entries."""
    start = file.seek(max(0, file.seek(0, os.SEEK_END) - _TAIL_BYTES))
    tail = file.read()
    found = tail.rfind(b"PK\5\6", 0, len(tail) - _END.size + 4)
    if found < 0:
        raise ImageError("truncated or damaged zip: it has no directory")
    _, count, size, offset = _END.unpack_from(tail, found)
    end = start + found
    if (wide := end - _LOCATOR64_BYTES - _END64.size) >= 0:
        file.seek(wide)
        magic, *fields = _END64.unpack(file.read(_END64.size))
        if magic == b"PK\6\6":
            end, (count, size, offset) = wide, fields
    if size + offset > end or count * _DIRECTORY_ENTRY.size > size:
        raise ImageError("damaged zip, or one part of a split zip")
    return end - size, end, end - size - offset, count


def _widened(extra: bytes, fields: list[int]) -> list[int]:
    """`fields` with the 64-bit values from the zip64 extra field filled in."""
    at = 0
    while (header := struct.unpack_from("<HH", extra, at))[0] != 1:
        at += 4 + header[1]
    for index, value in enumerate(fields):
        if value == _IN_ZIP64_FIELD:
            (fields[index],) = struct.unpack_from("<Q", extra, at + 4)
            at += 8
    return fields


def _text(name: bytes) -> str:
    """Many tools write UTF-8 without setting the flag that says so."""
    try:
        return name.decode()
    except UnicodeDecodeError:
        return name.decode("cp437")
