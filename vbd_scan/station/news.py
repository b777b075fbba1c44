"""Which verdicts of a resumed scan or a watch get a line: those that the output does not say yet.

Every file is read, whatever the output says of its name.
"""

import os
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple

from vbd_scan.datasets.layouts.stream import split_member
from vbd_scan.datasets.sources import Source
from vbd_scan.scanner import Batch
from vbd_scan.station.digests import Digests
from vbd_scan.station.resume import Earlier
from vbd_scan.verdict import Verdict
from vbd_scan.workers.stream import Item

if TYPE_CHECKING:
    from vbd_scan.station.review import Review


class Sifted(NamedTuple):
    new: Batch
    repeated: list[tuple[Item, Verdict]]  # poisoned as before; a kill may have stopped their moves


class News:
    """For one walk. Afterwards, each path's last lines are the verdicts that the walk gave it."""

    def __init__(self, earlier: Earlier, digests: Digests | None = None) -> None:
        self._earlier, self._digests = earlier, digests
        self._held: defaultdict[str, list[Batch]] = defaultdict(list)

    def prepared(self, item: Item) -> Item:
        """`item`, with the digest that would spare it an examination."""
        if not self._digests or not isinstance(item, Source):
            return item
        digest = self._digests.take(item)
        trusted = digest and set(self._earlier.outcomes(item.path)) == {"clean"}
        return item._replace(cleared=digest) if trusted else item

    def sift(self, batch: Batch) -> Sifted:
        rows, repeated = [], []
        for row, (item, verdict) in enumerate(zip(batch.items, batch.verdicts, strict=True)):
            if self._is_new(batch, row):
                rows.append(row)
            elif verdict.verdict == "poisoned" and item.path not in self._held:
                repeated.append((item, verdict))
        if self._digests:
            self._digests.add(_newly_clean(batch))
        return Sifted(batch.only(rows), repeated)

    def rest(self) -> Iterator[Batch]:
        """What could be decided only at the end of the walk."""
        for path, found in self._held.items():
            said, now = self._earlier.outcomes(path), [one.verdicts[0].verdict for one in found]
            shared = max(n for n in range(len(now) + 1) if not n or said[-n:] == now[:n])
            yield from found[shared:]

    def _is_new(self, batch: Batch, row: int) -> bool:
        item, outcome = batch.items[row], batch.verdicts[row].verdict
        if batch.is_unchanged(row):
            self._earlier.claim(item.path, outcome)
            return False
        said = self._earlier.outcomes(item.path)
        if outcome == "error" and said[-1:] == ["poisoned"] and _is_gone(item):
            return False  # it was quarantined
        if len(set(said)) > 1 and self._may_repeat(item):
            self._held[item.path].append(batch.only([row], counts=False))
            return False
        return not (said and self._earlier.claim(item.path, outcome))

    def _may_repeat(self, item: Item) -> bool:
        """Whether a path's lines may be of several members with one name, not one file's past."""
        return bool(split_member(item.path)[1])


class WatchNews(News):
    """For a watch, in which each file that arrives gets a line, and a review adds what differs."""

    def __init__(
        self, earlier: Earlier, digests: Digests | None, review: "Review", written: float
    ) -> None:
        super().__init__(earlier, digests)
        self._review, self._written = review, written

    def prepared(self, item: Item) -> Item:
        if self._review.is_again(item):
            return self._review.prepared(item)
        prepared = super().prepared(item)
        return item if self._is_delivered_anew(item) else prepared

    def _is_new(self, batch: Batch, row: int) -> bool:
        item, outcome = batch.items[row], batch.verdicts[row].verdict
        again = self._review.is_again(item)
        if outcome == "error" and (
            (again and _is_gone(item)) or self._review.watcher.give_time(item.path)
        ):
            return False
        self._review.remember(item, batch.digests[row] if outcome == "clean" else None)
        if again:
            return outcome != "clean"
        new = super()._is_new(batch, row)
        return new or (not batch.is_unchanged(row) and self._is_delivered_anew(item))

    def _may_repeat(self, item: Item) -> bool:
        return False  # a watch has no end to wait for

    def _is_delivered_anew(self, item: Item) -> bool:
        """Someone may wait for its line, even if it is as before. This trusts no file."""
        with suppress(OSError, ValueError):
            file = split_member(item.path)[0]
            return max(os.lstat(file).st_ctime, os.stat(file).st_ctime) > self._written
        return False


def _newly_clean(batch: Batch) -> Iterator[tuple[Source, bytes]]:
    for item, digest, verdict in zip(batch.items, batch.digests, batch.verdicts, strict=True):
        if verdict.verdict == "clean" and isinstance(item, Source) and digest != item.cleared:
            yield item, digest


def _is_gone(item: Item) -> bool:
    return not os.path.lexists(split_member(item.path)[0])
