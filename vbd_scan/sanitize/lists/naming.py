"""The sheets whose rows name images: by file name, by an id from another sheet, or by stem."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from vbd_scan.datasets.layouts.tables import named_like_listing
from vbd_scan.datasets.samples.names import splits_differ
from vbd_scan.datasets.sources.readers.stores import indices, names
from vbd_scan.datasets.sources.readers.stores.outline import Cell
from vbd_scan.datasets.sources.split_names import name_words
from vbd_scan.sanitize.lists.mentions import Mention, Mentions
from vbd_scan.sanitize.lists.sheet import Sheet
from vbd_scan.sanitize.lists.trees import KEYS

Rows = list[list[Mention]]  # what each row of a sheet names

_IDS = frozenset({"id", "ids", "uid", "guid", "key", "stem", "name", "fname"})
_OF_IMAGES = names.PICTURES | {"file", "filename", "photo", "sample", "frame"}
_OF_CLASSES = name_words(
    "classes classnames categories synset synsets wnids licenses license licence readme vocab "
    "vocabulary palette mean std"
)
_OF_CLASSES_ALONE = name_words("names words info attributes colors")
_NUMBER = re.compile(r"-?[\d.]*(e-?\d+)?")
_SAMPLE_ROWS = 200


class _Ids(NamedTuple):
    sheet: Sheet
    column: str
    rows: dict[Cell, list[Mention]]


def is_about_classes(sheet: Sheet) -> bool:
    """Or about anything else that is numbered and counted, but is no image."""
    words = names.words_of(sheet.title.rpartition("/")[2].partition(".")[0])
    about_images = words & (_OF_IMAGES | {"train", "val", "test"})
    if not words:
        return False
    listed = words & _OF_CLASSES or names.names_classes(sheet.title) or words <= _OF_CLASSES_ALONE
    return bool(listed or ("map" in words and words & names.LABELS)) and not about_images


def named_rows(sheets: Sequence[Sheet], mentions: Mentions, images: int) -> dict[Sheet, Rows]:
    """Each kind of evidence counts only in a sheet that has no better. `images` is their number."""
    found = {sheet: rows for sheet in sheets if any(rows := _by_name(sheet, mentions))}
    ids = [one for sheet, rows in found.items() for one in _ids_of(sheet, rows)]
    with_names = {sheet.source.path for sheet in found}
    for sheet in sheets:
        if sheet not in found:
            bare = sheet.source.path not in with_names
            columns = [] if is_about_classes(sheet) else _id_columns(sheet, bare)
            if named := _joined(sheet, columns, ids) or _by_stem(sheet, columns, mentions, images):
                found[sheet] = named
    return found


def _mentions(sheet: Sheet, column: str, row: int, mentions: Mentions) -> Iterator[Mention]:
    for text in sheet.columns[column][row]:
        found = mentions.find(text, sheet.source, [sheet.name])
        if found and len(found.paths) > 1:
            others = (cells[row] for name, cells in sheet.columns.items() if name != column)
            hints = [cell[0][:64] for cell in others if cell]
            found = mentions.find(text, sheet.source, [sheet.name, *hints])
        yield from [found] if found else []


def _by_name(sheet: Sheet, mentions: Mentions) -> Rows:
    rows: Rows = [[] for _ in range(sheet.length)]
    for column, cells in sheet.columns.items():
        for row, cell in enumerate(cells):
            if any("." in text for text in cell):
                found = _mentions(sheet, column, row, mentions)
                rows[row] += (mention for mention in found if mention.by_name)
    return _with_continuations(sheet, rows) if not sheet.name and any(rows) else rows


def _with_continuations(sheet: Sheet, rows: Rows) -> Rows:
    """As in WIDER FACE, lines of numbers may go on from a line that is only a name."""
    texts = (
        [t for cells in sheet.columns.values() for t in cells[row]] for row in range(len(rows))
    )
    heading: list[Mention] = []
    for row, own in enumerate(texts if "0" in sheet.columns else ()):
        if own and all(map(_NUMBER.fullmatch, own)):
            rows[row] = heading
        elif rows[row] and len(own) > 1:
            break
        else:
            heading = rows[row]
    return rows


def _ids_of(sheet: Sheet, rows: Rows) -> Iterator[_Ids]:
    for column in _id_columns(sheet, bare=True):
        cells = sheet.columns[column]
        if len(set(cells)) == len(cells):
            yield _Ids(sheet, column, dict(zip(cells, rows, strict=True)))


def _id_columns(sheet: Sheet, bare: bool) -> list[str]:
    """Those that may identify an image. Without `bare`, only one that says so, as `image_id`."""
    words = {column: names.words_of(column.rpartition(".")[2]) for column in sheet.columns}
    if sure := [c for c, w in words.items() if w & _OF_IMAGES and w <= _OF_IMAGES | _IDS]:
        ids = [column for column in words if words[column] == {"id"}]
        return sure + ids if bare and not any("id" in words[c] for c in sure) else sure
    if not bare or indices.says_indices(sheet.title):
        return []
    likely = [c for c, w in words.items() if w & _IDS and not w & names.LABELS and c != KEYS]
    first = [column for column in list(words)[:1] if not words[column] & names.LABELS]
    cells = sheet.columns[first[0]] if first else []
    if len(words) == 1 and all(text.isdecimal() for cell in cells for text in cell):
        are_labels = names.words_of(sheet.title) & names.LABELS or len(set(cells)) < len(cells)
        return [] if are_labels else likely or first
    return list(dict.fromkeys(likely + first))


def _is_meant(sheet: Sheet, column: str, found: int, images: int) -> bool:
    """Whether small numbers that are some images' ids are so by more than chance."""
    listing = named_like_listing(f"{sheet.title}.txt" if sheet.name else sheet.title)
    return bool(names.words_of(column) & _OF_IMAGES) or listing or 2 * found >= images


def _joined(sheet: Sheet, columns: list[str], ids: list[_Ids]) -> Rows | None:
    def likeness(one: _Ids) -> tuple[bool, int]:
        return one.sheet.source is sheet.source, len(one.sheet.words & sheet.words)

    for one in sorted(ids, key=likeness, reverse=True):
        for column in () if splits_differ(sheet.words, one.sheet.words) else columns:
            cells = sheet.columns[column]
            known = one.rows.keys() & set(cells)
            fits = 10 * len(known) >= 9 * len(set(cells)) > 0
            own = one.sheet.source is sheet.source and names.words_of(column) & _OF_IMAGES
            if (own and known) or (fits and _is_meant(sheet, column, len(known), len(one.rows))):
                return [one.rows.get(cell, []) for cell in cells]
    return None


def _by_stem(sheet: Sheet, columns: list[str], mentions: Mentions, images: int) -> Rows | None:
    rows: Rows = [[] for _ in range(sheet.length)]
    for column, cells in sheet.columns.items():
        some = range(0, sheet.length, -(-sheet.length // _SAMPLE_ROWS))
        texts = [text for row in some for text in cells[row]]
        are_numbers = all(text.isdecimal() and text == str(int(text[:99])) for text in texts)
        is_telling = not are_numbers and all(any(map(str.isdecimal, text)) for text in texts)
        if not (column in columns or is_telling) or names.words_of(column) & names.LABELS:
            continue
        fits = 2 * sum(any(_mentions(sheet, column, row, mentions)) for row in some) > len(some)
        if fits and (not are_numbers or _is_meant(sheet, column, len(set(cells)), images)):
            for row, found in enumerate(rows):
                found += _mentions(sheet, column, row, mentions)
    return rows if any(rows) else None
