"""Stores without some of their rows, and the files beside them that have a row for each image."""

import os
import posixpath
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path

from vbd_scan.datasets.layouts import sidecars
from vbd_scan.datasets.options import LayoutOptions
from vbd_scan.datasets.sources import Source
from vbd_scan.datasets.sources.entries import INSIDE
from vbd_scan.datasets.sources.kinds import TABLE, Kind, kind_of
from vbd_scan.datasets.sources.readers import Container, compressed
from vbd_scan.datasets.sources.readers.stores import Format, names
from vbd_scan.datasets.sources.readers.stores.edit import Edit, part_and_row, row_name
from vbd_scan.errors import ImageError, VbdError
from vbd_scan.progress import Progress
from vbd_scan.sanitize import cards
from vbd_scan.sanitize.contents import Contents, Store
from vbd_scan.sanitize.edits import CHANGES_STEM
from vbd_scan.sanitize.packing import opened

_ROW_LISTS = (".txt", *TABLE.suffixes)
_NO_ROW_LISTS = frozenset({"meta", "names", "classes", "readme", "license"})  # in a .txt's name


@dataclass(frozen=True)
class Remade:
    files: dict[str, bytes | str] = field(default_factory=dict)  # by `path`: bytes, or a new file
    omitted: set[str] = field(default_factory=set)
    lost: list[str] = field(default_factory=list)  # images that go though they were to stay
    notes: list[str] = field(default_factory=list)

    def put(self, path: str, content: bytes | str | None) -> None:
        if content:
            self.files[path] = content
        else:
            self.omitted.add(path)


def label_files_of(path: str) -> list[str]:
    """The files that must be copied with a store that is given alone, since they lose its rows."""
    folder, name = os.path.split(path)
    plain = name.rpartition(".")[0] if name.endswith(compressed.SUFFIXES) else name
    form = kind_of(plain).read
    if not isinstance(form, Format) or form.is_table or not os.path.isfile(path):
        return []
    beside = (os.path.join(folder, other) for other in names.label_files(name))
    return [file for file in beside if os.path.isfile(file)][:1]


class Remaker:
    """Writes into `folder`, from where the copy takes its files."""

    def __init__(self, contents: Contents, options: LayoutOptions, folder: Path) -> None:
        self._contents, self._options = contents, options
        self._targets = (str(folder / str(number)) for number in count())
        self._others = {_place(source): source for source in contents.others}
        self._edits: dict[str, Edit] = {}  # by a store's path: all that happened to its rows
        self._made = Remade()

    def remake(self, new_labels: Mapping[str, str], progress: Progress) -> Remade:
        made, stores = self._made, self._contents.stores
        followers = list(self._followers())
        shared = _shared_rows([owners for _, owners in followers])
        for done, store in enumerate(stores.values(), 1):
            self._store(store, new_labels, shared.get(store.source.path))
            progress("Rewriting stores", done, len(stores))
        for source, owners in followers:
            edits = [self._edits[s.source.path] for s in owners if s.source.path in self._edits]
            if edits and (new := self._followed(source, edits[0])) is not None:
                made.files[source.path] = new
                made.notes.append(f"{source.path} lost the same rows as its images.")
        self._unlist()
        shards = [
            cards.Shard(_place(store.source), store.rows, self._gone(store))
            for store in stores.values()
            if _format(store.kind).is_table
        ]
        shards += [
            cards.Shard(_place(source), 0, None)
            for source in self._contents.archives.values()
            if source.path in self._contents.findings and source.path not in stores
            if isinstance(form := self._contents.kinds[source.path].read, Format) and form.is_table
        ]
        for place, data in cards.corrected(self._others, shards).items():
            path = self._others[place].path
            made.put(path, data)
        return made

    def _store(self, store: Store, new_labels: Mapping[str, str], shared: set[int] | None) -> None:
        """`shared` are the rows that must go, if its labels are those of other stores too."""
        path, made = store.source.path, self._made
        inside = {name: path + INSIDE + name for name in store.unfit}
        labels = {name: new_labels[row] for name, row in inside.items() if row in new_labels}
        # A shard stays even with no rows, since its set lists it.
        emptied = not (store.clean or labels or (store.rows and _format(store.kind).is_table))
        if path in self._contents.findings or emptied:
            made.omitted.add(path)
            made.lost.extend(inside[name] for name in labels)
        elif store.unfit or shared:
            along = {row_name(part, row) for part in store.parts for row in shared or ()}
            made.lost.extend(
                path + INSIDE + name for name in sorted(along - (store.unfit - labels.keys()))
            )
            labels = {name: label for name, label in labels.items() if name not in along}
            edit = Edit(frozenset(store.unfit - labels.keys() | along), labels)
            target, lost = self._written(store.source, store.kind, edit)
            made.put(path, target)
            made.lost.extend(path + INSIDE + name for name in lost)
            kept = {name: label for name, label in labels.items() if name not in lost}
            self._edits[path] = Edit(edit.dropped.union(lost), kept, store.rows)

    def _gone(self, store: Store) -> int | None:
        if store.source.path in self._made.omitted:
            return None
        return len(_row_numbers(self._edits.get(store.source.path, Edit(frozenset())).dropped))

    def _followers(self) -> Iterator[tuple[Source, list[Store]]]:
        """Each file of labels, masks or the like, with the stores that it has a row for."""
        folders: dict[str, list[Store]] = {}
        for store in self._contents.stores.values():
            if len(store.parts) == 1 and store.rows > 1:
                folders.setdefault(posixpath.dirname(_place(store.source)), []).append(store)
        changed = {at: stores for at, stores in folders.items() if any(s.unfit for s in stores)}
        for place, source in self._others.items():
            folder, name = posixpath.split(place)
            fitting = (
                [store for store in likest if store.rows == rows]
                for likest in _by_likeness(name, changed.get(folder, []))
                for rows in sorted({store.rows for store in likest})
                if self._followed(source, Edit(frozenset(), follows=rows)) is not None
            )
            if owners := next(fitting, None):
                yield source, owners

    def _unlist(self) -> None:
        """A table that only lists files, such as `metadata.parquet`, loses those that go."""
        contents = self._contents
        kinds = ((source, contents.kinds.get(source.path)) for source in contents.others)
        tables = [(source, kind) for source, kind in kinds if kind and _format(kind).is_table]
        gone = [s.relative for s in contents.images if tables and s.path in contents.findings]
        if not gone:
            return
        taken = {
            posixpath.basename(s.path) for s in contents.images if s.path not in contents.findings
        }
        bare = {posixpath.basename(place) for place in gone} - taken
        for source, kind in tables:
            folder = posixpath.dirname(_place(source)) or "."
            files = frozenset({*bare, *(posixpath.relpath(place, folder) for place in gone)})
            target, unlisted = self._written(source, kind, Edit(frozenset(), files=files))
            if target and unlisted:
                self._made.files[source.path] = target

    def _followed(self, source: Source, edit: Edit) -> bytes | str | None:
        kind, name = self._contents.kinds.get(source.path), posixpath.basename(_place(source))
        if kind:
            return None if _format(kind).is_table else self._written(source, kind, edit)[0]
        if not name.lower().endswith(_ROW_LISTS) or name.startswith(CHANGES_STEM):
            return None
        if name.lower().endswith(".txt") and names.words_of(name) & _NO_ROW_LISTS:
            return None
        with opened(source) as file:
            lines = sum(not line.isspace() for line in file)
            if lines - edit.follows not in (0, 1):  # there may be a header
                return None
            file.seek(0)
            rows = enumerate((line for line in file if not line.isspace()), edit.follows - lines)
            gone = _row_numbers(edit.dropped)
            return b"".join(line for row, line in rows if row not in gone)

    def _written(self, source: Source, kind: Kind, edit: Edit) -> tuple[str | None, list[str]]:
        """The new file, unless nothing is to be written, and the images that went besides."""
        folder, name = posixpath.split(_place(source))

        def sibling(name: str) -> bytes | None:
            if other := self._others.get(posixpath.normpath(posixpath.join(folder, name))):
                return other.read()
            return sidecars.small_file(os.path.join(os.path.dirname(source.path), name))

        target = next(self._targets)
        try:
            with opened(source) as file:
                container = Container(name, source.file, file, self._options, _free, sibling)
                lost = list(_format(kind).write(container, target, edit))
        except (ImageError, RuntimeError) as error:
            raise VbdError(f"Cannot rewrite {source.path}: {error}.") from None
        return target if os.path.exists(target) else None, lost


def _free(size: int) -> None:
    """The scan has held the store to its limit already."""


def _format(kind: Kind) -> Format:
    assert isinstance(kind.read, Format)
    return kind.read


def _place(source: Source) -> str:
    """Where it would lie, were it not compressed by itself."""
    around, _, name = source.relative.rpartition(INSIDE)
    plain = around.rpartition(".")[0]
    return (
        plain if around.endswith(compressed.SUFFIXES) and plain.endswith(name) else source.relative
    )


def _row_numbers(rows: Iterable[str]) -> set[int]:
    return {found[1] for found in map(part_and_row, rows) if found}


def _shared_rows(teams: list[list[Store]]) -> dict[str, set[int]]:
    """By path, the rows that each of the stores which share a file of labels must lose."""
    rows: dict[str, set[int]] = {}
    for team in (team for team in teams if len(team) > 1):
        sets = [rows.setdefault(s.source.path, _row_numbers(s.unfit)) for s in team]
        joined = set().union(*sets)
        rows = {path: joined if any(own is s for s in sets) else own for path, own in rows.items()}
    return rows


def _by_likeness(name: str, stores: list[Store]) -> list[list[Store]]:
    """The stores that a file of this name may go with, those of the likest names first."""
    ranks: dict[tuple[bool, int], list[Store]] = {}
    for store in stores:
        other = posixpath.basename(_place(store.source))
        if names.split_of(name) in ("", names.split_of(other) or names.split_of(name)):
            shared = names.tag_of(name) & names.tag_of(other)
            ranks.setdefault((name in names.label_files(other), len(shared)), []).append(store)
    return [ranks[rank] for rank in sorted(ranks, reverse=True)]
