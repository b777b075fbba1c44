"""One compressed stream, which holds a tar or a single file."""

import bz2
import gzip
import lzma
import re
import struct
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, BinaryIO, cast

from vbd_scan.datasets.sources.entries import BLOCK_BYTES
from vbd_scan.datasets.sources.readers import Container, Item, Member, metered, tars
from vbd_scan.errors import ImageError
from vbd_scan.imaging.headers import SNIFF_BYTES

SUFFIXES = (".gz", ".bz2", ".xz")
# A bzip2 stream may be empty, and another follow it.
_START = re.compile(rb"\x1f\x8b\x08|\xfd7zXZ\0|BZh.(?:1AY&SY|\x17rE8P\x90)", re.DOTALL)
_LZMA_HEADER = struct.Struct("<BIqB")  # settings, dictionary, size or -1, and a first byte of 0
_LZMA_DICTIONARIES = {base << power for base in (2, 3) for power in range(31)} | {0xFFFFFFFF}
_MAX_LZMA_DICTIONARY = 256 << 20  # it is held in memory; the strongest preset's is 64 MB
_GZIP_LEVEL = 6  # as the gzip command
_CODECS: dict[bytes, Callable[[BinaryIO], Any]] = {b"\x1f\x8b": gzip.open, b"BZ": bz2.open}


def is_compressed(head: bytes) -> bool:
    return bool(_START.match(head) or _lzma_dictionary(head))


def _lzma_dictionary(head: bytes) -> int:
    """Its size, if this starts an `.lzma` stream. Those have no mark but a header that is valid."""
    if len(head) < _LZMA_HEADER.size:
        return 0
    settings, dictionary, size, first = _LZMA_HEADER.unpack_from(head)
    if settings >= 225 or first or dictionary not in _LZMA_DICTIONARIES or not -1 <= size < 1 << 38:
        return 0
    try:
        trial = head[:1] + (4096).to_bytes(4, "little") + head[5:]
        return dictionary if lzma.LZMADecompressor(lzma.FORMAT_ALONE).decompress(trial, 4096) else 0
    except lzma.LZMAError:
        return 0


def decompressed(file: BinaryIO) -> BinaryIO:
    head = file.read(SNIFF_BYTES)
    file.seek(0)
    if _lzma_dictionary(head) > _MAX_LZMA_DICTIONARY:
        raise ImageError("it needs too much memory to decompress; unpack it first")
    return cast(BinaryIO, _CODECS.get(head[:2], lzma.open)(file))


def compressing(file: BinaryIO, head: bytes) -> BinaryIO:
    """A stream that writes to `file` in the codec of the one that starts with `head`."""
    if head.startswith(b"\x1f\x8b"):
        return cast(BinaryIO, gzip.GzipFile("", "wb", _GZIP_LEVEL, file, mtime=0))
    if head.startswith(b"BZ"):
        return cast(BinaryIO, bz2.open(file, "wb"))
    form = lzma.FORMAT_XZ if _START.match(head) else lzma.FORMAT_ALONE
    return cast(BinaryIO, lzma.open(file, "wb", format=form))


def read(container: Container) -> Iterator[Item]:
    stream, name = decompressed(container.file), container.name
    head = stream.read(SNIFF_BYTES)
    stream.seek(0)
    if tars.is_tar(head) or name.lower().endswith(tars.SUFFIXES):
        yield from tars.read(replace(container, file=stream, on_disk=None))
    else:
        blocks = metered(iter(partial(stream.read, BLOCK_BYTES), b""), container.spend)
        yield Member(name.rpartition(".")[0] or name, None, 0, blocks)
