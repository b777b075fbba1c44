"""What `vbd-scan` is to scan: its arguments, a list on standard input, or watched folders."""

import os
import queue
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

from vbd_scan.datasets.layouts import LayoutOptions, labelled
from vbd_scan.datasets.sources import Entry, Location, Skipped, Source, listed_paths
from vbd_scan.datasets.sources.entries import REACHED_TWICE, safe_relative
from vbd_scan.datasets.sources.ledger import Ledger
from vbd_scan.station.versions import look
from vbd_scan.workers.stream import PAUSE

STDIN = "-"
PATIENCE_SECONDS = 0.05  # for the next listed path, before the verdicts so far are flushed
FLUSH_SECONDS = 1.0  # after this long since a flush, there is no waiting at all
READ_AHEAD = 64  # entries; those from a compressed archive carry their bytes


@dataclass(frozen=True)
class Intake:
    """How to walk. `given` yields entries, and PAUSE before it would wait."""

    classes: Sequence[str]
    exclude: Sequence[Location]
    barred: Sequence[Location]
    options: LayoutOptions
    note: Callable[[str], None]

    def given(self, paths: Sequence[str]) -> Iterator[Entry | None]:
        """All at or below `paths`, where `-` stands for the paths on standard input."""
        if STDIN not in paths:
            return self.walk(iter(paths))
        return _without_blocking(map(_named_as_listed, self._listed(paths)))

    def _listed(self, paths: Sequence[str]) -> Iterator[Entry]:
        """A list may run for days, so a path that it names again is examined if it has changed."""
        versions, began, changed = Ledger(), time.monotonic(), None

        def noted() -> Iterator[str]:
            nonlocal changed
            for path in _with_listed(paths):
                version, age = look(path)
                if versions.add(path, version):  # it may have been reached through its folder
                    changed = path if 0 <= age < time.monotonic() - began else None
                else:
                    changed = path if versions.get(path) != version else None
                    versions.replace(path, version)
                yield path

        for entry in self.walk(noted()):
            twice = isinstance(entry, Skipped) and entry.reason == REACHED_TWICE
            yield from self.walk([entry.path]) if twice and entry.path == changed else [entry]

    def walk(self, paths: Iterable[str], under: str | None = None) -> Iterator[Entry]:
        return labelled(
            paths,
            self.classes,
            exclude=self.exclude,
            barred=self.barred,
            options=self.options,
            note=self.note,
            under=under,
        )


def _with_listed(paths: Sequence[str]) -> Iterator[str]:
    for path in paths:
        if path == STDIN:
            # Unbuffered: Python cannot exit while a thread waits inside `sys.stdin`.
            with open(0, "rb", buffering=0, closefd=False) as stream:
                yield from listed_paths(stream)
        else:
            yield path


def _named_as_listed(entry: Entry) -> Entry:
    """Give a listed file's overlay and quarantine its folders too: `cat/1.png`, not `1.png`."""
    if isinstance(entry, Source) and entry.file and entry.relative == os.path.basename(entry.path):
        return entry._replace(relative=safe_relative(entry.path))
    return entry


def _without_blocking(entries: Iterator[Entry]) -> Iterator[Entry | None]:
    ahead: queue.Queue[Entry | Exception] = queue.Queue(READ_AHEAD)

    def read() -> None:
        try:
            for entry in entries:
                ahead.put(entry)
        except Exception as error:
            ahead.put(error)
        else:
            ahead.put(StopIteration())

    threading.Thread(target=read, name="vbd-stdin", daemon=True).start()
    flushed = time.monotonic()
    while True:
        try:
            entry = ahead.get(time.monotonic() < flushed + FLUSH_SECONDS, PATIENCE_SECONDS)
        except queue.Empty:
            yield PAUSE
            flushed = time.monotonic()
            entry = ahead.get()
        if isinstance(entry, StopIteration):
            return
        if isinstance(entry, Exception):
            raise entry
        yield entry
