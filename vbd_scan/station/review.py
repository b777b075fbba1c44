"""A watch's repeated plain scan of its folders.

Events and sweeps go by files' times. A review goes by content and by the plain walk, so it finds
a change that left no trace, the files that a manifest names elsewhere, and labels that came late.
"""

import time
from collections.abc import Callable, Generator, Iterable, Iterator
from typing import NamedTuple

from vbd_scan.datasets.layouts.stream import split_member
from vbd_scan.datasets.sources import Entry, Skipped, Source
from vbd_scan.station import watch
from vbd_scan.station.recent import Recent
from vbd_scan.station.versions import look
from vbd_scan.workers.stream import PAUSE, Item

Walk = Callable[[Iterable[str], str | None], Iterator[Entry]]  # of paths, under a root

ROUND_SECONDS = 0.5  # between looks at new files


class _Judged(NamedTuple):
    """What is kept of an image that has its line."""

    state: int  # a hash of a clean image's labels, or else of its file's times
    digest: bytes | None  # of a clean image


class Review:
    """Gives a watcher's files and the reviews' in turns, with a PAUSE after each turn.

    A PAUSE brings in every verdict, so those that come back are always of the current turn.
    """

    def __init__(self, watcher: watch.Watcher) -> None:
        self.watcher = watcher
        self._judged: Recent[_Judged] = Recent()
        self._reviewing = False

    def entries(self, walk: Walk) -> Iterator[Entry | None]:
        """Until the watcher is stopped. `watcher.caught_up` then says if all was examined."""
        watcher, review, spent, due = self.watcher, None, 0.0, 0.0
        for whole in watcher.rounds():
            for root, paths in whole.items():
                for entry in walk(paths, root):
                    if watcher.is_overdue():
                        return
                    yield entry
            yield PAUSE
            if review is None and watcher.is_swept and time.monotonic() >= due:
                review, spent = walk(watcher.roots, None), 0.0
            if review is not None and not watcher.is_stopped:
                began = time.monotonic()
                ended = yield from self._turn(review, began + ROUND_SECONDS)
                spent += time.monotonic() - began
                if ended:
                    self._judged.age()
                    review, due = None, time.monotonic() + watch.rest_after(spent)
            watcher.is_busy = review is not None
        if watcher.is_swept:
            review = walk(watcher.roots, None)
            watcher.caught_up = yield from self._turn(review, watcher.last_moment)

    def is_again(self, item: Item) -> bool:
        """Whether this is a second look at something that has its line."""
        return self._reviewing and self._judged.get(item.path) is not None

    def prepared(self, item: Item) -> Item:
        known = self._judged.get(item.path)
        if known and known.digest and isinstance(item, Source) and known.state == _labels(item):
            return item._replace(cleared=known.digest)
        return item

    def remember(self, item: Item, clean_digest: bytes | None) -> None:
        known = self._judged.get(item.path)
        if not clean_digest or not isinstance(item, Source):
            self._judged.set(item.path, _Judged(_version(item), None))
        elif not (self._reviewing and known and not known.digest):  # archives repeat names
            self._judged.set(item.path, _Judged(_labels(item), clean_digest))

    def _turn(self, review: Iterator[Entry], until: float) -> Generator[Entry | None, None, bool]:
        """Go on with a review for a while. Returns whether it came to its end."""
        self._reviewing, ended = True, True
        for entry in review:
            # Skipped files are counted as they arrive.
            if not isinstance(entry, Skipped) and self._is_wanted(entry):
                yield entry
            if time.monotonic() > until:
                ended = False
                break
        yield PAUSE
        self._reviewing = False
        return ended

    def _is_wanted(self, item: Item) -> bool:
        known = self._judged.get(item.path)
        if known and not known.digest:  # it is held back already, so it is left until it changes
            if known.state == _version(item):
                return False
            self._judged.forget(item.path)
            known = None
        return self.watcher.admits(item.path, is_new=known is None)


def _labels(source: Source) -> int:
    return hash((source.label, source.also))


def _version(item: Item) -> int:
    return look(split_member(item.path)[0])[0]
