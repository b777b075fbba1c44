"""A file of no kind that is read: whether it may hold images, and what to call it if not.

The whole file is searched, as bytes, since its first lines promise nothing about the rest.
"""

import re
from collections import Counter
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
    r"|\.git(attributes|ignore|keep)|datasets?_(infos?|dict)\.json|state\.json"
)
_SYSTEM = re.compile(r"\._.*|\.ds_store|thumbs\.db|desktop\.ini")
_PAGES = (".md", ".rst", ".html", ".htm", ".ipynb")  # their pictures are for readers
_CONTROLS = bytes([*range(9), *range(14, 26), *range(28, 32)])
_IMAGE_STARTS = (b"\x89PNG\r\n\x1a\n", b"WEBPVP8", b"\xff\xd8\xff\xdb\0", b"\xff\xd8\xff\xe0\0\x10")
_JPEG_WITH_EXIF = re.compile(rb"\xff\xd8\xff\xe1..Exif", re.DOTALL)
_PDF_IMAGE = re.compile(rb"/Subtype\s*/Image")


def what_it_is(relative: str, kind: Kind, file: BinaryIO) -> str:
    """A few words by which a summary counts the file. Raises `ImageError` if it may hold images."""
    name = relative.rpartition("/")[2].lower()
    plain, size, lengths = True, 0, Counter[int]()
    before = b""
    system, versioned = _SYSTEM.fullmatch(name), "/.git/" in f"/{relative}"
    for block in iter(partial(file.read, BLOCK_BYTES), b""):
        if tars.has_header(block):
            raise ImageError(also("tar"))
        size += len(block)
        block, before = before + block, block[-_OVERLAP_BYTES:]
        if kind.name == "PDF" and _PDF_IMAGE.search(block):
            raise ImageError(f"the images in a PDF are not read; {WAY_OUT}")
        if system or versioned or kind not in (OTHER, TABLE):
            continue
        if any(start in block for start in _IMAGE_STARTS) or _JPEG_WITH_EXIF.search(block):
            raise ImageError(f"it holds images in a format that is not read; {WAY_OUT}")
        text = _as_text(block, name)
        plain &= text is not None
        if text and not name.endswith(_PAGES):
            check_text(text, name, lengths)
    if size > (MAX_RAW_BYTES if name.endswith(_RAW_SUFFIXES) else MAX_UNKNOWN_BYTES) and not plain:
        raise ImageError(f"{size:,} bytes in an unknown format may be images; if so, {WAY_OUT}")
    if system or versioned:
        return VERSION_CONTROL if versioned else SYSTEM
    if kind is not OTHER:
        return kind.name
    return BINARY if not plain else NOTE if _NOTE.fullmatch(name) else TEXT


def _as_text(block: bytes, name: str) -> bytes | None:
    """The block with ASCII as it is, if it is text in any encoding."""
    if name.endswith(_RAW_SUFFIXES):  # a picture with no dark pixel has no control character
        return block if block.isascii() and b"\n" in block and not _controls(block) else None
    zeros = block[::2].count(0), block[1::2].count(0)
    if max(zeros) > len(block) // 8 > 4 * min(zeros):  # UTF-16
        block = block.decode("utf-16-be" if zeros[0] > zeros[1] else "utf-16-le", "ignore").encode()
    return block if 100 * _controls(block) <= len(block) else None


def _controls(block: bytes) -> int:
    return len(block) - len(block.translate(None, _CONTROLS))
