"""One compressed stream, which holds a tar or a single file."""

import bz2
import gzip
import lzma
import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, BinaryIO, cast

from vbd_scan.datasets.sources.entries import BLOCK_BYTES
from vbd_scan.datasets.sources.readers import Container, Item, Member, metered, tars
from vbd_scan.imaging.headers import SNIFF_BYTES

SUFFIXES = (".gz", ".bz2", ".xz")
is_compressed = re.compile(rb"\x1f\x8b\x08|\xfd7zXZ\0|BZh.1AY&SY", re.DOTALL).match
_CODECS: dict[bytes, Callable[[BinaryIO], Any]] = {
    b"\x1f": gzip.open,
    b"B": bz2.open,
    b"\xfd": lzma.open,
}


def decompressed(file: BinaryIO) -> BinaryIO:
    first = file.read(1)
    file.seek(0)
    return cast(BinaryIO, _CODECS[first](file))


def read(container: Container) -> Iterator[Item]:
    stream, name = decompressed(container.file), container.name
    head = stream.read(SNIFF_BYTES)
    stream.seek(0)
    if tars.is_tar(head) or name.lower().endswith(tars.SUFFIXES):
        yield from tars.read(replace(container, file=stream, on_disk=None))
    else:
        blocks = metered(iter(partial(stream.read, BLOCK_BYTES), b""), container.spend)
        yield Member(name.rpartition(".")[0] or name, None, 0, blocks)
