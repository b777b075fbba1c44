"""All that a dataset holds, and its verdicts, from one walk.

A store's rows are only counted, unless they are not clean, so memory does not grow with them.
"""

import os
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from vbd_scan.datasets.sources import Entry, Skipped, Source, Unreadable
from vbd_scan.datasets.sources.entries import ARCHIVE, ARRAYS, INSIDE, LONE_IMAGE, Slice
from vbd_scan.datasets.sources.kinds import KINDS, Kind, kind_of
from vbd_scan.datasets.sources.readers.stores.edit import part_and_row
from vbd_scan.errors import VbdError
from vbd_scan.progress import Progress
from vbd_scan.sanitize.decisions import Decisions
from vbd_scan.scanner import Scanner
from vbd_scan.verdict import Verdict

_PROGRESS_EVERY = 64  # images
_KINDS = {kind.name: kind for kind in KINDS}

Finding = tuple[Source | None, Verdict]


@dataclass
class Store:
    """A file that has rows of images."""

    source: Source
    kind: Kind
    clean: int = 0  # images
    rows: int = 0  # one more than the last row's number
    parts: set[str] = field(default_factory=set)  # its first two arrays or columns of images
    unfit: set[str] = field(default_factory=set)  # the names of what is not clean
    is_lone: bool = False
    named: dict[str, str] = field(default_factory=dict)  # the files that its clean rows only name

    def name_of(self, path: str) -> str:
        return path[len(self.source.path + INSIDE) :]

    def count(self, path: str, clean: bool) -> None:
        name = self.name_of(path)
        self.clean += clean
        self.is_lone = path.endswith(LONE_IMAGE)
        if not clean:
            self.unfit.add(name)
        if found := part_and_row(name):
            self.rows = max(self.rows, found[1] + 1)
            if len(self.parts) < 2:
                self.parts.add(found[0])


@dataclass(frozen=True)
class Contents:
    images: list[Source] = field(default_factory=list)  # those that are files or members
    others: list[Source] = field(default_factory=list)  # label files, a README, ...
    stores: dict[str, Store] = field(default_factory=dict)  # by `path`
    archives: dict[str, Source] = field(default_factory=dict)  # by `relative`
    kinds: dict[str, Kind] = field(default_factory=dict)  # of each container, by `path`
    findings: dict[str, Finding] = field(default_factory=dict)  # all that is not to stay, by `path`
    stamps: dict[str, tuple[int, ...]] = field(default_factory=dict)  # of files that hold images

    def image_files(self) -> list[Source]:
        """With the stores that are one image under a name of its own."""
        return [*self.images, *(s.source for s in self.stores.values() if s.is_lone)]

    def other_files(self) -> list[Source]:
        """With the stores that may be one image's cache."""
        stores = (s.source for s in self.stores.values() if not s.is_lone and not s.rows)
        return [*self.others, *stores]

    def store_around(self, path: str) -> Store | None:
        while path := path.rpartition(INSIDE)[0]:
            if path in self.stores:
                return self.stores[path]
        return None

    def unread(self) -> list[Verdict]:
        """The errors that stand for any number of images: a store, a column, a table of pixels."""
        found = []
        for path, (source, verdict) in self.findings.items():
            if store := None if source else self.store_around(path):
                whole = not part_and_row(store.name_of(path))
            else:
                role = self.kinds.get(path, kind_of(os.path.basename(path))).role
                there = INSIDE in path or os.path.isfile(path)
                whole = not source and there and role not in ("image", "archive")
            found += [verdict] if whole else []
        return found

    def check_unchanged(self) -> None:
        """The copy was made after the scan, and must be of the files that were scanned."""
        for path, stamp in self.stamps.items():
            if path not in self.findings and _stamp(path) != stamp:
                raise VbdError(
                    f"{path} changed after it was scanned. Sanitize a set that is at rest."
                )


def examine(
    entries: Iterable[Entry], scanner: Scanner, progress: Progress, decisions: Decisions | None
) -> Contents:
    contents, waiting = Contents(), deque[Source]()
    faults: dict[str, Finding] = {}

    def images() -> Iterator[Source]:
        for entry in entries:
            if isinstance(entry, Source):
                _note_file(contents, entry)
                waiting.append(entry)
                yield entry
            elif isinstance(entry, Unreadable):
                faults[entry.path] = None, Verdict(entry.path, "error", reason=entry.reason)
            else:
                _note_skipped(contents, entry)

    for done, verdict in enumerate(scanner.scan_sources(images())):
        source, clean = waiting.popleft(), verdict.verdict == "clean"
        if decisions:
            verdict, clean = decisions.overruled(source, verdict)
        store = contents.store_around(source.path) if source.store else None
        if store:
            store.count(source.path, clean)
            if clean and isinstance(source.content, Slice):
                store.named[source.path] = source.content.file
        else:
            contents.images.append(source)
        if not clean:
            contents.findings[source.path] = source, verdict
        if not done % _PROGRESS_EVERY:
            progress("Scanning", done, 0)
    for path in faults:
        if store := contents.store_around(path):
            store.count(path, clean=False)
    if decisions:
        decisions.check_known(set(map(os.path.abspath, faults)))
    contents.findings.update(faults)
    contents.others[:] = [source for source in contents.others if source.path not in faults]
    return contents


def _note_skipped(contents: Contents, entry: Skipped) -> None:
    source = entry.source
    if source and entry.reason == ARCHIVE:
        contents.archives[source.relative], contents.kinds[source.path] = source, _KINDS[entry.kind]
        _note_file(contents, source)
    elif source and entry.reason == ARRAYS:
        contents.stores.setdefault(source.path, Store(source, _KINDS[entry.kind]))
    elif source:
        contents.others.append(source)


def _note_file(contents: Contents, source: Source) -> None:
    if source.file:
        contents.stamps.setdefault(source.file, _stamp(source.file))


def _stamp(path: str) -> tuple[int, ...]:
    """Without the time of the last change, which making a hard link moves."""
    try:
        status = os.stat(path)
    except OSError:
        return ()
    return status.st_ino, status.st_size, status.st_mtime_ns
