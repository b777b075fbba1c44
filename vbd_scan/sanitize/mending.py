"""From the images that go to the new content of every file that speaks of them."""

import posixpath
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from functools import partial

from vbd_scan.datasets.layouts.folder_names import is_hidden
from vbd_scan.datasets.layouts.manifests import Manifest, place_of
from vbd_scan.datasets.layouts.tables import TableError
from vbd_scan.datasets.samples import Samples
from vbd_scan.datasets.sources import Source
from vbd_scan.datasets.sources.entries import BLOCK_BYTES, INSIDE
from vbd_scan.datasets.sources.kinds import Kind
from vbd_scan.errors import ImageError
from vbd_scan.sanitize.check import Check
from vbd_scan.sanitize.contents import Contents
from vbd_scan.sanitize.edits import CHANGES_STEM
from vbd_scan.sanitize.lists import Document, Lists, Mentions, read_text
from vbd_scan.sanitize.lists.arrays import of_store
from vbd_scan.sanitize.origin import Origin
from vbd_scan.sanitize.stores import Remaker, is_table

_OFFICE_PARTS = ("[Content_Types].xml", "mimetype")  # a zip that has one is a single document


class Mender:
    """Reads the dataset's lists as they are once its stores have been remade."""

    def __init__(
        self,
        contents: Contents,
        samples: Samples,
        manifests: Sequence[Manifest],
        remaker: Remaker,
        origin: Origin,
    ) -> None:
        self._contents, self._samples = contents, samples
        self._remaker, self._origin = remaker, origin
        self._images = contents.image_files()
        self._companions = [s for s in contents.other_files() if s.path in samples.owners]
        paths = {place_of(source.path): source.path for source in self._images if manifests}
        stated = {
            manifest.table.source.path: {
                row.path.strip(): paths[place] for row, place in manifest.rows() if place in paths
            }
            for manifest in manifests
        }
        self._mentions = Mentions(self._images, self._companions, stated)
        around = (s.path.rpartition(INSIDE) for s in contents.others if s.containers)
        self._sealed = tuple(outer + INSIDE for outer, _, name in around if name in _OFFICE_PARTS)
        self._documents = dict(self._read())
        photographs = [source for source in self._images if samples.is_photograph(source.path)]
        self.lists = Lists(self._documents, self._mentions, photographs)

    def repointed(self, source: Source) -> Source:
        """A file of the copy, whose paths lead there and not to the original."""
        is_store = source.path in self._contents.kinds
        if (
            self._origin.is_whole
            and self._is_read(source)
            and self._may_edit(source)
            and not is_store
        ):
            with suppress(TableError, ImageError, OSError):
                head = next(source.blocks(), b"")
                is_text = b"\0" not in head or head.startswith((b"\xff\xfe", b"\xfe\xff"))
                if is_text and (len(head) >= BLOCK_BYTES or self._origin.is_named_in(head)):
                    return source._replace(content=self._origin.of_text(source) or source.content)
        return source

    def faults(self, others: Sequence[Source], gone: Collection[str]) -> dict[str, str]:
        """Of these files of the copy, those that still refer to what is not in it."""
        every = [*self._images, *self._companions]
        kept = (source for source in self._images if source.path not in gone)
        check = Check([s for s in every if s.path in gone], kept, self._mentions, self._origin)
        naming, faults = {sheet.source.path for sheet in self.lists.naming}, {}
        for source in others:
            is_own = source.path in self._samples.owners  # its file name may be out of date
            if self._is_read(source) and not is_own and source.path not in self._stores_read:
                with suppress(ImageError, OSError):  # copying it will say so
                    if fault := check.fault_of(source, source.path in naming):
                        faults[source.path] = fault
        return faults

    def _read(self) -> Iterator[tuple[str, Document]]:
        self._stores_read: set[str] = set()
        made = self._remaker.made
        tables = [store.source for store in self._contents.stores.values() if is_table(store.kind)]
        for source in (*self._contents.others, *tables):
            if source.path in self._samples.owners or source.path in made.omitted:
                continue
            if self._is_read(source) and self._may_edit(source):
                source = source._replace(content=made.files.get(source.path, source.content))
                kind = self._contents.kinds.get(source.path)
                if kind and (document := self._store(source, kind)):
                    yield source.path, document
                is_text = not kind and self._contents.findings  # with none, no row can go
                if is_text and (document := read_text(source, self._mentions)):
                    yield source.path, document

    def _store(self, source: Source, kind: Kind) -> Document | None:
        if (columns := self._remaker.outline(source, kind)) is None:
            return None
        self._stores_read.add(source.path)
        texts = {
            text for column in columns for cell in column.cells for text in cell if "/" in text
        }
        original = source._replace(content=self._contents.archives[source.relative].content)
        renamed = {old: new for old in texts if (new := self._origin.of_cell(old, original)) != old}
        write = partial(self._remaker.rewritten, source, kind)
        return of_store(source, columns, is_table(kind), renamed, write)

    def _may_edit(self, source: Source) -> bool:
        return not source.path.startswith(self._sealed)

    @staticmethod
    def _is_read(source: Source) -> bool:
        """By a loader. An earlier copy's own list is meant to name what went."""
        hidden = any(map(is_hidden, source.relative.split("/")))
        return not hidden and not posixpath.basename(source.relative).startswith(CHANGES_STEM)
