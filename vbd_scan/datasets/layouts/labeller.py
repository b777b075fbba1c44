"""Each image's label in a scan, which never stops for a layout.

Where two places give an image different classes, it gets the likelier as its label, and the other
in `also`: nobody knows which of them a trainer will read.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence

from vbd_scan.datasets.layouts import shards
from vbd_scan.datasets.layouts.manifests import place_of
from vbd_scan.datasets.layouts.sidecars import Sidecars, has_mirror
from vbd_scan.datasets.layouts.table_search import TableSearch
from vbd_scan.datasets.layouts.tables import class_key, named_like_table
from vbd_scan.datasets.options import LayoutOptions
from vbd_scan.datasets.sources.classes import classes_along
from vbd_scan.datasets.sources.entries import Entry, Source, with_labels
from vbd_scan.datasets.sources.walker import Walker

_MISSES_A_FOLDER = 32  # images with no file of labels beside them, after which none is looked for
_MISSES_IN_ALL = 1000  # the same, where every image has a folder of its own
_OVERRULED = (
    "A manifest and the class folders disagree, so each image is tried under both labels. "
    "Pass --layout folders if training reads the folders."
)


class Labeller:
    def __init__(
        self,
        walker: Walker,
        classes: Sequence[str],
        options: LayoutOptions,
        note: Callable[[str], None],
    ) -> None:
        self.walker, self.options, self.note = walker, options, note
        self._classes = frozenset(classes)
        self._by_key = {class_key(name): name for name in classes}
        self._tables = TableSearch(self._classes_of, options, note)
        self._sidecars = Sidecars(self._tables.side_file, options)
        self._tries, self._misses = 0.0, 0  # for sidecars: left in this folder, and in vain so far

    def label(
        self, entries: Iterator[Entry], top: str | None, chosen: str | None
    ) -> Iterator[Entry]:
        """`top` is the folder that was walked, and `chosen` an archive's manifest if one is."""
        if not self._classes:
            for entry in entries:
                if type(entry) is Source and (entry.label or entry.also):
                    entry = with_labels(entry, ())
                yield entry
            return
        tables, folder = self._tables, None
        for sample in shards.samples(entries):
            stated = shards.labels_of(sample, self.options) if len(sample) > 1 else ()
            for entry in sample:
                if not isinstance(entry, Source):
                    if named_like_table(entry.path):
                        tables.note_if_late(entry.path)
                    yield entry
                elif entry.store and entry.is_row:
                    yield self._of_store(entry)
                elif stated and self._classes_of(stated):
                    self.note("Layout: WebDataset shards")
                    yield self._overruled(entry, stated)
                else:
                    if (here := entry.relative.rpartition("/")[0]) != folder:
                        folder = here
                        self._enter(entry, top, len(sample) > 1, chosen)
                    plain = tables.usual is None and (entry.label or not self._may_add())
                    yield entry if plain else self._from_files(entry)

    def of_listed(self, sources: Iterable[Source], top: str | None) -> list[Source]:
        """Images from a walk that knew no classes. Each has one label, or none."""
        labelled = (
            self.of_row(source, [*filter(None, [source.label]), *source.also]) for source in sources
        )
        return [entry for entry in self.label(labelled, top, None) if isinstance(entry, Source)]

    def of_row(self, source: Source, labels: Sequence[str]) -> Source:
        """A file that a manifest names. Its folders stand in where the row names no class."""
        folders = classes_along(source.relative.rpartition("/")[0], self._classes)
        source = source._replace(label=next(iter(folders), None), also=folders[1:])
        if self._classes_of(labels):
            return self._overruled(source._replace(label=None, also=()), labels)
        return source

    def _classes_of(self, labels: Iterable[str]) -> tuple[str, ...]:
        found = (n if n in self._classes else self._by_key.get(class_key(n)) for n in labels)
        return tuple(dict.fromkeys(filter(None, found)))

    def _overruled(self, source: Source, labels: Sequence[str]) -> Source:
        """With these labels, and those that it had as further ones to try."""
        classes = self._classes_of(labels)
        label = classes[0] if classes and with_labels(source, labels).label else None
        others = dict.fromkeys([*classes, source.label, *source.also])
        return source._replace(label=label, also=tuple(n for n in others if n and n != label))

    def _of_store(self, row: Source) -> Source:
        if not (row.label or row.also):
            return row
        self.note(f"Layout: {row.store}")
        if row.label in self._classes and not row.also:
            return row
        label = next(iter(self._classes_of([row.label or ""])), None)
        return row._replace(label=label, also=self._classes_of(row.also))

    def _enter(self, first: Source, top: str | None, in_sample: bool, chosen: str | None) -> None:
        self._tries = 0
        if self.options.layout != "auto":
            return
        in_shard = in_sample and not shards.is_zip(first.containers[-1] if first.containers else "")
        self._tables.search(first, top, in_shard, chosen)
        if first.label:
            if self._tables.usual is None:
                self.note("Layout: class folders")
        elif top or first.containers:
            hopeful = self._sidecars.used or self._misses < _MISSES_IN_ALL
            sure = (first.containers and not in_shard) or has_mirror(first.path)
            self._tries = float("inf") if sure else _MISSES_A_FOLDER if hopeful else 0

    def _may_add(self) -> bool:
        return self._tries > 0 or self._tables.other is not None

    def _from_files(self, source: Source) -> Source:
        place, usual, other = place_of(source.path), self._tables.usual, self._tables.other
        labels = usual.gathered(place) if usual else ()
        if source.label:
            if labels and labels != (source.label,):
                self.note(_OVERRULED)
            return self._overruled(source, labels) if labels else source
        labels = labels or (other.gathered(place) if other else ())
        if not labels and self._tries > 0:
            if labels := self._sidecars.of(source.path):
                self._tries = float("inf")
                self.note(f"Layout: {self._sidecars.used}")
            else:
                self._tries, self._misses = self._tries - 1, self._misses + 1
        return self._overruled(source, labels) if labels else source
