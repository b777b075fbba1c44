"""A file of no kind that is read: whether it may hold images, and what to call it if not.

The whole file is searched, as bytes, since its first lines promise nothing about the rest.
"""

import itertools
import math
import re
import zlib
from collections import Counter
from contextlib import suppress
from functools import partial
from typing import BinaryIO

from vbd_scan.datasets.sources.disguises import also
from vbd_scan.datasets.sources.entries import BLOCK_BYTES
from vbd_scan.datasets.sources.kinds import OTHER, TABLE, Kind
from vbd_scan.datasets.sources.readers import tars
from vbd_scan.datasets.sources.spelt import WAY_OUT, check_text
from vbd_scan.errors import ImageError

NOTE, SYSTEM, TEXT, BINARY = "README or the like", "system file", "text", "binary"
VERSION_CONTROL = "version control"

MAX_UNKNOWN_BYTES = 64 << 10  # of a binary file in no known format: twenty CIFAR images
MAX_RAW_BYTES = 783  # the same where its name says raw data: less than one MNIST image
_RAW_SUFFIXES = (".bin", ".raw", ".dat", ".data", ".rgb", ".yuv", ".img", ".memmap", ".mmap")
_OVERLAP_BYTES = 32 << 10  # between blocks, so that no row is only seen in halves

_NOTE = re.compile(
    r"(read_?me|licen[cs]e|copying|copyright|notice|citation|authors|change(s|log)|contributing"
    r"|(md5|sha\d+)sums?)([._-].*)?|.*\.(md|rst|bib|cff|md5|sha\d+)"
    r"|\.git(attributes|ignore|keep)|datasets?_(infos?|dict)\.json|state\.json|desktop\.ini"
)
_SYSTEM = re.compile(r"\._.*|\.ds_store|thumbs\.db")
_SYSTEM_STARTS = (b"\0\x05\x16\x07", b"\0\0\0\x01Bud1", b"\xd0\xcf\x11\xe0")
_GIT_OWN = re.compile(  # its history, which no loader reads
    r"(\A|/)\.git/(modules/.*/)?(index|objects/[0-9a-f]{2}/[0-9a-f]{38,62}"
    r"|objects/(info|pack)/(pack-|commit-graph|multi-pack-index)[^!]*)\Z"
)
_PAGES = (".md", ".rst", ".html", ".htm", ".ipynb")  # their pictures are for readers
_CONTROLS = bytes([*range(9), *range(14, 26), *range(28, 32)])
_IMAGE_STARTS = (b"\x89PNG\r\n\x1a\n", b"WEBPVP8", b"\xff\xd8\xff\xdb\0", b"\xff\xd8\xff\xe0\0\x10")
_JPEG_WITH_EXIF = re.compile(rb"\xff\xd8\xff\xe1..Exif", re.DOTALL)
_PACKED = re.compile(
    rb"PK\x03\x04[\x0a-\x3f]\0|\xfd7zXZ\0|BZh[1-9]1AY&SY|7z\xbc\xaf\x27\x1c|Rar!\x1a\x07|\x93NUMPY"
)
_DEFLATED = re.compile(rb"\x1f\x8b\x08|\A\x78[\x01\x5e\x9c\xda]")
_MAX_TRIALS = 64  # in one block; those three bytes come by chance once in 16 MB
_PDF_IMAGE = re.compile(rb"/Subtype\s*/Image")


def what_it_is(relative: str, kind: Kind, file: BinaryIO) -> str:
    """A few words by which a summary counts the file. Raises `ImageError` if it may hold images."""
    name = relative.rpartition("/")[2].lower()
    plain, size, lengths = True, 0, Counter[int]()
    before = b""
    system = _SYSTEM.fullmatch(name) and file.read(8).startswith(_SYSTEM_STARTS)
    versioned, note = "/.git/" in f"/{relative}", _NOTE.fullmatch(name)
    file.seek(0)
    for block in iter(partial(file.read, BLOCK_BYTES), b""):
        if tars.has_header(block):
            raise ImageError(also("tar"))
        size += len(block)
        block, before = before + block, block[-_OVERLAP_BYTES:]
        if kind.name == "PDF" and not note and _PDF_IMAGE.search(block):
            raise ImageError(f"the images in a PDF are not read; {WAY_OUT}")
        if system or _GIT_OWN.search(relative) or kind not in (OTHER, TABLE):
            continue
        if any(start in block for start in _IMAGE_STARTS) or _JPEG_WITH_EXIF.search(block):
            raise ImageError(f"it holds images in a format that is not read; {WAY_OUT}")
        text = _as_text(block, name)
        plain &= text is not None
        if text is None or not text.isascii():
            _check_packed(block)
        if text and not name.endswith(_PAGES):
            check_text(text, name, lengths)
    raw = name.endswith(_RAW_SUFFIXES) or (_fits_an_image(size) and not name.startswith("."))
    if size > (MAX_RAW_BYTES if raw else MAX_UNKNOWN_BYTES) and not plain:
        raise ImageError(f"{size:,} bytes in an unknown format may be images; if so, {WAY_OUT}")
    if system or versioned:
        return VERSION_CONTROL if versioned else SYSTEM
    if note and plain and kind is not TABLE:
        return NOTE
    return kind.name if kind is not OTHER else TEXT if plain else BINARY


def _check_packed(block: bytes) -> None:
    """An installer's payload, a zip that was cut short, or an image through `zlib.compress`."""
    packed = bool(_PACKED.search(block))
    for found in itertools.islice(_DEFLATED.finditer(block), _MAX_TRIALS):
        with suppress(zlib.error):
            unpacker = zlib.decompressobj(zlib.MAX_WBITS + 32)  # as either header says
            data = unpacker.decompress(block[found.start() :], MAX_RAW_BYTES)
            packed |= len(data) == MAX_RAW_BYTES or (unpacker.eof and bool(data))
    if packed:
        raise ImageError(
            "it holds an archive or a compressed stream, which was not opened; unpack it"
        )


def _fits_an_image(size: int) -> bool:
    """A square one in colour, or one of MNIST's, with or without a byte for its label."""
    return any(n == 28 * 28 or n == 3 * math.isqrt(n // 3) ** 2 for n in (size, max(size - 1, 0)))


def _as_text(block: bytes, name: str) -> bytes | None:
    """The block with ASCII as it is, if it is text in any encoding."""
    if name.endswith(_RAW_SUFFIXES):  # a picture with no dark pixel has no control character
        return block if block.isascii() and b"\n" in block and not _controls(block) else None
    zeros = block[::2].count(0), block[1::2].count(0)
    if max(zeros) > len(block) // 8 > 4 * min(zeros):  # UTF-16
        block = block.decode("utf-16-be" if zeros[0] > zeros[1] else "utf-16-le", "ignore").encode()
    elif len(block) > MAX_RAW_BYTES and b"\n" not in block and b"\r" not in block:
        lost = len(block) - len(block.decode(errors="ignore").encode())
        if 10 * lost > len(block):  # a bright picture, not a line of text
            return None
    return block if 100 * _controls(block) <= len(block) else None


def _controls(block: bytes) -> int:
    return len(block) - len(block.translate(None, _CONTROLS))
