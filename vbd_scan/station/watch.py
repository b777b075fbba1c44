"""Files as they arrive in folders, each once it is fully written.

Events make it prompt. A sweep now and then makes it complete: events are lost when the kernel's
queue overflows, and never come from network shares or from behind links.
"""

import contextlib
import itertools
import os
import signal
import stat
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

from watchdog import events
from watchdog.observers import Observer

from vbd_scan.datasets.sources import Location
from vbd_scan.imaging.headers import named_like_image

QUIET_SECONDS = 1.0  # an image that nobody has open and that has not changed for this long is whole
PATIENT_SECONDS = 5.0  # the same for archives, temporary names, and images that do not decode
OPEN_SECONDS = 60.0  # a writer that is silent for this long has stalled
POLL_SECONDS = 0.1
STOP_SECONDS = 3.0  # to finish the files at hand, once asked to stop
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


class _Handler(events.FileSystemEventHandler):
    def __init__(self, hear: Callable[[events.FileSystemEvent], None]) -> None:
        self._hear = hear

    def on_any_event(self, event: events.FileSystemEvent) -> None:
        self._hear(event)


class Watcher:
    """Gives each version of each file under `roots` once. Nothing under `exclude` is given."""

    def __init__(
        self, roots: Sequence[str], exclude: Iterable[Location], note: Callable[[str], None]
    ) -> None:
        self._roots, self._note = roots, note
        self._excluded = tuple(os.path.join(os.path.realpath(path), "") for path in exclude)
        self._heard: dict[str, tuple[str, bool]] = {}  # filled by the observer's thread
        self._waiting: dict[str, _Waiting] = {}
        self._given: set[int] = set()  # versions; those not met in a whole sweep are forgotten
        self._given_before: set[int] = set()
        self._deadline: float | None = None
        self.caught_up = False  # every whole file that was found has been given

    def stop(self) -> None:
        """Make the next round the last. A signal handler may call this."""
        self._deadline = time.monotonic() + STOP_SECONDS

    def is_overdue(self) -> bool:
        """Whether a stop has waited long enough, so that the rest of a round must be left."""
        overdue = self._deadline is not None and time.monotonic() > self._deadline
        self.caught_up &= not overdue
        return overdue

    @property
    def arriving(self) -> int:
        """How many files are not whole yet."""
        return len(self._waiting)

    def rounds(self) -> Iterator[dict[str, list[str]]]:
        """The files that have become whole, by root; often none. It ends after `stop`."""
        with self._observing():
            sweep: Iterator[tuple[str, str]] | None = None
            began = due = time.monotonic()
            while True:
                last = self._deadline is not None
                if sweep is None and time.monotonic() >= due:
                    self._given_before, self._given = self._given, set()
                    began = time.monotonic()
                    sweep = ((root, file) for root in self._roots for file in self._files(root))
                for path in list(self._heard):
                    root, unclosed = self._heard.pop(path)
                    for file in self._files(path) if os.path.lexists(path) else ():
                        self._consider(root, file, unclosed and file == path)
                if sweep is not None:
                    swept = list(itertools.islice(sweep, ROUND_FILES))
                    for root, file in swept:
                        self._consider(root, file, None)
                    if len(swept) < ROUND_FILES:
                        now = time.monotonic()
                        due = now + max(SWEEP_SECONDS, SWEEP_REST * (now - began))
                        sweep, self._given_before, self.caught_up = None, set(), True
                yield self._whole(last)
                if last:
                    return
                if sweep is None:
                    time.sleep(POLL_SECONDS)

    def give_time(self, path: str) -> bool:
        """Take back a file that did not decode, if it is so new that more of it may come."""
        version, age = _look(path)
        root = next((root for root in self._roots if path.startswith(root)), None)
        if root is None or not 0 <= age < PATIENT_SECONDS:
            return False
        self._given.discard(version)
        self._given_before.discard(version)
        since = time.monotonic() - age
        self._waiting[path] = _Waiting(root, version, since, PATIENT_SECONDS, False)
        return True

    def _consider(self, root: str, path: str, unclosed: bool | None) -> None:
        version, age = _look(path)
        if version in self._given or version in self._given_before:
            self._given.add(version)
            return
        known = self._waiting.get(path)
        if unclosed is None:
            unclosed = bool(known and known.unclosed)
        if known and known.version == version:
            self._waiting[path] = known._replace(unclosed=unclosed)
            return
        quiet = QUIET_SECONDS if named_like_image(os.path.basename(path)) else PATIENT_SECONDS
        since = time.monotonic() - (0 if known else max(0, age))
        self._waiting[path] = _Waiting(root, version, since, quiet, unclosed)

    def _whole(self, last: bool) -> dict[str, list[str]]:
        whole: dict[str, list[str]] = {}
        for path, file in list(self._waiting.items()):
            silent = time.monotonic() - file.since
            if silent < file.quiet and not (last and file.quiet == QUIET_SECONDS):
                continue
            if not os.path.lexists(path) and path not in self._roots:  # it was a temporary name
                del self._waiting[path]
            elif _look(path)[0] != file.version:
                self._consider(file.root, path, None)
            elif silent >= OPEN_SECONDS or not _is_being_written(path, file.unclosed):
                del self._waiting[path]
                self._given.add(file.version)
                whole.setdefault(file.root, []).append(path)
        return whole

    def _files(self, top: str) -> Iterator[str]:
        """All at or below `top` that is not a folder, and the folders that cannot be listed."""
        entered: set[str] = set()
        places = [top]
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
                            places.append(item.path)
                        elif real + item.name + os.sep not in self._excluded:
                            yield item.path
            except OSError:
                yield place

    @contextlib.contextmanager
    def _observing(self) -> Iterator[None]:
        observer = Observer()
        observer.start()
        try:
            for root in self._roots:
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


def _look(path: str) -> tuple[int, float]:
    """A number that changes whenever the file does, and the seconds since it last did."""
    try:
        status = os.stat(path)
    except OSError:
        return hash((path,)), float("inf")
    version = hash((path, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns))
    return version, time.time() - status.st_ctime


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
