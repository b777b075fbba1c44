"""A dataset's files, listed once, and the `Layout` that is made of them."""

import os
import posixpath
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from vbd_scan.datasets.layouts import shards
from vbd_scan.datasets.layouts.levels import Level, is_hidden
from vbd_scan.datasets.layouts.manifests import place_of
from vbd_scan.datasets.layouts.tables import TableError, named_like_table
from vbd_scan.datasets.options import LayoutOptions
from vbd_scan.datasets.sources.entries import INSIDE, Skipped, Source, Unreadable
from vbd_scan.datasets.sources.spool import Spool
from vbd_scan.datasets.sources.walker import Location, Walker
from vbd_scan.progress import Progress

_PROGRESS_EVERY = 2000  # files


@dataclass(frozen=True)
class Layout:
    """A dataset's training images, in an order that depends only on their classes and names."""

    name: str  # for people: "class folders", "manifest data/labels.csv", ...
    sources: tuple[Source, ...]  # each has a label
    classes: tuple[str, ...]  # an empty class folder is a class too
    unreadable: tuple[Unreadable, ...]
    notes: tuple[str, ...]  # what was chosen or left aside
    spool: Spool = field(repr=False)  # the sources can be read for as long as this lives


class Survey:
    """One dataset's files, and what has been decided about them so far."""

    def __init__(self, options: LayoutOptions, exclude: Sequence[Location] = ()) -> None:
        self.options, self.exclude, self.spool = options, exclude, Spool()
        self.tables: list[Source] = []
        self.unreadable: list[Unreadable] = []
        self.notes: list[str] = []
        self.members: dict[str, Source] = {}  # by place
        self.table_error: TableError | None = None

    def exists(self, place: str) -> bool:
        return place in self.members or os.path.isfile(place)

    def listed(self, path: str, progress: Progress) -> Level:
        top = os.path.join(path, "") if os.path.isdir(path) else path + INSIDE
        images: list[Source] = []
        stated: dict[str, str | None] = {}
        walker = Walker(exclude=self.exclude, spool=self.spool, options=self.options)
        for count, entry in enumerate(walker.walk(path)):
            if not count % _PROGRESS_EVERY:
                progress("Listing files", count, 0)
            if any(map(is_hidden, entry.path[len(top) :].replace(os.sep, "/").split("/")[:-1])):
                continue
            if isinstance(entry, Unreadable):
                self.unreadable.append(entry)
            elif not isinstance(entry, Skipped):
                images.append(entry)
            elif entry.source and named_like_table(entry.path):
                self.tables.append(entry.source)
            elif entry.source and entry.source.containers and shards.is_class_file(entry.path):
                stated[shards.sample_key(entry.path)] = shards.read_class(entry.source)
        if stated:
            images = [
                s._replace(label=stated.get(shards.sample_key(s.path), s.label)) for s in images
            ]
        self.members = {place_of(source.path): source for source in images if source.containers}
        return Level(top, images)

    def tables_at(self, level: Level) -> list[Source]:
        here = place_of(level.path)
        return [t for t in self.tables if posixpath.dirname(place_of(t.path)) == here]

    def left_aside(self, count: int, why: str) -> None:
        if count:
            self.notes.append(
                f"Not used: {count:,} image{'s' * (count > 1)} that {_number(why, count)}."
            )

    def layout(self, name: str, sources: list[Source], level: Level | None = None) -> Layout:
        classes = class_order(source.label or "" for source in sources)
        rank = {label: at for at, label in enumerate(classes)}
        if not any(source.store for source in sources):  # rows are in order already
            sources.sort(key=lambda source: (rank[source.label or ""], source.relative))
        unreadable = [
            entry
            for entry in self.unreadable
            if not level
            or entry.path.startswith(level.path)
            or level.path.startswith(entry.path + INSIDE)
        ]
        name = f"{name} in {level.shown}" if level else name
        return Layout(
            name, tuple(sources), classes, tuple(sorted(unreadable)), tuple(self.notes), self.spool
        )


def class_order(names: Iterable[str]) -> tuple[str, ...]:
    """Sorted by name, or by value where all are numbers."""
    ordered = sorted(set(names))
    numeric = all(re.fullmatch(r"-?[0-9]{1,18}", name) for name in ordered)
    return tuple(sorted(ordered, key=int) if numeric else ordered)


def _number(phrase: str, count: int) -> str:
    return phrase if count > 1 else phrase.replace("have", "has", 1).replace("are", "is", 1)
