"""Running a format's native library in a child process.

A damaged or hostile file can make pyarrow or HDF5 crash, hang or ask for any amount of memory.
Here that costs the file an error, and the run goes on.
"""

import atexit
import importlib
import os
import pickle
import subprocess
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import IO, Any, NamedTuple

from vbd_scan.datasets.sources.entries import BLOCK_BYTES, open_regular
from vbd_scan.datasets.sources.readers import Container, Row
from vbd_scan.datasets.sources.spool import Spool
from vbd_scan.errors import ImageError
from vbd_scan.processes import (
    allow,
    become_child,
    current_folder,
    enter,
    fate_of,
    receive,
    send,
    spawn,
)

# What a child may take on Linux, since a library unpacks a page before it says how large that is.
_BASE_MEMORY_BYTES = 384 << 20  # the libraries themselves take about 150 MB
_MEMORY_A_BYTE = 64  # more, for each byte of the file
_MAX_MEMORY_BYTES = 3 << 30  # a Parquet page of 1,024 photographs, packed and unpacked
_IDLE_SECONDS = 60  # a child waits so long for the next shard, then gives its memory back
_PATIENT_SECONDS = 1 << 24  # while its parent is busy, which is no fault of the child's
_MESSAGE_ITEMS = 256
_MESSAGE_BYTES = 1 << 20

_Child = subprocess.Popen[bytes]
_idle: dict[int, _Child] = {}  # by the parent's id, so that a forked process starts its own


class Task(NamedTuple):
    module: str
    function: str  # a generator, which is given the container and `arguments`
    arguments: tuple[Any, ...]
    seconds: int  # that it may take to yield, or to unpack, anything


def run(task: Task, container: Container) -> Iterator[Any]:
    """What the task yields, no faster than it is asked for. Raises what a reader may raise."""
    spool = Spool()
    blocks = iter(partial(container.file.read, BLOCK_BYTES), b"")
    path = os.path.abspath(container.on_disk or spool.keep(blocks).file)
    about = container.name, bool(container.on_disk), container.options, container.walked
    child = _started(pickle.dumps((task, path, about, current_folder())))
    assert child.stdin and child.stdout
    finished = False
    try:
        while not finished:
            try:
                word, value = pickle.loads(receive(child.stdout))
            except EOFError:
                raise ImageError(f"damaged: its reader {fate_of(child.wait())}") from None
            if word == "items":
                yield from value
            elif word == "spend":
                container.spend(value)
            elif word == "sibling":
                send(child.stdin, pickle.dumps(container.sibling(value)))
            else:
                finished = True
                if value:
                    raise value
    finally:
        if not finished or _idle.setdefault(os.getpid(), child) is not child:
            _end(child)


def _started(request: bytes) -> _Child:
    """A child that has taken up the request."""
    while True:
        waiting = _idle.pop(os.getpid(), None)
        child = waiting or spawn(__name__)
        assert child.stdin and child.stdout
        try:
            send(child.stdin, request)
            receive(child.stdout)
            return child
        except BaseException as error:
            _end(child)
            if not isinstance(error, EOFError | OSError):
                raise
            if not waiting:
                raise ImageError("its reader did not start; check the installation") from None


def _end(child: _Child) -> None:
    child.kill()
    with suppress(OSError), child:  # closes its pipes, and waits
        pass


@atexit.register
def _end_idle() -> None:
    if child := _idle.pop(os.getpid(), None):
        _end(child)


def serve() -> None:
    requests, answers = become_child()
    os.environ["ARROW_DEFAULT_MEMORY_POOL"] = "system"  # the others keep what was freed
    os.environ["HDF5_PLUGIN_PRELOAD"] = "::"  # a file's filters load no library
    with suppress(EOFError, BrokenPipeError):
        while True:
            allow(_IDLE_SECONDS)
            task, path, about, folder = pickle.loads(receive(requests))
            allow(task.seconds)
            send(answers, b"")
            enter(folder)
            _Work(task, requests, answers).do(path, *about)


class _Work:
    """One task, as the child does it."""

    def __init__(self, task: Task, requests: IO[bytes], answers: IO[bytes]) -> None:
        self._task, self._requests, self._answers = task, requests, answers

    def do(self, path: str, name: str, on_disk: bool, options: Any, walked: Any) -> None:
        items: list[Any] = []
        size, failure = 0, None
        try:
            function = getattr(importlib.import_module(self._task.module), self._task.function)
            spend = partial(self._tell, "spend")
            with open_regular(path) as file:
                _limit_memory(os.fstat(file.fileno()).st_size)
                place = path if on_disk else None
                container = Container(name, place, file, options, spend, self._sibling, walked)
                for item in function(container, *self._task.arguments):
                    items.append(item)
                    size += len(item.content) if type(item) is Row else 0
                    if len(items) == _MESSAGE_ITEMS or size >= _MESSAGE_BYTES:
                        self._tell("items", items)
                        items, size = [], 0
        except Exception as error:
            failure = _portable(error)
        self._tell("items", items)
        self._tell("end", failure)

    def _tell(self, word: str, value: object) -> None:
        allow(_PATIENT_SECONDS)
        send(self._answers, pickle.dumps((word, value), pickle.HIGHEST_PROTOCOL))
        allow(self._task.seconds)

    def _sibling(self, name: str) -> bytes | None:
        self._tell("sibling", name)
        allow(_PATIENT_SECONDS)
        data: bytes | None = pickle.loads(receive(self._requests))
        allow(self._task.seconds)
        return data


def _limit_memory(file_bytes: int) -> None:
    if sys.platform == "linux":
        import resource

        limit = min(_BASE_MEMORY_BYTES + _MEMORY_A_BYTE * file_bytes, _MAX_MEMORY_BYTES)
        _, hard = resource.getrlimit(resource.RLIMIT_DATA)
        with suppress(ValueError):  # the hard limit is lower
            resource.setrlimit(resource.RLIMIT_DATA, (limit, hard))


def _portable(error: Exception) -> Exception:
    """An error that the parent understands without importing the library."""
    if isinstance(error, ImageError):
        return ImageError(str(error))
    if isinstance(error, ModuleNotFoundError):
        return ModuleNotFoundError(name=error.name)
    if isinstance(error, ImportError):
        return ImageError(f"its library does not load ({error}); install that again")
    if isinstance(error, MemoryError):
        return ImageError("it expands past the limit on memory; save it in smaller batches")
    return RuntimeError(str(error).strip().partition("\n")[0] or type(error).__name__)
