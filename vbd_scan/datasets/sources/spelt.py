"""Images that are spelt out in text: files in base64, and pixels as rows of numbers."""

import math
import re
import string
from collections import Counter
from collections.abc import Iterator

from vbd_scan.errors import ImageError

MIN_NUMBERS = 192  # in a row of pixels: 8×8 in colour
MIN_BRIGHTEST = 100  # whole numbers that stay below this are more likely a list of labels
_MIN_FRACTIONS = 20_000  # unbroken, from 0 to 1: longer than any outline or embedding
_MIN_ROWS = 3  # of one image's length; an outline may have that length by chance
_MIN_BASE64 = 1000  # characters, of bytes that are no image file: 16×16 in colour
_EMBEDDING_LENGTHS = (256, 768, 1024, 4096)
_RUNS_A_BLOCK = 32  # long runs of numbers that are parsed; the rest of a table looks the same
WAY_OUT = "save the images as files"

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
    *(b"UEsDBBQA", b"UEsDBAoA", b"H4sIAAAA", b"k05VTVBZ", b"begin 644 "),  # and archives or arrays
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


def check_text(text: bytes, name: str, lengths: Counter[int]) -> None:
    """Raises `ImageError` if it may hold images. `lengths` is kept from block to block."""
    runs = _runs(text, _IN_BASE64, _MIN_BASE64)
    if any(start in text for start in _SPELT_STARTS) or any(not run.isdigit() for run in runs):
        raise ImageError(f"images in base64 or other text are not read; {WAY_OUT}")
    outlines = not name.endswith((".csv", ".tsv", ".txt")) and any(
        word in text for word in _OUTLINES
    )
    if len(text) < 2 * MIN_NUMBERS or outlines:
        return
    runs = _runs(text, _IN_JSON_LIST if name.endswith(".json") else _IN_ROW, 2 * MIN_NUMBERS - 1)
    if (b"pixel" in text and _PIXEL_COLUMNS.search(text)) or any(
        _are_pixels(run, lengths) for run in runs
    ):
        raise ImageError(f"pixels in a table are not read; {WAY_OUT}")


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
    if len(numbers) < MIN_NUMBERS:
        return False
    inner = numbers[2:-2]  # an id or a label may stand at either end
    low, high = min(inner), max(inner)
    if low >= 0 and MIN_BRIGHTEST <= high <= 255 and all(n.is_integer() for n in inner):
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
