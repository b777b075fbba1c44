"""Tables with a row on each line: CSV with or without a header, plain lists, and JSON Lines."""

import csv
import io
import itertools
import json
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

from vbd_scan.datasets.annotations import Annotation
from vbd_scan.datasets.annotations.records import is_annotation
from vbd_scan.datasets.layouts.tables.cells import is_image_name
from vbd_scan.datasets.layouts.tables.columns import (
    SAMPLE_ROWS,
    Columns,
    choose,
    names_both,
    names_paths,
)
from vbd_scan.datasets.layouts.tables.table import Changes, NoManifest, Row, Table, TableError
from vbd_scan.datasets.layouts.tables.text import (
    SPACES,
    Record,
    encoded,
    encoding_of,
    open_text,
    records,
)
from vbd_scan.datasets.options import LayoutOptions
from vbd_scan.datasets.sources.entries import Source

_DELIMITERS = ",;\t|"
_HEADER_WITHIN = 30  # rows; spreadsheets put a title and notes above the header


@dataclass(frozen=True)
class Lines(Table):
    """Its rows are read afresh each time, never held."""

    encoding: str
    delimiter: str | None  # None for JSON Lines
    columns: Columns
    header_line: int  # or the line before the first row
    headed: bool = True

    def rows(self) -> Iterator[Row]:
        for lines, cells in records(self.source, self.encoding, self.delimiter, self.faults):
            # Tables that were joined end to end repeat their header.
            repeated = isinstance(cells, list) and tuple(cells) == self.columns.header
            row = None if repeated and self.headed else self.columns.row(lines, cells)
            # Above the header is a title, unless it names an image as the rows below do.
            if row and (lines.start > self.header_line or (row.labels and is_image_name(row.path))):
                yield row

    @property
    def annotates(self) -> bool:
        return any(map(is_annotation, self.columns.header))

    def annotation_of(self, row: Row) -> Annotation:
        return self.columns.annotation(row)

    def where(self, row: Row) -> str:
        return f"line {row.lines.start} of {self.source.path}"

    def edited(self, changes: Changes) -> bytes:
        starts = {lines.start: change for lines, change in changes.items()}
        rows = {row.lines.start: row for row in self.rows() if starts.get(row.lines.start)}
        replaced = {line for lines in changes for line in lines}
        kept = []
        with open_text(self.source, self.encoding) as text:
            for number, line in enumerate(text, 1):
                if change := starts.get(number):
                    ending = line[len(line.rstrip("\r\n")) :] or "\n"
                    kept.append(self._written(rows[number], *change) + ending)
                elif number not in replaced:
                    kept.append(line)
        return encoded("".join(kept), self.encoding)

    def _written(self, row: Row, path: str, label: str) -> str:
        cells = self.columns.changed(row, path, label)
        if self.delimiter is None:
            return json.dumps(cells)
        if self.delimiter == SPACES:
            return SPACES.join(cells)
        line = io.StringIO()
        csv.writer(line, delimiter=self.delimiter).writerow(cells)
        return line.getvalue().removesuffix("\r\n")


def read_lines(source: Source, options: LayoutOptions, is_json: bool, bare_names: bool) -> Lines:
    """With `bare_names`, a list that has no header may name its images without a suffix."""
    encoding = encoding_of(source)
    samples: dict[str | None, list[Record]] = {}
    failure, faults = None, list[str]()
    for delimiter in [None] if is_json else [*_DELIMITERS, SPACES]:
        sample = samples[delimiter] = []
        try:
            rows = records(source, encoding, delimiter, faults if is_json else None)
            sample.extend(itertools.islice(rows, SAMPLE_ROWS))
        except TableError as error:  # under the right delimiter, `rows` meets it again
            failure = failure or error
        for at, (_, cells) in enumerate([] if is_json else sample[:_HEADER_WITHIN]):
            if names_both(tuple(cells), options):
                return _headed(source, encoding, delimiter, sample[at:], options)
    delimiter = max(samples, key=lambda mark: _fit(mark, samples[mark]))
    if not (sample := samples[delimiter]):
        failure = TableError(f"{faults[0]}. Mend that line.") if faults else failure
        raise failure or NoManifest(f"{source.path} is empty.")
    if is_json:
        body = [cells for _, cells in sample]
        keys = tuple(dict.fromkeys(key for cells in body for key in cells))
        columns = choose(source.path, keys, body, options)
        return Lines(source, columns.labelling, encoding, None, columns, 0)
    start, headed = _start(sample, options)
    if headed:
        return _headed(source, encoding, delimiter, sample[start:], options)
    body = [cells for _, cells in sample[start:]]
    numbers = tuple(str(column + 1) for column in range(_width(sample)))
    columns = choose(source.path, numbers, body, options, first=bare_names)
    if len(columns.labels) > 1:  # one-hot columns stand for the classes 0, 1, 2 and so on
        names = {column: str(at) for at, column in enumerate(columns.labels)}
        columns = replace(columns, header=tuple(names.get(c, "") for c in range(len(numbers))))
    line = sample[start][0].start - 1
    return Lines(source, columns.labelling, encoding, delimiter, columns, line, headed=False)


def _headed(
    source: Source, encoding: str, mark: str | None, sample: list[Record], options: LayoutOptions
) -> Lines:
    (lines, header), *rest = sample
    body = [cells for _, cells in rest if cells != header]
    columns = choose(source.path, tuple(header), body, options)
    return Lines(source, columns.labelling, encoding, mark, columns, lines.start)


def _width(sample: list[Record]) -> int:
    widths = Counter(len(cells) for _, cells in sample)
    return max(widths, key=lambda width: (widths[width], width), default=0)


def _fit(delimiter: str | None, sample: list[Record]) -> tuple[bool, bool, int]:
    """The right delimiter cuts most rows into as many cells. Spaces may be in any cell."""
    width = _width(sample)
    return width > 1, delimiter != SPACES, sum(len(cells) == width for _, cells in sample)


def _start(sample: list[Record], options: LayoutOptions) -> tuple[int, bool]:
    """Where the table starts among these rows, and whether that row is a header."""
    rows, width = [cells for _, cells in sample[: _HEADER_WITHIN + 1]], _width(sample)
    first = next((at for at, cells in enumerate(rows) if any(map(is_image_name, cells))), None)
    # A title fills one cell, and pandas leaves the name of its index empty.
    least = max(width - 1, min(width, 2))
    for at, cells in enumerate(rows[:first]):
        filled = sum(bool(cell.strip()) for cell in cells) + (not cells[0])
        if filled >= least and names_paths(tuple(cells), options):
            return at, True
    if first is None:
        return 0, not any(character.isdigit() for character in rows[0][0])
    if first and width > 1 and sum(bool(cell.strip()) for cell in rows[first - 1]) >= least:
        return first - 1, True
    return first, False
