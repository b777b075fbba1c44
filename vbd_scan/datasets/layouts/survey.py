"""A dataset's files, listed once, and the `Layout` that is made of them."""

import os
import posixpath
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from vbd_scan.datasets.layouts import shards
from vbd_scan.datasets.layouts.folder_names import is_hidden
from vbd_scan.datasets.layouts.levels import Level
from vbd_scan.datasets.layouts.manifests import place_of
from vbd_scan.datasets.layouts.sidecars import OWN_SUFFIXES, Sidecars, small_file
from vbd_scan.datasets.layouts.tables import (
    Table,
    TableError,
    named_like_table,
    read_table,
    worth_reading,
)
from vbd_scan.datasets.options import LayoutOptions
from vbd_scan.datasets.samples import shard_key
from vbd_scan.datasets.sources.entries import INSIDE, Skipped, Source, Unreadable, with_labels
from vbd_scan.datasets.sources.spool import Spool
from vbd_scan.datasets.sources.walker import Location, Walker
from vbd_scan.errors import VbdError
from vbd_scan.imaging.headers import named_like_image
from vbd_scan.progress import Progress
from vbd_scan.text import counted

NO_LABELS = "none"
_PROGRESS_EVERY = 2000  # files
_MAX_NOTES = 20  # a set in a thousand parts may have one for each


@dataclass(frozen=True)
class Layout:
    """A dataset's training images, in an order that depends only on their classes and names."""

    name: str  # for people: "class folders", "manifest data/labels.csv", ...
    sources: tuple[Source, ...]  # the label is None where an image has none, or several
    classes: tuple[str, ...]  # an empty class folder is a class too
    unreadable: tuple[Unreadable, ...]
    notes: tuple[str, ...]  # what was chosen or left aside
    spool: Spool = field(repr=False)  # the sources can be read for as long as this lives
    labels: str = NO_LABELS  # for people: which were used
    masks: frozenset[str] = frozenset()  # the paths of images that only describe or repeat another
    every_page: bool = False  # the later pages of multi-page files are among the sources
    mask_of: Mapping[str, Source] = field(default_factory=dict)  # by its image's path

    def with_labels_only(self) -> "Layout":
        """For work that needs each image's class."""
        kept = tuple(source for source in self.sources if source.label)
        if not kept:
            raise VbdError(
                f"This needs a class for each image, and there are only {self.name}. Put each "
                "class in a folder of its own, or add a manifest with path and label columns."
            )
        if len(kept) == len(self.sources):
            return self
        note = f"Not used: {counted(len(self.sources) - len(kept), 'image')} with no single label."
        return replace(self, sources=kept, notes=(*self.notes, note))


class Found(NamedTuple):
    """The training images as one way of reading a dataset gives them."""

    name: str
    labels: str
    sources: list[Source]
    level: Level | None = None  # where they lie, unless a manifest names them
    empty: tuple[str, ...] = ()  # classes with no image


class Survey:
    """One dataset's files, and what has been decided about them so far."""

    def __init__(self, options: LayoutOptions, every_split: bool) -> None:
        self.options, self.every_split, self.spool = options, every_split, Spool()
        self.masks: frozenset[str] = frozenset()
        self.strays: list[Level] = []  # folders that are no part of the set
        self.tables: dict[str, dict[str, Source]] = {}  # by their folder's place, and their name
        self.unreadable: list[Unreadable] = []
        self.members: dict[str, Source] = {}  # the images in archives, by place
        self.side_files: dict[str, Source] = {}  # and the other files
        self.images: list[Source] = []
        self.others: list[Source] = []  # the files that may hold boxes or captions
        self.sidecars = Sidecars(lambda at: small_file(self.side_files.get(at) or at), options)
        self._read: dict[str, Table] = {}
        self.table_error: TableError | None = None
        self._notes: list[str] = []

    def exists(self, place: str) -> bool:
        return place in self.members or os.path.isfile(place)

    def image_at(self, place: str, file: Source) -> Source:
        """What a manifest's row stands for: a member, the image in an array, or the file."""
        if place not in self.members and place.endswith(".npy"):
            for entry in Walker(spool=self.spool).walk(file.path):
                if isinstance(entry, Source) and not entry.is_row:
                    return entry
        return self.members.get(place) or file

    def listed(self, path: str, exclude: Iterable[Location], progress: Progress) -> Level:
        top = os.path.join(path, "") if os.path.isdir(path) else path + INSIDE
        images, options = self.images, replace(self.options, annotations=True)
        stated: dict[str, tuple[str, ...]] = {}
        walker = Walker(exclude=exclude, spool=self.spool, options=options)
        for count, entry in enumerate(walker.walk(path)):
            if not count % _PROGRESS_EVERY:
                progress("Listing files", count, 0)
            if any(map(is_hidden, entry.path[len(top) :].replace(os.sep, "/").split("/")[:-1])):
                continue
            if isinstance(entry, Unreadable):
                self.unreadable.append(entry)
            elif not isinstance(entry, Skipped):
                images.append(entry)
            elif entry.source:
                self.keep(entry.source)
                if labels := shards.stated_by(entry.source, self.options):
                    key = shard_key(entry.path)
                    stated[key] = stated.get(key) or labels
        for at, source in enumerate(images if stated else ()):
            if labels := stated.get(shard_key(source.path), ()):
                images[at] = with_labels(source, labels)
        in_archives = (source for source in images if source.containers and not source.is_row)
        self.members = {place_of(source.path): source for source in in_archives}
        return Level(top, images)

    def keep(self, file: Source) -> None:
        place = place_of(file.path)
        if file.containers:
            self.side_files[place] = file
        if place.lower().endswith(OWN_SUFFIXES):
            self.others.append(file)
        if named_like_table(place):
            self.tables.setdefault(posixpath.dirname(place), {})[posixpath.basename(place)] = file

    def is_sample(self, image: Source) -> bool:
        """Whether an archive's image has a caption or a record beside it, as in a shard."""
        key = shard_key(place_of(image.path))
        return any(key + suffix in self.side_files for suffix in (".txt", ".json"))

    def table(self, source: Source) -> Table:
        """Raises `TableError`. A broken row of boxes or captions costs only its own image."""
        if source.path not in self._read:
            table = read_table(source, self.options)
            lenient = table.annotates and not table.labelling.sure
            self._read[source.path] = replace(table, faults=[]) if lenient else table
        return self._read[source.path]

    def tables_in(self, folder: str) -> list[Source]:
        tables = self.tables.get(folder, {})
        return [tables[name] for name in worth_reading(tables)]

    def tables_at(self, level: Level) -> list[Source]:
        return self.tables_in(place_of(level.path))

    def note(self, text: str) -> None:
        if text not in self._notes and len(self._notes) < _MAX_NOTES:
            self._notes.append(text)

    def narrowed(self, text: str) -> None:
        """Note a choice of split, unless the others are to be added again."""
        if not self.every_split:
            self.note(text)

    def left_aside(self, count: int, why: str) -> None:
        if count and not self.every_split:
            why = why if count > 1 else why.replace("have", "has", 1).replace("are", "is", 1)
            self.note(f"Not used: {counted(count, 'image')} that {why}.")

    def layout(self, found: Found) -> Layout:
        sources, level = found.sources, found.level
        classes = class_order([*filter(None, (source.label for source in sources)), *found.empty])
        rank: dict[str | None, int] = {label: at for at, label in enumerate(classes)}
        if not any(source.store for source in sources):  # rows are in order already
            sources.sort(key=lambda source: (rank.get(source.label, len(rank)), source.relative))
        # A store that cannot be read may be the training set, wherever it lies.
        unreadable = [
            entry
            for entry in self.unreadable
            if not level
            or entry.path.startswith(level.path)
            or level.path.startswith(entry.path + INSIDE)
            or not (named_like_image(entry.path) or INSIDE in entry.path)
        ]
        name = f"{found.name} in {level.shown}" if level else found.name
        rest = tuple(sorted(unreadable)), tuple(self._notes), self.spool, found.labels, self.masks
        return Layout(name, tuple(sources), classes, *rest)


def class_order(names: Iterable[str]) -> tuple[str, ...]:
    """Sorted by name, or by value where all are numbers."""
    ordered = sorted(set(names))
    numeric = all(re.fullmatch(r"-?[0-9]{1,18}", name) for name in ordered)
    return tuple(sorted(ordered, key=int) if numeric else ordered)
