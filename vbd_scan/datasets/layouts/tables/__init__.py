"""Manifests: CSV as programs and spreadsheets save it, plain lists, JSON and JSON Lines."""

import re
from collections import Counter
from collections.abc import Iterable

from vbd_scan.datasets.layouts.tables.cells import class_key
from vbd_scan.datasets.layouts.tables.documents import read_document
from vbd_scan.datasets.layouts.tables.lines import read_lines
from vbd_scan.datasets.layouts.tables.table import NoManifest, Row, Table, TableError, stem_of
from vbd_scan.datasets.layouts.tables.text import glance, is_json_lines
from vbd_scan.datasets.options import LayoutOptions
from vbd_scan.datasets.sources.entries import Source
from vbd_scan.datasets.sources.kinds import LIST, TABLE
from vbd_scan.datasets.sources.split_names import HELD_OUT, TRAIN, name_words
from vbd_scan.imaging.headers import named_like_image

__all__ = ["NoManifest", "Row", "Table", "TableError", "class_key", "read_table"]

# A table with such a name is meant as the dataset's labels; any other may be a stray.
USUAL_STEMS = ("metadata", "labels", "manifest", "annotations", "train", "val", "valid", "test")
_LISTING_WORDS = {*USUAL_STEMS, *TRAIN, *HELD_OUT, "trainval", "list", "instances", "dataset"}
MAX_TABLES = 16  # of one suffix in one place; more are annotations, one for each image


def read_table(source: Source, options: LayoutOptions) -> Table:
    """Find a table's form and columns. Raises `TableError`."""
    name = source.relative.lower()
    if not name.endswith((".json", ".jsonl", ".ndjson")):
        return read_lines(source, options, is_json=False, bare_names=named_like_listing(name))
    start = glance(source).lstrip()
    if is_json_lines(start) or not (name.endswith(".json") or start.startswith("[")):
        return read_lines(source, options, is_json=True, bare_names=False)
    return read_document(source, options)


def named_like_table(name: str) -> bool:
    suffixes = TABLE.suffixes + LIST.suffixes
    return name.lower().endswith(suffixes) and not name.rpartition("/")[2].startswith(".")


def is_loose(name: str) -> bool:
    """Whether its suffix is one that many files have which are no manifest."""
    return name.lower().endswith(LIST.suffixes)


def named_like_listing(name: str) -> bool:
    words = name_words(stem_of(name))
    return bool(words & _LISTING_WORDS) and "readme" not in words  # as in README.dataset.txt


def is_usual(name: str, options: LayoutOptions) -> bool:
    """Whether a table is meant as the labels: by its name, or because columns were asked for."""
    return options.names_columns or (stem_of(name) in USUAL_STEMS and not is_loose(name))


def worth_reading(names: Iterable[str]) -> list[str]:
    """Of the tables in one folder, those that may speak of many images."""
    ordered = sorted(names, key=lambda name: (stem_of(name) not in USUAL_STEMS, name))
    ordered.sort(key=lambda name: not named_like_listing(name))
    taken, chosen = Counter[str](), []
    for name in ordered:
        taken[suffix := name.rpartition(".")[2]] += 1
        if taken[suffix] <= MAX_TABLES and "submission" not in stem_of(name):
            chosen.append(name)
    return chosen


def mentions_images(source: Source) -> bool:
    """Whether a table names image files, even if it cannot be read as a manifest."""
    try:
        return any(map(named_like_image, re.findall(r"[\w.]+", glance(source))))
    except TableError:
        return True
