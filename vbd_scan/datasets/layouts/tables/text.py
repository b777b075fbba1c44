"""A table's bytes as text and as records, in whatever encoding it was saved."""

import codecs
import csv
import io
import json
import re
from collections.abc import Iterator
from typing import Any, BinaryIO, TextIO

from vbd_scan.datasets.layouts.tables.table import TableError
from vbd_scan.datasets.sources.entries import Source, cause, open_regular
from vbd_scan.errors import ImageError
from vbd_scan.imaging.headers import named_like_image

Record = tuple[range, Any]  # a row's lines, and its cells: a list, or a dict for JSON

SPACES = " "  # as a delimiter: a list of paths, each followed by its label
_GLANCE_BYTES = 1 << 16  # enough to tell a file's form, and whether it lists images
_MAX_LINE = 1 << 20  # characters
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_CODE_PAGE = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}
_AFTER_QUOTE = re.compile(r'(?<=[^\s,;|"])" ++(?=[,;|\t\r\n]|\Z)')  # spaces that end a cell
_SUFFIX = re.compile(r"\.\w{2,5}(?=\s|\Z)")


def from_code_page(text: str) -> str:
    """`text`, with the bytes that were not UTF-8 read in Windows' Western code page."""
    return text.translate(_CODE_PAGE)


def encoding_of(source: Source) -> str:
    return _encoding(_head(source))


def glance(source: Source) -> str:
    head = _head(source)
    return head.decode(_encoding(head), "replace")


def is_json_lines(start: str) -> bool:
    return bool(re.match(r"\{[^\r\n]*\}[ \t]*[\r\n]\s*\{", start))


def encoded(text: str, encoding: str) -> bytes:
    return text.encode(encoding, _error_handler(encoding))


def _head(source: Source) -> bytes:
    with _open(source) as file:
        try:
            return file.read(_GLANCE_BYTES)
        except OSError as error:
            raise TableError(f"{source.path}: {cause(error)}.") from None


def _encoding(head: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding
    if head.count(0) > len(head) // 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return "utf-8"


def _open(source: Source) -> BinaryIO:
    try:
        return open_regular(source.file) if source.file else io.BytesIO(source.read())
    except (OSError, ImageError) as error:
        raise TableError(f"{source.path}: {cause(error)}.") from None


def _error_handler(encoding: str) -> str:
    return "surrogateescape" if encoding.startswith("utf-8") else "replace"


def open_text(source: Source, encoding: str) -> TextIO:
    return io.TextIOWrapper(_open(source), encoding, _error_handler(encoding), newline="")


def _lines(text: TextIO) -> Iterator[str]:
    while line := text.readline(_MAX_LINE):
        if len(line) == _MAX_LINE:
            raise ValueError("the line is too long")
        yield line.lstrip("\ufeff").rstrip("\x1a")


def records(source: Source, encoding: str, delimiter: str | None) -> Iterator[Record]:
    """The rows that are not blank, each with the lines that it takes."""
    line = 1
    with open_text(source, encoding) as text:
        try:
            if delimiter is None or delimiter == SPACES:
                parse = _words if delimiter else _json_object
                for content in _lines(text):
                    if content.strip() and not (delimiter and content.startswith("#")):
                        yield range(line, line + 1), parse(content)
                    line += 1
                return
            # Strict, or one unclosed quote would silently swallow all later rows.
            lines = (_AFTER_QUOTE.sub('"', one) if '" ' in one else one for one in _lines(text))
            reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
            for cells in reader:
                if any(cells):
                    yield range(line, reader.line_num + 1), cells
                line = reader.line_num + 1
        except (csv.Error, ValueError, RecursionError, OSError) as error:
            why = "it is not JSON" if isinstance(error, json.JSONDecodeError) else cause(error)
            raise TableError(f"{source.path}, line {line}: {why}. Mend that line.") from None


def _json_object(line: str) -> dict[str, Any]:
    record = json.loads(line)
    if not isinstance(record, dict):
        raise ValueError("it is not a JSON object")
    return record


def _words(line: str) -> list[str]:
    """A path, which may hold spaces, and what follows it: numbers, or one name."""
    line = line.strip()
    ends = (m.end() for m in _SUFFIX.finditer(line) if named_like_image(line[: m.end()]))
    end = next(ends, len(line.split()[0]))
    rest = line[end:].split()
    apart = all(not word.isalpha() for word in rest[1:])
    return [line[:end], *(rest if apart else [" ".join(rest)])]
