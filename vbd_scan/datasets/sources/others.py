"""A file of no kind that is read: whether it may hold images, and what to call it if not.

The whole file is searched, as bytes, since its first lines promise nothing about the rest.
"""

import math
import re
import string
from collections import Counter
from collections.abc import Iterator
from functools import partial
from typing import BinaryIO

from vbd_scan.datasets.sources.disguises import also
from vbd_scan.datasets.sources.entries import BLOCK_BYTES
from vbd_scan.datasets.sources.kinds import OTHER, TABLE, Kind
from vbd_scan.datasets.sources.readers import tars
from vbd_scan.errors import ImageError

NOTE, SYSTEM, TEXT, BINARY = "README or the like", "system file", "text", "binary"
VERSION_CONTROL = "version control"

MAX_UNKNOWN_BYTES = 64 << 10  # of a binary file in no known format: twenty CIFAR images
MAX_RAW_BYTES = 783  # the same where its name says raw data: less than one MNIST image
_RAW_SUFFIXES = (".bin", ".raw", ".dat", ".data", ".rgb", ".yuv", ".img", ".memmap", ".mmap")
_MIN_NUMBERS = 192  # in a row of pixels: 8×8 in colour
_MIN_BRIGHTEST = 100  # whole numbers that stay below this are more likely a list of labels
_MIN_FRACTIONS = 20_000  # unbroken, from 0 to 1: longer than any outline or embedding
_MIN_ROWS = 3  # of one image's length; an outline may have that length by chance
_MIN_BASE64 = 1000  # characters, of bytes that are no image file: 16×16 in colour
_EMBEDDING_LENGTHS = (256, 768, 1024, 4096)
_RUNS_A_BLOCK = 32  # long runs of numbers that are parsed; the rest of a table looks the same
_OVERLAP_BYTES = 32 << 10  # between blocks, so that no row is only seen in halves
_WAY_OUT = "save the images as files"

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
# Image files in base64, in hexadecimal, and as Python prints bytes.
_SPELT_STARTS = (
    *(
        b"iVBORw0KGgo",
        b"/9j/4AAQ",
        b"/9j/2wB",
        b"_9j_4AAQ",
        b"\\/9j\\/4",
        b"R0lGODlh",
        b"XRUJQVlA4",
    ),
    *(b";base64,", b"89504e470d0a", b"89504E470D0A", b"ffd8ffe000"),
    *(b"\\x89PNG", b"\\xff\\xd8\\xff"),
)
_PIXEL_COLUMNS = re.compile(rb"(?:pixel[\d_]+\W{1,4}){64}")
_NUMBER = re.compile(rb"-?\d+(?:\.\d*)?(?:e[-+]?\d+)?")
_OUTLINES = (b'"segmentation"', b'"points"', b'"all_points_x"')


def _marking(characters: str) -> bytes:
    """A table for `translate` that turns these characters to 1, and all others to 0."""
    return bytes(chr(byte) in characters for byte in range(256))


_IN_BASE64 = _marking(string.ascii_letters + string.digits + "+/")
_IN_ROW = _marking(string.digits + '.,;|\t -+e"[]()')
_IN_JSON_LIST = _marking(string.digits + ".,\t\r\n -+e[]")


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
            raise ImageError(f"the images in a PDF are not read; {_WAY_OUT}")
        if system or versioned or kind not in (OTHER, TABLE):
            continue
        if any(start in block for start in _IMAGE_STARTS) or _JPEG_WITH_EXIF.search(block):
            raise ImageError(f"it holds images in a format that is not read; {_WAY_OUT}")
        text = _as_text(block, name)
        plain &= text is not None
        if text and not name.endswith(_PAGES):
            _check_text(text, name, lengths)
    if size > (MAX_RAW_BYTES if name.endswith(_RAW_SUFFIXES) else MAX_UNKNOWN_BYTES) and not plain:
        raise ImageError(f"{size:,} bytes in an unknown format may be images; if so, {_WAY_OUT}")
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


def _check_text(text: bytes, name: str, lengths: Counter[int]) -> None:
    runs = _runs(text, _IN_BASE64, _MIN_BASE64)
    if any(start in text for start in _SPELT_STARTS) or any(not run.isdigit() for run in runs):
        raise ImageError(f"images in base64 or other text are not read; {_WAY_OUT}")
    if len(text) < 2 * _MIN_NUMBERS or any(word in text for word in _OUTLINES):
        return
    runs = _runs(text, _IN_JSON_LIST if name.endswith(".json") else _IN_ROW, 2 * _MIN_NUMBERS - 1)
    if (b"pixel" in text and _PIXEL_COLUMNS.search(text)) or any(
        _are_pixels(run, lengths) for run in runs
    ):
        raise ImageError(f"pixels in a table are not read; {_WAY_OUT}")


def _runs(text: bytes, alphabet: bytes, least: int) -> Iterator[bytes]:
    """The first unbroken runs of an alphabet's characters that are at least so long."""
    marks, end = text.translate(alphabet) + b"\0", 0
    for _ in range(_RUNS_A_BLOCK):
        if (start := marks.find(b"\1" * least, end)) < 0:
            return
        end = marks.index(0, start)
        yield text[start:end]


def _are_pixels(run: bytes, lengths: Counter[int]) -> bool:
    """`lengths` counts the runs so far that are as long as a square image."""
    numbers = [float(number) for number in _NUMBER.findall(run)]
    if len(numbers) < _MIN_NUMBERS:
        return False
    inner = numbers[2:-2]  # an id or a label may stand at either end
    low, high = min(inner), max(inner)
    if low >= 0 and _MIN_BRIGHTEST <= high <= 255 and all(n.is_integer() for n in inner):
        return True
    if low >= 0 and 0 < high <= 1 and len(numbers) >= _MIN_FRACTIONS and b"." in run:
        return True
    for length in range(len(numbers) - 3, len(numbers) + 1):
        square = any(length == planes * math.isqrt(length // planes) ** 2 for planes in (1, 3))
        one_hot = low >= 0 and sum(inner) < length / 32
        if square and not one_hot and not (low < 0 and length in _EMBEDDING_LENGTHS):
            lengths[length] += 1
            return lengths[length] >= _MIN_ROWS
    return False
