"""Label manifests: CSV as programs and spreadsheets save it, and JSON Lines."""

import codecs
import csv
import io
import itertools
import json
import re
import unicodedata
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, BinaryIO, NamedTuple, TextIO

from vbd_scan.datasets.options import LayoutOptions
from vbd_scan.datasets.sources.entries import Source, cause, open_regular
from vbd_scan.datasets.sources.kinds import TABLE
from vbd_scan.datasets.sources.readers.arrays import label_text
from vbd_scan.errors import ImageError, VbdError
from vbd_scan.imaging.headers import named_like_image

# Compared without case, spaces, hyphens or underscores. A later group is a fallback.
_PATH_NAMES = (
    "path filepath imagepath imgpath file filename image imagename imagefile img",
    "imageid id name",
)
_LABEL_NAMES = (
    "label class category",
    "labels classname labelname classid labelid categoryid target",
)
_DELIMITERS = ",;\t|"
_HEADER_WITHIN = 30  # rows; spreadsheets put a title and notes above the header
_SAMPLE_ROWS = 200  # enough to tell which column is which
_GLANCE_BYTES = 1 << 16  # of a file that cannot be parsed, to tell whether it lists images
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
_WHOLE_NUMBER = re.compile(r"(-?\d+)[.,]0+")


class TableError(VbdError):
    """A table cannot serve as a manifest."""


class Row(NamedTuple):
    lines: range  # in the file, from 1; a quoted cell may hold line breaks
    path: str  # as written
    label: str  # empty where there is none
    split: str
    cells: Any  # the whole row: a list, or a dict for JSON Lines

    @property
    def is_utf8(self) -> bool:
        text = json.dumps(self.cells, ensure_ascii=False)
        return from_code_page(text) == text


@dataclass(frozen=True)
class Table:
    """A manifest whose columns are known. Its rows are read afresh each time, never held."""

    source: Source
    encoding: str
    delimiter: str | None  # None for JSON Lines
    header: tuple[str, ...]
    header_line: int
    path_column: int
    label_column: int
    split_column: int | None

    @property
    def stem(self) -> str:
        return self.source.relative.rpartition("/")[2].rpartition(".")[0].lower()

    def rows(self) -> Iterator[Row]:
        columns = self.path_column, self.label_column, self.split_column
        for lines, cells in _records(self.source, self.encoding, self.delimiter):
            if lines.start <= self.header_line:
                continue
            path, label, split = (_cell(cells, self.header, column) for column in columns)
            # Tables that were joined end to end repeat their header.
            if path.strip() and (isinstance(cells, dict) or tuple(cells) != self.header):
                yield Row(lines, path, _class_name(label), split.strip().lower(), cells)

    def edited(self, changes: Mapping[range, tuple[str, str] | None]) -> bytes:
        """The file with some rows, by their lines, removed or given a new path and label."""
        starts = {lines.start: change for lines, change in changes.items()}
        cells = {row.lines.start: row.cells for row in self.rows() if starts.get(row.lines.start)}
        replaced = {line for lines in changes for line in lines}
        kept = []
        with _open_text(self.source, self.encoding) as text:
            for number, line in enumerate(text, 1):
                if change := starts.get(number):
                    ending = line[len(line.rstrip("\r\n")) :] or "\n"
                    kept.append(self._written(cells[number], *change) + ending)
                elif number not in replaced:
                    kept.append(line)
        return "".join(kept).encode(self.encoding, _error_handler(self.encoding))

    def _written(self, cells: Any, path: str, label: str) -> str:
        if self.delimiter is None:
            path_key, label_key = self.header[self.path_column], self.header[self.label_column]
            old_path, old_label = cells[path_key], cells.get(label_key)
            record = cells | {
                path_key: old_path | {"path": path} if isinstance(old_path, dict) else path
            }
            if label != _class_name(_cell(cells, self.header, self.label_column)):
                numeric = isinstance(old_label, int | float) and re.fullmatch("-?[0-9]+", label)
                record[label_key] = int(label) if numeric else label
            return json.dumps(record)
        row = cells + [""] * (self.label_column + 1 - len(cells))
        row[self.path_column], row[self.label_column] = path, label
        line = io.StringIO()
        csv.writer(line, delimiter=self.delimiter).writerow(row)
        return line.getvalue().removesuffix("\r\n")


def named_like_table(name: str) -> bool:
    return name.lower().endswith(TABLE.suffixes) and not name.rpartition("/")[2].startswith(".")


def mentions_images(source: Source) -> bool:
    """Whether a table names image files, even if it cannot be read as a manifest."""
    try:
        with _open(source) as file:
            head = file.read(_GLANCE_BYTES)
    except (TableError, OSError):
        return True
    words = re.findall(r"[\w.]+", head.decode(_encoding(head), "replace"))
    return any(map(named_like_image, words))


def from_code_page(text: str) -> str:
    """`text`, with the bytes that were not UTF-8 read in Windows' Western code page."""
    return text.translate(_CODE_PAGE)


def class_key(label: str) -> str:
    """What `cat`, `Cat` and `CAT` share. One letter keeps its case, as handwriting sets need."""
    return unicodedata.normalize("NFKC", label).casefold() if len(label) > 1 else label


def read_table(source: Source, options: LayoutOptions) -> Table:
    """Find a table's encoding, delimiter, header and columns. Raises `TableError`."""
    with _open(source) as file:
        encoding = _encoding(file.read(64))
    is_json = source.relative.lower().endswith((".jsonl", ".ndjson"))
    widest: tuple[str, ...] = ()
    failure = None
    for delimiter in [None] if is_json else _DELIMITERS:
        sample: list[tuple[range, Any]] = []
        try:
            sample.extend(itertools.islice(_records(source, encoding, delimiter), _SAMPLE_ROWS))
        except TableError as error:  # under the right delimiter, `rows` meets it again
            failure = failure or error
        for line, header in _possible_headers(sample, is_json):
            paths = _columns(header, options.path_column, _PATH_NAMES)
            labels = _columns(header, options.label_column, _LABEL_NAMES)
            if paths and labels and paths != labels:
                body = [cells for lines, cells in sample if lines.start > line]
                path = max(
                    paths, key=lambda c: sum(_path_likeness(_cell(r, header, c)) for r in body)
                )
                label = _only_label(source, header, labels, body)
                split = next(iter(_columns(header, None, ("split",))), None)
                return Table(source, encoding, delimiter, header, line, path, label, split)
            widest = max(widest, header, key=lambda names: sum(map(bool, names)))
    if not widest:
        raise failure or TableError(f"{source.path} is empty.")
    found = ", ".join(name.strip()[:40] for name in widest[:12])
    asked = [name for name in (options.path_column, options.label_column) if name]
    absent = [f"'{name}'" for name in asked if not _columns(widest, name, ())]
    raise TableError(
        f"{source.path} has no column {' or '.join(absent) or 'of paths and one of labels'} "
        f"in its header ({found}). Name them with --path-column and --label-column."
    )


def _possible_headers(
    sample: list[tuple[range, Any]], is_json: bool
) -> list[tuple[int, tuple[str, ...]]]:
    if is_json:
        return [(0, tuple(dict.fromkeys(key for _, cells in sample for key in cells)))]
    return [(lines.start, tuple(cells)) for lines, cells in sample[:_HEADER_WITHIN]]


def _plain(name: str) -> str:
    return re.sub(r"[\s_\-\ufeff\u200b\"'#]", "", from_code_page(name)).casefold()


def _columns(header: tuple[str, ...], asked: str | None, usual: tuple[str, ...]) -> list[int]:
    if asked in header:
        return [header.index(asked)]
    names = [_plain(name) for name in header]
    for group in [[_plain(asked)]] if asked else map(str.split, usual):
        if found := [at for wanted in group for at, name in enumerate(names) if name == wanted]:
            return found
    return []


def _path_likeness(text: str) -> int:
    return ("." in text) + ("/" in text or "\\" in text)


def _only_label(
    source: Source, header: tuple[str, ...], columns: list[int], body: list[Any]
) -> int:
    """Several label columns are fine if they say the same thing, as a name and a number do."""
    rows = {tuple(_cell(cells, header, column) for column in columns) for cells in body}
    if any(len(set(values)) < len(rows) for values in zip(*rows, strict=True)):
        names = " and ".join(f"'{header[column]}'" for column in columns)
        raise TableError(
            f"{source.path} has label columns {names}, which differ. Choose with --label-column."
        )
    return columns[0]


def _cell(cells: Any, header: tuple[str, ...], column: int | None) -> str:
    if column is None:
        return ""
    if isinstance(cells, list):
        return str(cells[column]) if column < len(cells) else ""
    value = cells.get(header[column])
    if isinstance(value, dict):  # Hugging Face's {"bytes": null, "path": "..."}
        value = value.get("path")
    if isinstance(value, list):
        value = value[0] if len(value) == 1 else None
    return value if isinstance(value, str) else label_text(value)


def _class_name(text: str) -> str:
    if not text.isascii():
        text = re.sub("[\ud800-\udc7f\udd00-\udfff]", "\ufffd", text)  # JSON can spell these
        text = unicodedata.normalize("NFC", from_code_page(text)).replace("\xa0", " ")
        text = text.strip("\ufeff\u200b")
    text = text.rstrip("\0").strip()
    number = _WHOLE_NUMBER.fullmatch(text)
    return number[1] if number else text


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


def _open_text(source: Source, encoding: str) -> TextIO:
    return io.TextIOWrapper(_open(source), encoding, _error_handler(encoding), newline="")


def _lines(text: TextIO) -> Iterator[str]:
    while line := text.readline(_MAX_LINE):
        if len(line) == _MAX_LINE:
            raise ValueError("the line is too long")
        yield line.lstrip("\ufeff").rstrip("\x1a")


def _records(source: Source, encoding: str, delimiter: str | None) -> Iterator[tuple[range, Any]]:
    """The rows that are not blank, each with the lines that it takes."""
    line = 1
    with _open_text(source, encoding) as text:
        try:
            if delimiter is None:
                for content in _lines(text):
                    if content.strip():
                        record = json.loads(content)
                        if not isinstance(record, dict):
                            raise ValueError("it is not a JSON object")
                        yield range(line, line + 1), record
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
