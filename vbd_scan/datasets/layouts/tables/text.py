"""A table's bytes as text and as records, in whatever encoding it was saved."""

import codecs
import csv
import io
import json
import re
import tempfile
from collections.abc import Iterator
from typing import Any, BinaryIO, TextIO, cast

from vbd_scan.datasets.layouts.tables.table import TableError
from vbd_scan.datasets.sources.entries import Source, cause, open_regular
from vbd_scan.errors import ImageError
from vbd_scan.imaging.headers import named_like_image

Record = tuple[range, Any]  # a row's lines, and its cells: a list, or a dict for JSON

SPACES = " "  # as a delimiter: a list of paths, each followed by its label
_GLANCE_BYTES = 1 << 16  # enough to tell a file's form, and whether it lists images
_IN_MEMORY_BYTES = 64 << 20
_MAX_LINE = 1 << 20  # characters
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_AFTER_QUOTE = re.compile(r'(?<=[^\s,;|"])" ++(?=[,;|\t\r\n]|\Z)')  # spaces that end a cell
_SUFFIX = re.compile(r"\.\w{2,5}(?=\s|\Z)")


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
    with open_bytes(source) as file:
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


def open_bytes(source: Source) -> BinaryIO:
    """A member of an archive may be past the limit for one image, and then goes to the disk."""
    try:
        if source.file:
            return open_regular(source.file)
        file = tempfile.SpooledTemporaryFile(_IN_MEMORY_BYTES)  # noqa: SIM115
        for block in source.blocks():
            file.write(block)
        file.seek(0)
        return cast(BinaryIO, file)
    except (OSError, ImageError) as error:
        raise TableError(f"{source.path}: {cause(error)}.") from None


def _error_handler(encoding: str) -> str:
    return "surrogateescape" if encoding.startswith("utf-8") else "replace"


def open_text(source: Source, encoding: str) -> TextIO:
    return io.TextIOWrapper(open_bytes(source), encoding, _error_handler(encoding), newline="")


def _lines(text: TextIO) -> Iterator[str]:
    while line := text.readline(_MAX_LINE):
        if len(line) == _MAX_LINE:
            raise ValueError("the line is too long")
        yield line.lstrip("\ufeff").rstrip("\x1a")


def records(
    source: Source, encoding: str, delimiter: str | None, faults: list[str] | None = None
) -> Iterator[Record]:
    """The rows that are not blank, each with the lines that it takes.

    A broken row raises `TableError`, unless there are `faults` to add it to.
    """
    line = 1
    with open_text(source, encoding) as text:
        reader: Any = _LineReader(_lines(text), delimiter)
        if delimiter not in (None, SPACES):
            # Strict, or one unclosed quote would silently swallow all later rows.
            lines = (_AFTER_QUOTE.sub('"', one) if '" ' in one else one for one in _lines(text))
            reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
        while True:
            try:
                for cells in reader:
                    if any(cells):
                        yield range(line, reader.line_num + 1), cells
                    line = reader.line_num + 1
                return
            except (csv.Error, ValueError, RecursionError, OSError) as error:
                why = "it is not JSON" if isinstance(error, json.JSONDecodeError) else cause(error)
                fault = f"{source.path}, line {line}: {why}"
                if faults is None:
                    raise TableError(f"{fault}. Mend that line.") from None
                faults[:], line = faults or [fault], reader.line_num + 1


class _LineReader:
    """As `csv.reader`, for JSON Lines and plain lists. It goes on after a line that it refused."""

    def __init__(self, lines: Iterator[str], delimiter: str | None) -> None:
        self._lines, self._is_json, self.line_num = lines, delimiter is None, 0

    def __iter__(self) -> Iterator[Any]:
        for line in self._lines:
            self.line_num += 1
            if not line.strip() or (line.startswith("#") and not self._is_json):
                yield ()
            else:
                yield _json_object(line) if self._is_json else _words(line)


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
