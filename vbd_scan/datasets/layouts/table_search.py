"""The labels that tables give, found as a scan comes to each folder and kept on disk."""

import os
import posixpath
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress

from vbd_scan.datasets.layouts.folder_names import TABLE_FOLDERS
from vbd_scan.datasets.layouts.manifests import Exists, locate, place_of
from vbd_scan.datasets.layouts.sidecars import small_file
from vbd_scan.datasets.layouts.tables import (
    MAX_TABLES,
    USUAL_STEMS,
    Row,
    TableError,
    is_loose,
    is_usual,
    named_like_listing,
    named_like_table,
    read_table,
    worth_reading,
)
from vbd_scan.datasets.options import LayoutOptions
from vbd_scan.datasets.sources.entries import INSIDE, Skipped, Source
from vbd_scan.datasets.sources.kinds import TABLE
from vbd_scan.datasets.sources.ledger import Ledger
from vbd_scan.datasets.sources.walker import Walker

_TABLE_DEPTH = 3  # folders below the argument in which manifests are looked for
_TABLE_SEARCH_NAMES = 100_000  # names read in search of one: about 0.1 s before the first verdict
_SHORT_ARCHIVE_BYTES = 4 << 20  # listed in about 0.1 s


class TableSearch:
    """`classes_of` turns a row's labels into those of the bundle's classes that they stand for."""

    def __init__(
        self,
        classes_of: Callable[[Iterable[str]], tuple[str, ...]],
        options: LayoutOptions,
        note: Callable[[str], None],
    ) -> None:
        self._classes_of, self._options, self._note = classes_of, options, note
        # Classes by place. The first outranks a folder's name; the second only stands in for one.
        self.usual: Ledger | None = None
        self.other: Ledger | None = None
        self._searched = Ledger()  # a set may have a folder for each image
        self._side_files = Ledger()  # of archives: their bytes by place
        self._partly_listed: dict[str, set[str]] = {}  # folder to the tables that are known in it

    def side_file(self, place: str) -> bytes | None:
        return self._side_files.get(place) if INSIDE in place else small_file(place)

    def search(self, source: Source, top: str | None, in_shard: bool, chosen: str | None) -> None:
        """Read the manifests that may speak of the folder that `source` is the first file of."""
        unlabelled = source.label is None
        on_disk = source.containers[0] if source.containers else source.relative
        if top:
            parts = on_disk.split("/")[:-1][:_TABLE_DEPTH]
            for depth in range(len(parts) + 1):
                self._search_folder(os.path.join(top, *parts[:depth]), unlabelled)
        # An archive's manifest may be its last member, which takes a pass of its own to find.
        # Where folders already give labels, the pass is made only if it is short.
        if source.containers and not in_shard:
            archive = os.path.join(top, on_disk) if top else source.path.partition(INSIDE)[0]
            thorough = bool(unlabelled or chosen)
            if self._first_time(archive, thorough):
                self._search_archive(archive, chosen, thorough)

    def note_if_late(self, table: str) -> None:
        if self._partly_listed and not is_loose(table):
            folder, name = posixpath.split(place_of(table))
            if name not in self._partly_listed.get(folder, {name}):
                self._note(f"{table} was found too late to give labels. Pass it to scan with them.")

    def _search_folder(self, folder: str, unlabelled: bool) -> None:
        first = self._first_time(folder, False)
        thorough = unlabelled and self._first_time(folder, True)
        if not first and not thorough:
            return
        tables, inner = self._listed(folder)
        for path in inner if thorough else ():
            tables += self._listed(path)[0]
        for table in tables:
            self._index(table, os.path.isfile, (), is_usual(table.path, self._options), thorough)

    def _first_time(self, place: str, thorough: bool) -> bool:
        return self._searched.add(f"{place}\0{thorough}")

    def _listed(self, folder: str) -> tuple[list[Source], list[str]]:
        """Its tables, and its folders of tables.

        In a folder too large to list before the first verdict, the usual names are assumed.
        """
        names, inner = set(), []
        with suppress(OSError), os.scandir(folder) as listing:  # the walk reports the error
            for count, item in enumerate(listing):
                if count == _TABLE_SEARCH_NAMES:
                    names |= {stem + suffix for stem in USUAL_STEMS for suffix in TABLE.suffixes}
                    self._partly_listed[place_of(folder)] = names
                    break
                if "." not in item.name:
                    inner += [item.path] if item.name.lower() in TABLE_FOLDERS else []
                elif named_like_table(item.name):
                    names.add(item.name)
        paths = (os.path.join(folder, name) for name in worth_reading(names))
        return [Source(p, os.path.basename(p), p) for p in paths if os.path.isfile(p)], inner

    def _search_archive(self, archive: str, chosen: str | None, thorough: bool) -> None:
        if not thorough and os.path.getsize(archive) > _SHORT_ARCHIVE_BYTES:
            return
        images, tables, strays = Ledger(), list[Source](), list[Source]()
        for entry in Walker().walk(archive):
            if isinstance(entry, Source):
                images.add(place_of(entry.path))
            elif isinstance(entry, Skipped) and entry.source:
                if thorough and (data := small_file(entry.source)):
                    self._side_files.add(place_of(entry.path), data)
                kept = (
                    strays
                    if is_loose(entry.path) and not named_like_listing(entry.path)
                    else tables
                )
                wanted = entry.path == chosen if chosen else len(kept) < MAX_TABLES
                kept += [entry.source] if wanted and named_like_table(entry.path) else []
        for table in tables + strays:
            usual = bool(chosen) or is_usual(table.path, self._options)
            self._index(table, images.__contains__, images, usual, thorough, bool(chosen))

    def _index(
        self,
        source: Source,
        exists: Exists,
        members: Iterable[str],
        usual: bool,
        thorough: bool,
        chosen: bool = False,
    ) -> None:
        """Unless `thorough`, only a table that would outrank the folders is read."""
        if not (usual or thorough) or source.path in self._searched:
            return
        try:
            table = read_table(source, self._options)
            usual = chosen or (usual and table.labelling.sure)
            if not (usual or thorough):
                return
            self._searched.add(source.path)
            if table.labelling.doubt:
                self._note(f"Labels may be missing: {table.labelling.doubt}")
            if table.labelling.place:
                what = f"Layout: manifest {source.path}, with the labels of {table.labelling.place}"
                self._gather(locate(table, exists, members).rows(), usual, what)
        except TableError as error:
            if usual and not is_loose(source.path):
                self._note(f"Labels may be missing: {error}")

    def _gather(self, rows: Iterator[tuple[Row, str | None]], usual: bool, what: str) -> None:
        ledger = (self.usual if usual else self.other) or Ledger()
        for row, place in rows:
            if place and (classes := self._classes_of(row.labels)):
                # A class that the bundle lacks still makes the row one with several labels.
                ledger.gather(place, classes + ("",) * (len(row.labels) > len(classes)))
                self.usual, self.other = (ledger, self.other) if usual else (self.usual, ledger)
                self._note(what)
