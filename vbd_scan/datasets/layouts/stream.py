"""The scanner's walk: every image that is there, each with its label where one is known.

Manifests only ever add labels and files here. No table can hide an image from a scan.
"""

import itertools
import os
import posixpath
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress

from vbd_scan.datasets.layouts import shards
from vbd_scan.datasets.layouts.manifests import USUAL_STEMS, Exists, Manifest, locate, place_of
from vbd_scan.datasets.layouts.tables import (
    TableError,
    class_key,
    mentions_images,
    named_like_table,
    read_table,
)
from vbd_scan.datasets.options import AUTO, LayoutOptions
from vbd_scan.datasets.sources.entries import (
    INSIDE,
    NOT_AN_IMAGE,
    Entry,
    Skipped,
    Source,
    Unreadable,
    safe_relative,
)
from vbd_scan.datasets.sources.kinds import TABLE
from vbd_scan.datasets.sources.ledger import Ledger
from vbd_scan.datasets.sources.spool import Spool
from vbd_scan.datasets.sources.walker import Location, Walker

_TABLE_DEPTH = 3  # folders below the argument in which manifests are looked for
_TABLE_SEARCH_NAMES = 100_000  # names read in search of one: about 0.1 s before the first verdict
_MAX_TABLES = 16  # in one folder or archive; more are annotations, one for each image
_SHORT_ARCHIVE_BYTES = 4 << 20  # listed in about 0.1 s
_MAX_NOTES = 20
_OVERRULED = (
    "A manifest and the class folders disagree, and the manifest's labels are used. "
    "Pass --layout folders if training reads the folders."
)
_DISPUTED = -1  # rows give a file two classes, so it is checked as if it had none


def labelled(
    paths: Iterable[Location],
    classes: Sequence[str] = (),
    *,
    exclude: Iterable[Location] = (),
    barred: Iterable[Location] = (),
    options: LayoutOptions = AUTO,
    note: Callable[[str], None] = lambda text: None,
    under: Location | None = None,
    spool: Spool | None = None,
) -> Iterator[Entry]:
    """Everything at or below `paths`, lazily. Each Source's label is one of `classes`, or None.

    `note` hears once of each layout that gives labels. `exclude` and `barred` are the `Walker`'s.
    `under` is the folder that names and labels start from, if it is not each path itself.
    """
    notes: set[str] = set()

    def tell(text: str) -> None:
        if text not in notes and len(notes) < _MAX_NOTES:
            notes.add(text)
            note(text)

    walker = Walker(classes, exclude, spool, barred, options)
    labeller = _Labeller(walker, classes, options, tell)
    for location in paths:
        path, member = split_member(os.fspath(location))
        if not under and named_like_table(path) and os.path.isfile(path):
            entries = labeller.listed(path)
        elif member:
            entries = labeller.part(path, member, under)
        else:
            entries = labeller.found(path, under)
        yield from entries


def split_member(path: str) -> tuple[str, str]:
    """`data.zip!/train` as the file on disk and the place inside it."""
    if INSIDE in path and not os.path.lexists(path):
        outer, _, member = path.partition(INSIDE)
        if os.path.isfile(outer):
            return outer, member.strip("/")
    return path, ""


class _Labeller:
    def __init__(
        self,
        walker: Walker,
        classes: Sequence[str],
        options: LayoutOptions,
        note: Callable[[str], None],
    ) -> None:
        self._walker, self._options, self._note = walker, options, note
        self._classes = tuple(classes)
        self._numbers = {name: number for number, name in enumerate(classes)}
        self._by_key = {class_key(name): number for number, name in enumerate(classes)}
        # Place to class. The first outranks a folder's name; the second only stands in for one.
        self._usual, self._other = Ledger(), Ledger()
        self._any_usual = self._any_other = False
        self._searched = Ledger()  # a set may have a folder for each image
        self._partly_listed: dict[str, set[str]] = {}  # folder to the tables that are known in it

    def listed(self, path: str) -> Iterator[Entry]:
        """The images that a manifest given as an argument names."""
        source = Source(path, os.path.basename(path), path)
        try:
            manifest = locate(read_table(source, self._options), os.path.isfile)
            if not any(place for _, place in manifest.rows()):
                raise TableError(f"{path} names no file that exists.")
        except TableError as error:
            for entry in self._walker.walk(path):  # it may yet be an image under another name
                if not isinstance(entry, Skipped) or entry.reason != NOT_AN_IMAGE:
                    yield entry
                elif _is_usual(path, self._options) or mentions_images(source):
                    yield Unreadable(path, str(error).removeprefix(path).lstrip(",: "))
                else:
                    self._note(str(error))
                    yield entry
            return
        self._note(f"Layout: manifest {path}")
        try:
            for row, place in manifest.rows():
                if place is None:
                    reason = f"no such file (line {row.lines.start} of {path})"
                    yield Unreadable(manifest.shown(manifest.expected(row.path)), reason)
                else:
                    yield from self._named(manifest, place, row.label)
        except TableError as error:
            yield Unreadable(path, str(error))

    def part(self, archive: str, member: str, under: Location | None) -> Iterator[Entry]:
        """What lies at or below one place in an archive. A manifest stands for the whole."""
        place, whole, exists = archive + INSIDE + member, named_like_table(member), False
        for entry in self.found(archive, under, place if whole else None):
            inside = entry.path == place or entry.path.startswith((f"{place}/", place + INSIDE))
            exists |= inside
            if inside or whole or place.startswith(entry.path + INSIDE):
                yield entry
        if not exists:
            yield Unreadable(place, "no such member in the archive")

    def found(
        self, path: str, under: Location | None, chosen: str | None = None
    ) -> Iterator[Entry]:
        """All that the walk finds at `path`, then what its manifest names elsewhere."""
        top = os.fspath(under or path)
        use_tables = self._options.layout == "auto"
        is_folder = os.path.isdir(top)
        entries = self._walker.walk(path, under)
        if not self._classes:
            yield from (
                e._replace(label=None) if isinstance(e, Source) and e.label else e for e in entries
            )
        else:
            yield from self._with_labels(entries, top if is_folder else None, use_tables, chosen)
        if is_folder and use_tables and not under:
            yield from self._elsewhere(path)

    def _with_labels(
        self, entries: Iterator[Entry], top: str | None, use_tables: bool, chosen: str | None
    ) -> Iterator[Entry]:
        folder = None
        for sample in shards.samples(entries):
            stated = shards.class_of(sample) if len(sample) > 1 else None
            for entry in sample:
                if not isinstance(entry, Source):
                    if self._partly_listed and named_like_table(entry.path):
                        self._note_if_late(entry.path)
                    yield entry
                    continue
                if entry.store and (entry.label or entry.also):
                    self._note(f"Layout: {entry.store}")
                    label = entry.label if entry.label in self._numbers else None
                    yield entry._replace(label=label)
                    continue
                if stated in self._numbers:
                    self._note("Layout: WebDataset shards")
                    yield entry._replace(label=stated)
                    continue
                here = entry.relative.rpartition("/")[0]
                if use_tables and here != folder and not entry.store:
                    folder = here
                    self._search(entry, top, len(sample) > 1, chosen)
                    if entry.label and not self._any_usual:
                        self._note("Layout: class folders")
                yield self._from_tables(entry) if self._any_usual or self._any_other else entry

    def _from_tables(self, source: Source) -> Source:
        place = place_of(source.path)
        number = self._usual.get(place) if self._any_usual else None
        if number is None and source.label is None and self._any_other:
            number = self._other.get(place)
        if number is None:
            return source
        label = None if number == _DISPUTED else self._classes[number]
        if source.label not in (None, label):
            self._note(_OVERRULED)
        return source._replace(label=label, also=())

    def _search(self, source: Source, top: str | None, in_sample: bool, chosen: str | None) -> None:
        """Read the manifests that may speak of the folder that `source` is the first file of."""
        unlabelled = source.label is None
        on_disk = source.containers[0] if source.containers else source.relative
        if top:
            parts = on_disk.split("/")[:-1][:_TABLE_DEPTH]
            for depth in range(len(parts) + 1):
                folder = os.path.join(top, *parts[:depth])
                kinds = (True, False) if unlabelled else (True,)
                unread = [usual for usual in kinds if self._first_time(folder, usual)]
                names = self._table_names(folder) if unread else []
                for usual in unread:
                    self._index(self._tables(folder, names, usual), os.path.isfile, usual)
        # An archive's manifest may be its last member, which takes a pass of its own to find.
        # Where folders already give labels, the pass is made only if it is short.
        if source.containers and not in_sample:
            archive = os.path.join(top, on_disk) if top else source.path.partition(INSIDE)[0]
            thorough = bool(unlabelled or chosen)
            if self._first_time(archive, thorough):
                self._search_archive(archive, chosen, thorough)

    def _first_time(self, place: str, usual: bool) -> bool:
        return self._searched.add(f"{place}\0{usual}")

    def _table_names(self, folder: str) -> list[str]:
        """In a folder too large to list before the first verdict, the usual names are assumed."""
        names = set()
        with suppress(OSError), os.scandir(folder) as listing:  # the walk reports the error
            for count, item in enumerate(listing):
                if count == _TABLE_SEARCH_NAMES:
                    names |= {stem + suffix for stem in USUAL_STEMS for suffix in TABLE.suffixes}
                    self._partly_listed[place_of(folder)] = names
                    break
                if named_like_table(item.name):
                    names.add(item.name)
        return sorted(names)

    def _tables(self, folder: str, names: list[str], usual: bool) -> list[Source]:
        """Of these tables, those that are meant as labels, or the others."""
        paths = (os.path.join(folder, n) for n in names if _is_usual(n, self._options) == usual)
        tables = itertools.islice(filter(os.path.isfile, paths), _MAX_TABLES)
        return [Source(path, os.path.basename(path), path) for path in tables]

    def _note_if_late(self, table: str) -> None:
        folder, name = posixpath.split(place_of(table))
        if name not in self._partly_listed.get(folder, {name}):
            self._note(f"{table} was found too late to give labels. Pass it to scan with them.")

    def _search_archive(self, archive: str, chosen: str | None, thorough: bool) -> None:
        names, tables = Ledger(), list[Source]()
        if not thorough and os.path.getsize(archive) > _SHORT_ARCHIVE_BYTES:
            return
        for entry in Walker().walk(archive):
            if isinstance(entry, Source):
                names.add(place_of(entry.path))
            elif isinstance(entry, Skipped) and entry.source and named_like_table(entry.path):
                wanted = entry.path == chosen if chosen else len(tables) < _MAX_TABLES
                tables += [entry.source] if wanted else []
        exists: Exists = names.__contains__
        for usual in (True, False):
            same = [t for t in tables if bool(chosen or _is_usual(t.path, self._options)) == usual]
            self._index(same, exists, usual)

    def _index(self, tables: list[Source], exists: Exists, usual: bool) -> None:
        ledger = self._usual if usual else self._other
        for source in tables:
            count = 0
            try:
                for row, place in locate(read_table(source, self._options), exists).rows():
                    if place and (number := self._number(row.label)) is not None:
                        count += 1
                        if not ledger.add(place, number) and ledger.get(place) != number:
                            ledger.replace(place, _DISPUTED)
            except TableError as error:
                if usual:
                    self._note(f"Labels may be missing: {error}")
            if count:
                self._any_usual |= usual
                self._any_other |= not usual
                self._note(f"Layout: manifest {source.path}")

    def _number(self, label: str) -> int | None:
        return (
            self._numbers[label] if label in self._numbers else self._by_key.get(class_key(label))
        )

    def _elsewhere(self, folder: str) -> Iterator[Entry]:
        """Files outside `folder` that its manifest names: training would read them."""
        inside = posixpath.join(place_of(folder), "")
        for source in self._tables(folder, self._table_names(folder), True):
            with suppress(TableError):
                manifest = locate(read_table(source, self._options), os.path.isfile)
                above = not f"{manifest.base}/".startswith(inside)
                for row in manifest.table.rows():
                    if above or ".." in row.path or os.path.isabs(row.path):
                        place = manifest.find(row.path)
                        if place and not place.startswith(inside):
                            yield from self._named(manifest, place, row.label)

    def _named(self, manifest: Manifest, place: str, label: str) -> Iterator[Entry]:
        path, relative = manifest.shown(place), safe_relative(manifest.relative(place))
        number = self._number(label)
        source = Source(path, relative, path, None if number is None else self._classes[number])
        for entry in self._walker.named_file(source):
            is_other = isinstance(entry, Skipped) and entry.reason == NOT_AN_IMAGE
            yield source if is_other else entry  # the manifest says that it is an image


def _is_usual(path: str, options: LayoutOptions) -> bool:
    """Whether a table is meant as the labels: by its name, or because columns were asked for."""
    return options.names_columns or os.path.basename(path).rpartition(".")[0].lower() in USUAL_STEMS
