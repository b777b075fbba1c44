"""Stores without some of their rows, and the files beside them that have a row for each image."""

import os
import posixpath
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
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
from vbd_scan.datasets.sources.readers.stores.outline import Column
from vbd_scan.errors import ImageError, VbdError
from vbd_scan.progress import Progress
from vbd_scan.sanitize import cards
from vbd_scan.sanitize.contents import Contents, Store
from vbd_scan.sanitize.edits import CHANGES_STEM
from vbd_scan.sanitize.lists import Sheet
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

    def __init__(
        self, contents: Contents, options: LayoutOptions, folder: Path, walked: tuple[str, ...]
    ) -> None:
        self._contents, self._options, self._walked = contents, options, walked
        self._targets = (str(folder / str(number)) for number in count())
        self._others = {_place(source): source for source in contents.others}
        self._edits: dict[str, Edit] = {}  # by a store's path: all that happened to its rows
        self.made = Remade()

    def remake(
        self, new_labels: Mapping[str, str], own: Collection[str], progress: Progress
    ) -> Remade:
        """The files in `own` are of one sample each."""
        made, stores = self.made, self._contents.stores
        followers = list(self._followers(own))
        shared = _shared_rows([owners for _, owners in followers])
        for done, store in enumerate(stores.values(), 1):
            self._store(store, new_labels, shared.get(store.source.path))
            progress("Rewriting stores", done, len(stores))
        for source, owners in followers:
            edits = [self._edits[s.source.path] for s in owners if s.source.path in self._edits]
            if edits and (new := self._followed(source, edits[0])) is not None:
                made.files[source.path] = new
                made.notes.append(f"{source.path} lost the same rows as its images.")
        return made

    def orders(self) -> list[Sheet]:
        """Each store that has one run of rows, with those that it lost."""
        found = []
        for path, store in self._contents.stores.items():
            if store.rows and (len(store.parts) == 1 or is_table(store.kind)):
                gone = _row_numbers(self._edits[path].dropped) if path in self._edits else set()
                source = store.source._replace(relative=_place(store.source))
                found.append(Sheet(source, "", store.rows, {}, gone=gone))
        return found

    def shards(self) -> list[cards.Shard]:
        stores, kinds = self._contents.stores, self._contents.kinds
        shards = [
            cards.Shard(_place(store.source), store.rows, self._gone(store))
            for store in stores.values()
            if store.rows
        ]
        return shards + [
            cards.Shard(_place(source), 0, None)
            for source in self._contents.archives.values()
            if source.path in self._contents.findings and source.path not in stores
            if is_table(kinds[source.path])
        ]

    def outline(self, source: Source, kind: Kind) -> list[Column] | None:
        with suppress(ImageError, RuntimeError), self._opened(source) as container:
            return list(_format(kind).outline(container))
        return None

    def rewritten(self, source: Source, kind: Kind, edit: Edit) -> str | None:
        target, lost = self._written(source, kind, edit)
        self.made.lost.extend(source.path + INSIDE + name for name in lost)
        return target

    def _store(self, store: Store, new_labels: Mapping[str, str], shared: set[int] | None) -> None:
        """`shared` are the rows that must go, if its labels are those of other stores too."""
        path, made = store.source.path, self.made
        inside = {name: path + INSIDE + name for name in store.unfit}
        labels = {name: new_labels[row] for name, row in inside.items() if row in new_labels}
        # A shard stays even with no rows, since its set lists it.
        emptied = not (store.clean or labels or (store.rows and is_table(store.kind)))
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
        if store.source.path in self.made.omitted:
            return None
        return len(_row_numbers(self._edits.get(store.source.path, Edit(frozenset())).dropped))

    def _followers(self, own: Collection[str]) -> Iterator[tuple[Source, list[Store]]]:
        """Each file of labels, masks or the like, with the stores that it has a row for."""
        folders: dict[str, list[Store]] = {}
        for store in self._contents.stores.values():
            if len(store.parts) == 1 and store.rows > 1:
                folders.setdefault(posixpath.dirname(_place(store.source)), []).append(store)
        changed = {at: stores for at, stores in folders.items() if any(s.unfit for s in stores)}
        for place, source in self._others.items():
            if source.path in own:
                continue
            folder, name = posixpath.split(place)
            fitting = (
                [store for store in likest if store.rows == rows]
                for likest in _by_likeness(name, changed.get(folder, []))
                for rows in sorted({store.rows for store in likest})
                if self._followed(source, Edit(frozenset(), follows=rows)) is not None
            )
            if owners := next(fitting, None):
                yield source, owners

    def _followed(self, source: Source, edit: Edit) -> bytes | str | None:
        kind, name = self._contents.kinds.get(source.path), posixpath.basename(_place(source))
        if kind:
            lengths = (column.length for column in self.outline(source, kind) or ())
            fits = not is_table(kind) and edit.follows in lengths
            return self._written(source, kind, edit)[0] if fits else None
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
        target = next(self._targets)
        try:
            with self._opened(source) as container:
                lost = list(_format(kind).write(container, target, edit))
        except (ImageError, RuntimeError) as error:
            raise VbdError(f"Cannot rewrite {source.path}: {error}.") from None
        return target if os.path.exists(target) else None, lost

    @contextmanager
    def _opened(self, source: Source) -> Iterator[Container]:
        folder, name = posixpath.split(_place(source))

        def sibling(name: str) -> bytes | None:
            if other := self._others.get(posixpath.normpath(posixpath.join(folder, name))):
                return other.read()
            return sidecars.small_file(os.path.join(os.path.dirname(source.path), name))

        with opened(source) as file:
            yield Container(name, source.file, file, self._options, _free, sibling, self._walked)


def is_table(kind: Kind) -> bool:
    return isinstance(kind.read, Format) and kind.read.is_table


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
