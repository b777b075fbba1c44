"""One run of `vbd-scan`: each batch of verdicts goes to overlays, writer, report and quarantine."""

import os
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from vbd_scan.datasets.layouts.manifests import place_of
from vbd_scan.datasets.sources import Entry, Skipped, Source
from vbd_scan.errors import ImageError
from vbd_scan.imaging.readings import reading
from vbd_scan.imaging.views import Image
from vbd_scan.outputs.overlays import Overlays
from vbd_scan.outputs.writer import Writer
from vbd_scan.progress import Progress
from vbd_scan.scanner import Batch, Scanner
from vbd_scan.station.digests import Digests
from vbd_scan.station.news import News, WatchNews
from vbd_scan.station.quarantine import Quarantine
from vbd_scan.station.resume import Earlier
from vbd_scan.station.summary import Summary
from vbd_scan.verdict import Verdict
from vbd_scan.workers.stream import Item

if TYPE_CHECKING:  # most scans need neither, and start sooner without
    from vbd_scan.report import Collector
    from vbd_scan.station.review import Review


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
    review: "Review | None" = None  # makes it a watch
    summary: Summary = field(default_factory=Summary)
    digests: Digests | None = None
    masks: Collection[str] = ()  # paths that get a verdict, but count as images only if not clean
    # Why the sample of an image is an error though its pixels are clean, by `place_of` the image.
    faults: Mapping[str, str] = field(default_factory=dict)
    observer: Callable[[Batch], None] | None = None  # is shown all that is counted
    _earlier: Earlier = field(default_factory=Earlier)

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
            self._earlier.read(file, writer.name, writer.form, writer.stamp, count)
        writer.end = self._earlier.end
        self.digests = Digests(Path(writer.name), writer.stamp, keep=bool(self._earlier))

    def run(self, entries: Iterable[Entry | None], progress: Progress) -> None:
        news = News(self._earlier, self.digests) if self.digests else None
        if self.review:
            news = WatchNews(self._earlier, self.digests, self.review, self.writer.status.st_mtime)
        read = 0
        for batch in self.scanner.batches(self._items(entries, news), digests=bool(news)):
            read += len(batch.items)
            batch, repeated = news.sift(batch) if news else (batch, [])
            self._record(batch)
            for item, verdict in repeated:
                self.move(item, verdict)
            progress("Scanning", read, 0)
        for batch in news.rest() if news else ():
            self._record(batch)
        self.writer.write([])  # with no verdict at all, an older scan's must still go
        self.writer.sync()
        self.summary.arriving = self.review.watcher.arriving if self.review else 0
        self.summary.complete = not self.review or self.review.watcher.caught_up

    def _items(self, entries: Iterable[Entry | None], news: News | None) -> Iterator[Item | None]:
        for entry in entries:
            if isinstance(entry, Skipped):
                self.summary.unexamined.add(entry)
            else:
                yield news.prepared(entry) if news and entry else entry

    def _record(self, batch: Batch) -> None:
        summary = self.summary
        for row, verdict in enumerate(batch.verdicts if self.faults else ()):
            fault = verdict.verdict == "clean" and self.faults.get(place_of(verdict.path))
            if fault and not summary.unexamined.accepts(verdict.path):
                batch.verdicts[row] = Verdict(verdict.path, "error", reason=fault)
        if summary.unexamined.skip:
            batch = batch.only([n for n, v in enumerate(batch.verdicts) if not summary.waive(v)])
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
        found = [(source, verdicts[row]) for row, source in flagged.items()]
        summary.labelled += batch.labelled
        summary.disputed += batch.disputed
        summary.resized += batch.resized
        if self.masks:
            passed = (v.verdict == "clean" and v.path in self.masks for v in verdicts)
            batch = batch.only([row for row, is_mask in enumerate(passed) if not is_mask])
            summary.masks += len(verdicts) - len(batch.verdicts)
        summary.count(batch.verdicts)
        if self.collector:
            collect(self.collector, batch)
        if self.observer:
            self.observer(batch)
        if self.quarantine and found:
            self.writer.sync()
            for source, verdict in found:
                self.move(source, verdict)

    def _draw(self, source: Source, number: int, verdict: Verdict) -> Verdict:
        if not self.overlays or not verdict.trigger:
            return verdict
        try:
            image = _image(source, number)
            overlay = self.overlays.draw(image, verdict.trigger, source.relative, verdict.box)
        except ImageError:
            self.summary.not_drawn += 1
            return verdict
        self.summary.overlays += 1
        return replace(verdict, overlay=overlay)

    def move(self, source: Item, verdict: Verdict) -> None:
        """Into the quarantine, if there is one."""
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


def _image(source: Source, number: int) -> Image:
    return reading(source.read(), number)
