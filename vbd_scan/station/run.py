"""One run of `vbd-scan`: each batch of verdicts goes to overlays, writer, report and quarantine."""

import os
import stat
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING

from vbd_scan.datasets.layouts.stream import split_member
from vbd_scan.datasets.sources import Entry, Skipped, Source
from vbd_scan.errors import ImageError
from vbd_scan.imaging.readings import reading
from vbd_scan.imaging.views import Image
from vbd_scan.outputs.overlays import Overlays
from vbd_scan.outputs.writer import Writer
from vbd_scan.progress import Progress
from vbd_scan.scanner import Batch, Scanner
from vbd_scan.station.quarantine import Quarantine
from vbd_scan.station.resume import Earlier
from vbd_scan.station.summary import Summary
from vbd_scan.verdict import Verdict
from vbd_scan.workers.stream import Item

if TYPE_CHECKING:  # most scans need neither, and start sooner without
    from vbd_scan.report import Collector
    from vbd_scan.station.watch import Watcher


@dataclass
class Station:
    """The order of its steps is what makes a kill harmless.

    An overlay is whole before its verdict names it, and a verdict is on the disk before its file
    moves. A resumed run then repeats at most an overlay, and makes the moves that are left.
    """

    scanner: Scanner
    writer: Writer
    warn: Callable[[str], None]
    overlays: Overlays | None = None
    quarantine: Quarantine | None = None
    collector: "Collector | None" = None
    watcher: "Watcher | None" = None
    summary: Summary = field(default_factory=Summary)
    _earlier: Earlier | None = None
    _rechecked: set[str] = field(default_factory=set)  # paths in flight that have a verdict

    def resume(self) -> None:
        """Take over the verdicts that the writer's file holds."""

        def count(verdict: Verdict) -> None:
            if self.summary.waive(verdict):
                return
            self.summary.earlier += 1
            self.summary.count([verdict])
            if self.collector:
                self.collector.add(verdict)

        writer = self.writer
        with writer.reopened() as file:
            self._earlier = Earlier(file, writer.name, writer.form, writer.stamp, count)
        writer.end = self._earlier.end

    def run(self, entries: Iterable[Entry | None], progress: Progress) -> None:
        for batch in self.scanner.batches(self._unjudged(entries)):
            self._record(self._news(batch, self.watcher) if self.watcher else self._changes(batch))
            progress("Scanning", self.summary.verdicts.total(), 0)
        self.writer.write([])  # with no verdict at all, an older scan's must still go
        self.writer.sync()
        self.summary.arriving = self.watcher.arriving if self.watcher else 0
        self.summary.complete = not self.watcher or self.watcher.caught_up

    def _unjudged(self, entries: Iterable[Entry | None]) -> Iterator[Item | None]:
        watcher = self.watcher
        # In a watched folder another file may come under a name that has a verdict, at any time.
        # So a watch examines all that is there, and leaves out the verdicts that are no news.
        earlier = None if watcher else self._earlier
        for entry in entries:
            if isinstance(entry, Skipped):
                self.summary.unexamined.add(entry)
            elif entry is None or earlier is None or not earlier.claim(entry.path):
                yield entry
            elif isinstance(entry, Source) and self._is_newer_than_output(entry):
                self._rechecked.add(entry.path)
                yield entry
            # A file has another line for each change, and the last one counts.
            elif self.quarantine and earlier.latest(entry.path) == "poisoned":
                self._move(entry, Verdict(entry.path, "poisoned"))
            if watcher and entry and watcher.is_overdue():
                return

    def _news(self, batch: Batch, watcher: "Watcher") -> Batch:
        """Leave out what the output says already, and errors of files that may yet be finished."""
        rows = []
        for row, verdict in enumerate(batch.verdicts):
            if (
                self._earlier
                and self._earlier.latest(verdict.path) == verdict.verdict
                and not self._is_newer_than_output(batch.items[row])
            ):
                if verdict.verdict == "poisoned":
                    self._move(batch.items[row], verdict)
            elif verdict.verdict != "error" or not watcher.give_time(verdict.path):
                rows.append(row)
        return _only(batch, rows)

    def _changes(self, batch: Batch) -> Batch:
        """Leave out the verdicts of files that were examined again, and came out as before."""
        if not self._rechecked or not self._earlier:
            return batch
        rows = []
        for row, verdict in enumerate(batch.verdicts):
            again = verdict.path in self._rechecked
            self._rechecked.discard(verdict.path)
            if not again or self._earlier.latest(verdict.path) != verdict.verdict:
                rows.append(row)
            elif verdict.verdict == "poisoned":
                self._move(batch.items[row], verdict)
        return _only(batch, rows)

    def _is_newer_than_output(self, item: Item) -> bool:
        """Whether its file came or changed since. No sender can set the time that this reads."""
        file = (isinstance(item, Source) and item.file) or split_member(item.path)[0]
        try:
            status = os.lstat(file)
            target = os.stat(file) if stat.S_ISLNK(status.st_mode) else status
        except OSError:
            return False
        return max(status.st_ctime, target.st_ctime) > self.writer.status.st_mtime

    def _record(self, batch: Batch) -> None:
        summary = self.summary
        if summary.unexamined.skip:
            batch = _only(batch, [n for n, v in enumerate(batch.verdicts) if not summary.waive(v)])
        verdicts = batch.verdicts
        flagged = {}
        if self.overlays or self.quarantine:
            flagged = {
                row: item
                for row, item in enumerate(batch.items)
                if verdicts[row].verdict == "poisoned" and isinstance(item, Source)
            }
        for row, source in flagged.items():
            verdicts[row] = self._draw(source, batch.readings[row], verdicts[row])
        self.writer.write(verdicts)
        summary.count(verdicts)
        summary.labelled += batch.labelled
        summary.disputed += batch.disputed
        summary.resized += batch.resized
        summary.multi_frame += batch.multi_frame
        if self.collector:
            collect(self.collector, batch)
        if self.quarantine and flagged:
            self.writer.sync()
            for row, source in flagged.items():
                self._move(source, verdicts[row])

    def _draw(self, source: Source, number: int, verdict: Verdict) -> Verdict:
        if not self.overlays or not verdict.trigger:
            return verdict
        try:
            overlay = self.overlays.draw(_image(source, number), verdict.trigger, source.relative)
        except ImageError:
            self.summary.not_drawn += 1
            return verdict
        self.summary.overlays += 1
        return replace(verdict, overlay=overlay)

    def _move(self, source: Item, verdict: Verdict) -> None:
        if not self.quarantine or not isinstance(source, Source):
            return
        if source.file is None:
            self.summary.in_archives += 1
            return
        try:
            self.quarantine.take(source.file, source.relative, verdict)
        except OSError as error:
            if os.path.lexists(source.file):
                self.summary.not_moved += 1
                self.warn(f"{source.path} is poisoned and stays in place: {error.strerror}.")
        else:
            self.summary.moved += 1


def collect(collector: "Collector", batch: Batch) -> None:
    """Give a batch to a report."""
    for row, item in enumerate(batch.items):
        load = partial(_image, item, batch.readings[row]) if isinstance(item, Source) else None
        collector.add(batch.verdicts[row], load, batch.closest[row])


def _only(batch: Batch, rows: list[int]) -> Batch:
    return replace(
        batch,
        items=[batch.items[row] for row in rows],
        verdicts=[batch.verdicts[row] for row in rows],
        closest=[batch.closest[row] for row in rows],
        readings=[batch.readings[row] for row in rows],
    )


def _image(source: Source, number: int) -> Image:
    return reading(source.read(), number)
