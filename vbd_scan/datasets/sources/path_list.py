"""Paths that come on a stream, as `find` or `ls` writes them."""

import codecs
import itertools
import os
from collections.abc import Iterator
from functools import partial
from typing import BinaryIO

from vbd_scan.errors import VbdError

_READ_BYTES = 1 << 16
_MAX_PATH_BYTES = 1 << 16  # past every system's limit: this is no list of paths


def listed_paths(stream: BinaryIO) -> Iterator[str]:
    """Each path as soon as it arrives: one a line or, once a NUL is seen, NUL-separated."""
    pending, separator = b"", b"\n"
    for block in _blocks(stream):
        if b"\0" in block:
            separator = b"\0"
        *whole, pending = (pending + block).split(separator)
        if len(pending) > _MAX_PATH_BYTES:
            raise VbdError("standard input is not a list of paths. Give one path a line.")
        yield from _paths(whole, separator)
    yield from _paths([pending], separator)


def _blocks(stream: BinaryIO) -> Iterator[bytes]:
    """The stream's bytes. UTF-16, which Windows PowerShell writes, is turned into file names'."""
    blocks = iter(partial(getattr(stream, "read1", stream.read), _READ_BYTES), b"")
    first = next(blocks, b"")
    whole = itertools.chain([first], blocks)
    if first.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return map(os.fsencode, codecs.iterdecode(whole, "utf-16", "replace"))
    return whole


def _paths(lines: list[bytes], separator: bytes) -> Iterator[str]:
    for line in lines:
        if separator == b"\n":
            line = line.removeprefix(codecs.BOM_UTF8).removesuffix(b"\r")
        if line:
            yield os.fsdecode(line)
