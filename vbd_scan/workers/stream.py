"""Keeping a pool fed: entries go out in chunks, a bounded number at once, and return in order."""

import pickle
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import Future
from typing import NamedTuple

import numpy as np

from vbd_scan.datasets.sources.entries import Source, Unreadable
from vbd_scan.errors import ImageError, VbdError
from vbd_scan.processes import current_folder
from vbd_scan.verdict import UNLABELLED
from vbd_scan.workers.job import Chunk, Examined, Recall
from vbd_scan.workers.pool import Died, Pool

FIRST_CHUNK_FILES = 1  # until one is back, a file may take a millisecond or a second
CHUNK_GROWTH = 4  # at most, from one answer to the next
MAX_CHUNK_FILES = 4096
MAX_CHUNK_BYTES = 8 << 20  # of images that travel in a chunk, out of a compressed archive

Item = Source | Unreadable
PAUSE = None  # among items: no more come for now, so finish those that are under way


class Done(NamedTuple):
    """A chunk that has come back. Its rows are those that `rows_of` gives for `items`."""

    items: list[Item]
    chunk: Chunk
    examined: Examined


class _Flight(NamedTuple):
    items: list[Item]
    chunk: Chunk
    answer: Future[bytes] | None  # None where there is nothing to examine


def rows_of(items: list[Item]) -> tuple[list[Source], list[int]]:
    """The Sources in order, then each again under its other classes, and the rows that repeat."""
    rows = [item for item in items if isinstance(item, Source)]
    again = [(row, name) for row, source in enumerate(rows) if source.also for name in source.also]
    return rows + [rows[row]._replace(label=name) for row, name in again], [r for r, _ in again]


class Stream:
    """One scan's use of a pool. `classes` gives each label's number."""

    def __init__(
        self,
        pool: Pool,
        classes: Mapping[str | None, int],
        most_files: int,
        recall: Recall | None = None,
        digests: bool = False,
    ) -> None:
        self._digests = digests
        self._pool, self._classes, self._recall = pool, classes, recall
        self._most = min(most_files, MAX_CHUNK_FILES)
        self._size = min(FIRST_CHUNK_FILES, self._most)
        self._flights: deque[_Flight] = deque()

    def run(self, items: Iterable[Item | None]) -> Iterator[Done]:
        flights = self._flights
        try:
            for group, pause in self._groups(items):
                if group:
                    flights.append(self._send(group))
                while flights and (pause or len(flights) >= self._pool.room() or self._is_back()):
                    yield from self._collect()
        finally:
            for flight in flights:
                if flight.answer:
                    flight.answer.cancel()

    def _groups(self, items: Iterable[Item | None]) -> Iterator[tuple[list[Item], bool]]:
        group: list[Item] = []
        held = 0
        for item in items:
            if item is not None:
                group.append(item)
                if type(item) is Source and type(item.content) is bytes:
                    held += item.held
            if item is None or len(group) >= self._size or held >= MAX_CHUNK_BYTES:
                yield group, item is None
                group, held = [], 0
        yield group, True

    def _send(self, items: list[Item]) -> _Flight:
        sources, _ = rows_of(items)
        labels = np.array([self._classes.get(s.label, UNLABELLED) for s in sources], np.int64)
        recall = self._recall
        contents = [(recall.pixels(s) if recall else None) or s.content for s in sources]
        cleared = [source.cleared for source in sources] if self._digests else None
        chunk = Chunk(current_folder(), contents, labels, cleared)
        answer = self._pool.submit(pickle.dumps(chunk)) if sources else None
        return _Flight(items, chunk, answer)

    def _is_back(self) -> bool:
        answer = self._flights[0].answer
        return answer is None or answer.done()

    def _collect(self) -> Iterator[Done]:
        flight = self._flights.popleft()
        answer = self._receive(flight)
        if isinstance(answer, Examined):
            self._adapt(len(flight.chunk.contents), answer.seconds)
            yield Done(flight.items, flight.chunk, answer)
            return
        # Some file ended its worker. Each now goes alone, and only one that does it again is lost.
        alone = [self._send([item]) for item in flight.items]
        for single in alone:
            answer = self._receive(single)
            if isinstance(answer, Died):
                reason, answer = answer.reason, Examined.blank(len(single.chunk.labels))
                answer.errors[0] = reason
            yield Done(single.items, single.chunk, answer)

    def _receive(self, flight: _Flight) -> Examined | Died:
        if flight.answer is None:
            return Examined.blank(0)
        answer: Examined | Died | VbdError = pickle.loads(self._pool.result(flight.answer))
        if isinstance(answer, VbdError):
            raise answer
        if self._pool.remote and isinstance(answer, Examined) and answer.unread:
            sources, _ = rows_of(flight.items)
            for row in answer.unread:
                expect_unreadable(sources[row], answer.errors[row])
        return answer

    def _adapt(self, files: int, seconds: float) -> None:
        if files:
            fitting = int(files * self._pool.chunk_seconds / max(seconds, 1e-6))
            self._size = max(1, min(fitting, self._size * CHUNK_GROWTH, self._most))


def expect_unreadable(source: Source, reason: str) -> None:
    """A file that a remote worker could not read is the cluster's fault if it can be read here."""
    try:
        source.read()
    except ImageError:
        return
    raise VbdError(
        f"A worker cannot see {source.path} ({reason}). "
        "Mount the files on every worker at the same path as here."
    )
