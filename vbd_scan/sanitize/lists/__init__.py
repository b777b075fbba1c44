"""Every list in a dataset loses the rows of the samples that go, whatever its format.

A reader turns a file into sheets, `naming` and `order` say which of their rows go, and the reader
writes the file again.
"""

import posixpath
import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from vbd_scan.datasets.layouts.tables import TableError
from vbd_scan.datasets.layouts.tables.text import glance, is_json_lines
from vbd_scan.datasets.sources import Source
from vbd_scan.datasets.sources.entries import Content
from vbd_scan.errors import ImageError
from vbd_scan.sanitize.lists import trees
from vbd_scan.sanitize.lists.lines import read_lines
from vbd_scan.sanitize.lists.mentions import Mentions
from vbd_scan.sanitize.lists.naming import is_about_classes, named_rows
from vbd_scan.sanitize.lists.order import Unordered, follow
from vbd_scan.sanitize.lists.sheet import Document, Sheet

__all__ = ["Document", "Lists", "Mended", "Mentions", "Sheet", "read_text"]

_ROWS = (".txt", ".csv", ".tsv", ".lst", ".list", ".jsonl", ".ndjson", ".labels", ".flist")
_CHECKSUMS = re.compile(r"(md5|sha\d+)(sums?)?\Z", re.IGNORECASE)
_TREES = {".json": trees.read_json, ".yaml": trees.read_yaml, ".yml": trees.read_yaml}
_TREES[".xml"] = trees.read_xml
_DESCRIPTIONS = ("dataset_info.json", "dataset_infos.json", "state.json", "dataset_dict.json")


@dataclass(frozen=True)
class Mended:
    """All by `path`."""

    files: dict[str, Content] = field(default_factory=dict)
    faults: dict[str, str] = field(default_factory=dict)  # why a file cannot be brought in step
    by_place: set[str] = field(default_factory=set)  # those whose rows others count on
    by_stem: set[str] = field(default_factory=set)  # those whose rows name images by their stems


def read_text(source: Source, mentions: Mentions) -> Document | None:
    """None for a file that is no list, or is broken. The last check still reads those."""
    name = posixpath.basename(source.relative).lower()
    suffix = posixpath.splitext(name)[1]
    with suppress(TableError, ImageError, ValueError, SyntaxError, RecursionError):
        if suffix == ".json" and is_json_lines(glance(source).lstrip()):
            return read_lines(source, mentions.is_known, is_json=True)
        if suffix in _TREES and name not in _DESCRIPTIONS:
            return _TREES[suffix](source)
        if suffix in _ROWS or _CHECKSUMS.search(name):
            return read_lines(source, mentions.is_known, suffix in (".jsonl", ".ndjson"))
    return None


class Lists:
    def __init__(
        self, documents: Mapping[str, Document], mentions: Mentions, images: Sequence[Source]
    ) -> None:
        """`images` are the photographs that are files."""
        self._documents, self._images = documents, images
        self._sheets = [s for document in documents.values() for s in document.sheets if s.length]
        self._rows = named_rows(self._sheets, mentions, len(images))

    @property
    def naming(self) -> list[Sheet]:
        return list(self._rows)

    def left_alone(self, gone: Collection[str]) -> dict[str, str]:
        """The files that lists name only beside one that goes, each with that one."""
        alone: dict[str, str] = {}
        needed: set[str] = set()
        for rows in self._rows.values():
            groups = [{path for m in row if m.is_one for path in m.paths} for row in rows]
            # A few pairs that are drawn from a set, as for verification, do not make it paired.
            paired = 2 * len(set().union(*groups)) > len(self._images)
            for paths in groups:
                if paired and (cause := min(paths.intersection(gone), default=None)):
                    alone |= dict.fromkeys(paths, cause)
                elif len(paths) > 1:
                    needed |= paths
        return {
            path: cause for path, cause in alone.items() if path not in needed and path not in gone
        }

    def mended(
        self, gone: Collection[str], stores: Sequence[Sheet], done: Collection[str]
    ) -> Mended:
        """`stores` are arrays of images. The files in `done` have lost their rows already."""
        mended = Mended()
        for sheet, rows in self._rows.items():
            if not any(mention.by_name for found in rows for mention in found):
                mended.by_stem.add(sheet.source.path)
            for row, found in enumerate(rows):
                if any(all(path in gone for path in mention.paths) for mention in found):
                    sheet.gone.add(row)
                elif any(path in gone for mention in found for path in mention.paths):
                    why = f"row {row + 1} of {sheet.shown} names one of several images"
                    mended.faults[sheet.source.path] = f"{why}, of which some went"
        orders, files = (
            [*(s for s in self._rows if s.is_ordered), *stores],
            Unordered(self._images, gone),
        )
        for sheet in self._sheets:
            if sheet.is_ordered and sheet not in self._rows and not is_about_classes(sheet):
                if fault := follow(sheet, orders, files, only_numbers=sheet.source.path in done):
                    mended.faults[sheet.source.path] = fault
                elif sheet.gone or sheet.numbers:
                    mended.by_place.update(order.source.path for order in orders)
        for path, document in self._documents.items():
            changed = [sheet for sheet in document.sheets if sheet.gone or sheet.numbers]
            try:
                if document.is_changed or changed:
                    mended.files[path] = document.rewritten()
            except ImageError as error:
                mended.faults[path] = f"it refers to images that went, and {error}"
        return mended
