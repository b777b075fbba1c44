"""Text with a row on each line: CSV, JSON Lines and plain lists. Kept lines stay as they are."""

import itertools
import re
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from functools import cache

from vbd_scan.datasets.layouts.tables import TableError
from vbd_scan.datasets.layouts.tables.text import (
    SPACES,
    Record,
    encoded,
    encoding_of,
    open_text,
    records,
)
from vbd_scan.datasets.sources import Source
from vbd_scan.datasets.sources.readers.stores import names
from vbd_scan.imaging.headers import named_like_image
from vbd_scan.sanitize.lists.sheet import Document, Sheet
from vbd_scan.sanitize.lists.trees import columns_of

_DELIMITERS = "\t,;|"
_SAMPLE_LINES = 200
_MOST_WORDS = 8  # in a path
_MOST_COLUMNS = 64  # later ones are attributes or features
_HEADER_WORDS = names.LABELS | names.BOOKKEEPING | names.PICTURES


def read_lines(source: Source, is_known: Callable[[str], bool], is_json: bool) -> Document:
    """Raises `TableError`."""
    encoding = encoding_of(source)
    with open_text(source, encoding) as text:
        lines = list(text)
    count = None
    if is_json:
        rows = list(records(source, encoding, None))
        columns = columns_of([cells for _, cells in rows])
    else:
        rows = _rows(source, encoding, lines, is_known)
        if _counts_the_rest(rows):
            count = rows.pop(0)
        header = rows.pop(0)[1] if _is_headed(rows) else []
        width = min(max((len(cells) for _, cells in rows), default=0), _MOST_COLUMNS)
        cell = cache(lambda *texts: texts)  # flags and labels repeat, and are held once
        named = len(header) == len(set(header)) == width
        columns = {
            header[at] if named else str(at): [cell(*cells[at : at + 1]) for _, cells in rows]
            for at in range(width)
        }
    sheet = Sheet(source, "", len(rows), columns)

    def rewritten() -> bytes:
        numbers = [(rows[row], number) for row, number in sheet.numbers.items()]
        numbers += [(count, int(count[1][0]) - len(sheet.gone))] if count else []
        for (span, cells), number in numbers:
            lines[span.start - 1] = lines[span.start - 1].replace(cells[0], str(number), 1)
        gone = {line for row in sheet.gone for line in rows[row][0]}
        kept = (line for number, line in enumerate(lines, 1) if number not in gone)
        return encoded("".join(kept), encoding)

    return Document([sheet], rewritten)


def _rows(
    source: Source, encoding: str, lines: list[str], is_known: Callable[[str], bool]
) -> list[Record]:
    sample = list(itertools.islice(filter(str.strip, lines), _SAMPLE_LINES))
    marks = Counter({mark: sum(mark in line for line in sample) for mark in _DELIMITERS})
    mark, count = marks.most_common(1)[0]
    if 2 * count > len(sample):
        with suppress(TableError):  # captions have stray quotes
            return list(records(source, encoding, mark))
        cut = (re.sub(r'["\r\n]', "", line).split(mark) for line in lines)
        return [(range(at, at + 1), cells) for at, cells in enumerate(cut, 1) if any(cells)]
    spans = (span for span, _ in records(source, encoding, SPACES))
    return [(span, _words(lines[span.start - 1], is_known)) for span in spans]


def _words(line: str, is_known: Callable[[str], bool]) -> list[str]:
    """A name may have spaces in it, and a number may come before it."""
    words = line.lstrip("\ufeff").split()
    start = int(len(words) > 1 and words[0].isdecimal() and "/" in words[1])
    for end in range(min(len(words), start + _MOST_WORDS), start + 1, -1):
        name = " ".join(words[start:end])
        if is_known(name) and not any(map(named_like_image, words[start : end - 1])):
            return [*words[:start], name, *words[end:]]
    return words


def _counts_the_rest(rows: list[Record]) -> bool:
    """As CelebA's lists do in their first line."""
    counts = [[str(len(rows) - spare)] for spare in (1, 2)]
    return len(rows) > 2 and rows[0][1] in counts and len(rows[-1][1]) > 1


def _is_headed(rows: list[Record]) -> bool:
    if len(rows) < 2 or any(re.search(r"\A[-\d]|[./\\]|\d\d", cell) for cell in rows[0][1]):
        return False
    first, second = (" ".join(cells) for _, cells in rows[:2])
    is_usual = names.words_of(first) & _HEADER_WORDS and not names.words_of(second) & _HEADER_WORDS
    return bool(is_usual or (len(rows[0][1]) > 1 and _digits(second) > _digits(first) == 0))


def _digits(text: str) -> int:
    return sum(map(str.isdecimal, text))
