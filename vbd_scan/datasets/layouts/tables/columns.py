"""Which column of a table holds the paths, and which the labels."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from vbd_scan.datasets.annotations import Annotation, records
from vbd_scan.datasets.column_names import LABEL_NAMES, LIKELY_LABEL_NAMES, named, plain
from vbd_scan.datasets.layouts.tables.cells import class_name, is_image_name, names_in, paths_in
from vbd_scan.datasets.layouts.tables.table import Labelling, NoManifest, Row, TableError
from vbd_scan.datasets.options import LayoutOptions
from vbd_scan.datasets.sources.split_names import HELD_OUT, TRAIN, name_words

Header = tuple[str, ...]

SAMPLE_ROWS = 1000  # enough to tell which column is which, and for 100 classes to repeat
# Compared as `plain` gives them. A later group is a fallback.
_PATH_NAMES = (
    "path filepath imagepath imgpath file filename image imagename imagefile img",
    "imageid id name",
    "imgid imgname idcode fileid fname imageindex isicid",
)
_NO_LABEL_WORDS = name_words(
    "index unnamed width height w h x y xmin ymin xmax ymax bbox size bytes score confidence time "
    "date at url license licence author annotator user fold split caption captions text prompt "
    "partition description title alt hash md sha status error format"
)
_OWN_COLUMNS = {"verdict", "likelier_label"}  # VBD's results list images, but are no manifests
_SWITCHES = {"1": True, "true": True, "0": False, "-1": False, "false": False, "": False}
_MAX_NAME_WORDS = 4  # a longer cell is a caption
_FRACTION = re.compile(r"-?\d*[.,]\d+(e-?\d+)?")


@dataclass(frozen=True)
class Columns:
    header: Header
    path: int
    labels: tuple[int, ...] = ()  # several are one-hot: each is a class, and named after it
    separator: str = ""  # between the labels in one cell
    split: int | None = None
    more: tuple[int, ...] = ()  # others that name images
    labelling: Labelling = Labelling()  # noqa: RUF009 - frozen

    def cell(self, cells: Any, column: int) -> Any:
        if isinstance(cells, dict):
            return cells.get(self.header[column])
        return cells[column] if column < len(cells) else None

    def row(self, lines: range, cells: Any) -> Row | None:
        paths = paths_in(self.cell(cells, self.path))
        if not paths:
            return None
        paths += [path for column in self.more for path in paths_in(self.cell(cells, column))]
        split = "" if self.split is None else str(self.cell(cells, self.split) or "")
        labels = self._labels(cells)
        return Row(lines, paths[0], labels, split.strip().lower(), cells, tuple(paths[1:]))

    def annotation(self, row: Row) -> Annotation:
        cells = row.cells
        record = cells if isinstance(cells, dict) else dict(zip(self.header, cells, strict=False))
        return records.read(record)._replace(labels=row.labels)

    def changed(self, row: Row, path: str, label: str) -> Any:
        """A row's cells with another path and label, each in the form that the old one has."""
        new: dict[int, Any] = {self.path: _with_path(self.cell(row.cells, self.path), row, path)}
        for column in self.labels if label != row.label else ():
            numeric = isinstance(self.cell(row.cells, column), int | float)
            text = label
            if len(self.labels) > 1:
                text = str(int(class_name(self.header[column]) == label))
            new[column] = int(text) if numeric and re.fullmatch("-?[0-9]+", text) else text
        if isinstance(row.cells, dict):
            return row.cells | {self.header[column]: value for column, value in new.items()}
        cells = row.cells + [""] * (max(new) + 1 - len(row.cells))
        return [new.get(column, value) for column, value in enumerate(cells)]

    def _labels(self, cells: Any) -> tuple[str, ...]:
        if len(self.labels) == 1:
            return names_in(self.cell(cells, self.labels[0]), self.separator)
        on = (c for c in self.labels if _SWITCHES.get(_text(self.cell(cells, c)).lower()))
        return tuple(class_name(self.header[column]) for column in on)


def names_paths(header: Header, options: LayoutOptions) -> bool:
    return bool(named(header, options.path_column, _PATH_NAMES))


def names_both(header: Header, options: LayoutOptions) -> bool:
    paths = named(header, options.path_column, _PATH_NAMES)
    labels = named(header, options.label_column, LABEL_NAMES)
    return bool(paths and labels and paths != labels)


def choose(
    table: str, header: Header, body: Sequence[Any], options: LayoutOptions, first: bool = False
) -> Columns:
    """By their names, or else by what `body` has in them. `first` says that column 1 has paths."""
    if _OWN_COLUMNS.intersection(header) and "score" in header and not options.names_columns:
        raise NoManifest(f"{table} holds results, and is no manifest.")
    for asked in filter(None, (options.path_column, options.label_column)):
        if not named(header, asked, ()):
            raise TableError(_lacks(table, f"'{asked}'", header))
    blank = Columns(header, 0)
    values = [[blank.cell(cells, column) for cells in body] for column in range(len(header))]
    images = [column for column, some in enumerate(values) if _name_images(some)]
    paths = named(header, options.path_column, _PATH_NAMES)
    if not options.path_column and not any(_path_likeness(values[column]) for column in paths):
        paths = images[:1] or paths or [0] * first
    elif not options.path_column:
        paths = [column for column in paths if column in images] or images[:1] or paths
    if not paths:
        raise NoManifest(_lacks(table, "of image paths", header))
    path = max(paths, key=lambda column: _path_likeness(values[column]))
    splits = named(header, None, ("split",)) or [c for c, v in enumerate(values) if _are_splits(v)]
    more = tuple(column for column in images if column != path)
    columns = Columns(header, path, split=next(iter(splits), None), more=more)
    # A total or a row of units says nothing of what a column holds.
    files = [any(map(_may_be_file, paths_in(value))) for value in values[path]]
    files = files if 2 * sum(files) > len(files) else [True] * len(files)
    others = (column for column in range(len(header)) if column != path and column not in more)
    free = {column: list(itertools.compress(values[column], files)) for column in others}
    return _with_labels(table, columns, free, options.label_column)


def _with_labels(
    table: str, columns: Columns, values: dict[int, list[Any]], asked: str | None
) -> Columns:
    header = columns.header
    found = [column for column in named(header, asked, LABEL_NAMES) if column in values]
    sure = bool(found)
    if not found:
        values = {c: v for c, v in values.items() if c != columns.split and header[c].strip()}
        switches = [column for column, some in values.items() if _are_switches(some)]
        if len(switches) > 1 and 2 * len(switches) > len(values):
            labelling = Labelling("the one-hot columns", writable=True)
            return replace(columns, labels=tuple(switches), labelling=labelling)
        found = [c for c in named(header, None, LIKELY_LABEL_NAMES) if c in values][:1]
        found = found or _categorical(header, values)
    if not found:
        return columns
    # Several are fine if they say the same thing, as a name and a number do.
    rows = set(zip(*(map(names_in, values[column]) for column in found), strict=True))
    if any(len(set(some)) < len(rows) for some in zip(*rows, strict=True)):
        names = " and ".join(f"'{header[column].strip()}'" for column in found[:6])
        doubt = f"{table} has label columns {names}, which differ. Choose with --label-column."
        return replace(columns, labelling=Labelling(sure=sure, doubt=doubt))
    name, cells = header[found[0]].strip(), values[found[0]]
    simple = not any(isinstance(cell, dict) or "{" in str(cell) for cell in cells)
    labelling = Labelling(f"column '{name}'", sure, writable=simple)
    separator = _separator(name, cells)
    return replace(columns, labels=(found[0],), separator=separator, labelling=labelling)


def _categorical(header: Header, values: dict[int, list[Any]]) -> list[int]:
    """The columns of short names that repeat. Words come before numbers."""
    found = {}
    for column, some in values.items():
        texts = [text for text in map(_text, some) if text]
        distinct = set(texts)
        words = name_words(header[column]) - ({"y"} if len(values) == 1 else set())
        if words & _NO_LABEL_WORDS or 2 * len(texts) <= len(some):
            continue
        if any(len(t.split()) > _MAX_NAME_WORDS or _FRACTION.fullmatch(t) for t in distinct):
            continue
        # A sorted table may show one class in its first rows.
        varies = len(distinct) > 1 or len(some) >= SAMPLE_ROWS // 2
        is_id = "id" in words or plain(header[column]).endswith("uid")
        if len(values) == 1:
            is_list = header[column].isdecimal()  # with no header, so a path and its label
            found[column] = (True, True) if is_list or len(distinct) < len(texts) else None
        elif varies and 2 * len(distinct) <= len(texts) and not is_id:
            found[column] = len(distinct) > 1, not all(map(str.isdecimal, distinct))
    best = max(filter(None, found.values()), default=None)
    return [column for column, rank in found.items() if rank and rank == best]


def _separator(name: str, cells: list[Any]) -> str:
    """What joins several labels, where a cell is made of labels that also stand alone."""
    texts = {cell.strip() for cell in cells if isinstance(cell, str)}
    plural = plain(name).endswith("s") and not plain(name).endswith(("ss", "species", "sis"))
    for mark in "|;," + " " * plural:
        split = [[part.strip() for part in text.split(mark)] for text in texts if mark in text]
        if mark == "|" and split:
            return mark
        if any(texts.issuperset(parts) for parts in split) or (split and plain(name) == "tags"):
            return mark
    return ""


def _text(value: Any) -> str:
    return "" if value is None else class_name(str(value))


def _may_be_file(path: str) -> bool:
    return is_image_name(path) or any(map(str.isdigit, path))


def _name_images(values: list[Any]) -> bool:
    paths = [found[0] for found in map(paths_in, values[:20]) if found]
    return 2 * sum(map(is_image_name, paths)) > len(paths)


def _path_likeness(values: list[Any]) -> int:
    paths = [path for value in values for path in paths_in(value)]
    return sum(("." in path) + ("/" in path or "\\" in path) for path in paths)


def _are_switches(values: list[Any]) -> bool:
    texts = {_text(value).lower() for value in values}
    return texts <= _SWITCHES.keys() and bool(texts - {""})


def _are_splits(values: list[Any]) -> bool:
    texts = {_text(value).lower() for value in values}
    return texts <= TRAIN | HELD_OUT and bool(texts & TRAIN) and bool(texts & HELD_OUT)


def _with_path(old: Any, row: Row, path: str) -> Any:
    if isinstance(old, dict):
        return {key: path if value == row.path else value for key, value in old.items()}
    if isinstance(old, list):
        return [path if value == row.path else value for value in old]
    return old if path == row.path else path


def _lacks(table: str, what: str, header: Header) -> str:
    found = ", ".join(name.strip()[:40] for name in header[:12])
    return (
        f"{table} has no column {what} in its header ({found}). "
        "Name the columns with --path-column and --label-column."
    )
