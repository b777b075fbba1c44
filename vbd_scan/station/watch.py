"""Files as they arrive in folders, each once it is fully written.

Events make it prompt. A sweep now and then makes it complete: events are lost when the kernel's
queue overflows, and never come from network shares or from behind links.
"""

import contextlib
import itertools
import math
import os
import signal
import stat
import sys
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

from watchdog import events
from watchdog.observers import Observer

from vbd_scan.datasets.layouts.stream import split_member
from vbd_scan.datasets.sources import Location
from vbd_scan.imaging.headers import named_like_image
from vbd_scan.station.recent import Recent
from vbd_scan.station.versions import look

QUIET_SECONDS = 1.0  # an image that nobody has open and that has not changed for this long is whole
PATIENT_SECONDS = 5.0  # the same for archives, temporary names, and images that do not decode
OPEN_SECONDS = 60.0  # a writer that is silent for this long has stalled
RESTLESS_SECONDS = 10.0  # a file that has a verdict cannot keep it longer by never being still
POLL_SECONDS = 0.1
STOP_SECONDS = 3.0  # to finish the files at hand, once asked to stop
LAST_LOOK_SECONDS = 60.0  # for the last sweep and review; systemd kills after 90
SWEEP_SECONDS = 10.0  # between sweeps, at least
SWEEP_REST = 20  # and this many times the last one's length, so that sweeps take 5% of the time
ROUND_FILES = 2048  # swept between looks at new events
MAX_EVENTS = 100_000  # remembered at once; a sweep finds the rest

_EVENTS: list[type[events.FileSystemEvent]] = [
    events.FileCreatedEvent,
    events.FileModifiedEvent,
    events.FileClosedEvent,
    events.FileMovedEvent,
    events.DirCreatedEvent,
    events.DirMovedEvent,
]


class _Waiting(NamedTuple):
    root: str
    version: int
    since: float  # when it last changed, by the monotonic clock
    quiet: float  # how long it must stay unchanged
    unclosed: bool  # the last event was a write
    first: float  # when it began to wait


class _Handler(events.FileSystemEventHandler):
    def __init__(self, hear: Callable[[events.FileSystemEvent], None]) -> None:
        self._hear = hear

    def on_any_event(self, event: events.FileSystemEvent) -> None:
        self._hear(event)


class Watcher:
    """Gives each file under `roots` whenever it has changed. Nothing under `exclude` is given."""

    def __init__(
        self, roots: Sequence[str], exclude: Iterable[Location], note: Callable[[str], None]
    ) -> None:
        self.roots, self._note = roots, note
        self._excluded = tuple(os.path.join(os.path.realpath(path), "") for path in exclude)
        self._heard: dict[str, tuple[str, bool]] = {}  # filled by the observer's thread
        self._waiting: dict[str, _Waiting] = {}
        self._given: Recent[int] = Recent()  # versions
        self._deadline = math.inf  # for the files at hand
        self.last_moment = math.inf
        self.is_swept = False  # a whole sweep is done; after a stop, one that began after it
        self.is_busy = False  # the caller has other work, so rounds do not wait
        self.caught_up = False  # the caller has examined all that was there at the stop

    def stop(self) -> None:
        """Make the next round the last. A signal handler may call this."""
        self._deadline = time.monotonic() + STOP_SECONDS
        self.last_moment = time.monotonic() + LAST_LOOK_SECONDS

    @property
    def is_stopped(self) -> bool:
        return self._deadline < math.inf

    def is_overdue(self) -> bool:
        """Whether a stop has waited long enough, so that the rest of a round must be left."""
        return time.monotonic() > self._deadline

    @property
    def arriving(self) -> int:
        """How many files are not whole yet."""
        return len(self._waiting)

    def rounds(self) -> Iterator[dict[str, list[str]]]:
        """The files that have become whole, by root; often none. After `stop` it sweeps once."""
        with self._observing():
            sweep: Iterator[tuple[str, str]] | None = None
            began = due = time.monotonic()
            while not self.is_stopped:
                if sweep is None and time.monotonic() >= due:
                    sweep, began = self._everything(), time.monotonic()
                self._take_events()
                if sweep is not None and self._sweep_on(sweep):
                    now = time.monotonic()
                    sweep, due, self.is_swept = None, now + rest_after(now - began), True
                    self._given.age()
                yield self._whole(False)
                if sweep is None and not self.is_busy:
                    time.sleep(POLL_SECONDS)
            sweep, began, self.is_swept = self._everything(), time.monotonic(), False
            self._take_events()
            while not self.is_swept and time.monotonic() < self.last_moment:
                self.is_swept = self._sweep_on(sweep)
                if len(self._waiting) > MAX_EVENTS:  # far more than there is time to examine
                    break
            whole = self._whole(True)
            self._deadline += time.monotonic() - began
            yield whole

    def admits(self, path: str, is_new: bool) -> bool:
        """Whether a review may read `path` now: it is whole, and not about to be given anyway."""
        file = split_member(path)[0]
        if waiting := self._waiting.get(file):
            return not is_new and time.monotonic() - waiting.first > RESTLESS_SECONDS
        if self.is_stopped:
            return True
        version, age = look(file)
        if (given := self._given.get(file)) is not None:
            return given == version
        if 0 <= age < PATIENT_SECONDS or _is_being_written(file, False):
            return False
        if is_new and file == path:
            self._given.set(file, version)
        return True

    def give_time(self, path: str) -> bool:
        """Take back a file that did not decode, if it is so new that more of it may come."""
        if split_member(path)[0] in self._waiting:
            return True
        version, age = look(path)
        root = next((root for root in self.roots if path.startswith(root)), None)
        if root is None or not 0 <= age < PATIENT_SECONDS:
            return False
        self._given.forget(path)
        since = time.monotonic() - age
        self._waiting[path] = _Waiting(root, version, since, PATIENT_SECONDS, False, since)
        return True

    def _everything(self) -> Iterator[tuple[str, str]]:
        return ((root, file) for root in self.roots for file in self._files(root))

    def _sweep_on(self, sweep: Iterator[tuple[str, str]]) -> bool:
        """Look at some more files. Returns whether those were the last."""
        swept = list(itertools.islice(sweep, ROUND_FILES))
        for root, file in swept:
            self._consider(root, file, None)
        return len(swept) < ROUND_FILES

    def _take_events(self) -> None:
        for path in list(self._heard):
            root, unclosed = self._heard.pop(path)
            for file in self._files(path) if os.path.lexists(path) else ():
                self._consider(root, file, unclosed and file == path)

    def _consider(self, root: str, path: str, unclosed: bool | None) -> None:
        version, age = look(path)
        if self._given.get(path) == version:
            self._waiting.pop(path, None)
            return
        known = self._waiting.get(path)
        if unclosed is None:
            unclosed = bool(known and known.unclosed)
        if known and known.version == version:
            self._waiting[path] = known._replace(unclosed=unclosed)
            return
        quiet = QUIET_SECONDS if named_like_image(os.path.basename(path)) else PATIENT_SECONDS
        since = time.monotonic() - (0 if known else max(0, age))
        first = known.first if known else time.monotonic()
        self._waiting[path] = _Waiting(root, version, since, quiet, unclosed, first)

    def _whole(self, last: bool) -> dict[str, list[str]]:
        whole: dict[str, list[str]] = {}
        for path, file in list(self._waiting.items()):
            silent = time.monotonic() - file.since
            if silent < file.quiet and not (last and file.quiet == QUIET_SECONDS):
                continue
            if not os.path.lexists(path) and path not in self.roots:  # it was a temporary name
                del self._waiting[path]
            elif look(path)[0] != file.version:
                self._consider(file.root, path, None)
            elif silent >= OPEN_SECONDS or not _is_being_written(path, file.unclosed):
                del self._waiting[path]
                self._given.set(path, file.version)
                whole.setdefault(file.root, []).append(path)
        return whole

    def _files(self, top: str) -> Iterator[str]:
        """All at or below `top` that is not a folder, and the folders that cannot be listed."""
        entered: set[str] = set()
        places = deque([top])
        while places:
            place = places.pop()
            real = os.path.join(os.path.realpath(place), "")
            if real in entered or real.startswith(self._excluded):
                continue
            entered.add(real)
            try:
                with os.scandir(place) as listing:
                    for item in listing:
                        plain = item.is_file(follow_symlinks=False)
                        if not plain and os.path.isdir(item.path):
                            # Links come last, so that a folder goes by its own name.
                            (places.appendleft if item.is_symlink() else places.append)(item.path)
                        elif real + item.name + os.sep not in self._excluded:
                            yield item.path
            except OSError:
                yield place

    @contextlib.contextmanager
    def _observing(self) -> Iterator[None]:
        observer = Observer()
        observer.start()
        try:
            for root in self.roots:
                handler = _Handler(partial(self._hear, root))
                try:
                    observer.schedule(handler, root, recursive=True, event_filter=_EVENTS)
                except OSError as error:
                    self._note(f"{root} gives no events ({error}), so only sweeps will find files.")
            yield
        finally:
            observer.stop()
            observer.join()

    def _hear(self, root: str, event: events.FileSystemEvent) -> None:
        if len(self._heard) < MAX_EVENTS:
            inside = os.path.relpath(os.fsdecode(event.dest_path or event.src_path), root)
            # Only Linux says when a file is closed.
            unclosed = sys.platform == "linux" and isinstance(event, events.FileModifiedEvent)
            self._heard[os.path.join(root, inside)] = root, unclosed


def rest_after(seconds: float) -> float:
    """How long to wait for the next sweep or review, after one that took this long."""
    return max(SWEEP_SECONDS, SWEEP_REST * seconds)


def _is_being_written(path: str, guess: bool) -> bool:
    """Linux grants a read lease only on a file that nobody has open for writing."""
    if sys.platform != "linux":
        return guess
    import fcntl

    try:
        if not stat.S_ISREG(os.stat(path).st_mode):
            return False
        descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
    except OSError:
        return False  # the scan will say what is wrong with it
    try:
        # A writer that comes during the lease raises a signal, and the usual one would end us.
        fcntl.fcntl(descriptor, fcntl.F_SETSIG, signal.SIGURG)
        fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_RDLCK)
    except BlockingIOError:
        return True
    except OSError:  # another user's file, or a file system without leases
        return guess
    finally:
        os.close(descriptor)
    return False
