"""Child processes, in which native code may crash or hang on a stranger's file at little cost."""

import atexit
import os
import signal
import struct
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from typing import IO

_LENGTH = struct.Struct("<Q")
_BOOT = "import sys; sys.path[:] = sys.argv[1:]; from {0} import {1}; {1}()"
_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "OPENCV_FOR_THREADS_NUM"), "1"
)
# Left alone, glibc hands each batch's memory back to the kernel, and faults it in again.
_KEEP_MEMORY = {"MALLOC_MMAP_THRESHOLD_": str(8 << 20), "MALLOC_TRIM_THRESHOLD_": str(16 << 20)}

_ahead: dict[str, subprocess.Popen[bytes]] = {}  # by module


def send(pipe: IO[bytes], message: bytes) -> None:
    pipe.write(_LENGTH.pack(len(message)))
    pipe.write(message)
    pipe.flush()


def receive(pipe: IO[bytes]) -> bytes:
    """The next message. Raises EOFError if the other side is gone."""
    header = pipe.read(_LENGTH.size)
    if len(header) == _LENGTH.size:
        (length,) = _LENGTH.unpack(header)
        if len(message := pipe.read(length)) == length:
            return message
    raise EOFError


if sys.platform == "win32":
    import faulthandler

    def allow(seconds: int) -> object:
        return faulthandler.dump_traceback_later(seconds, exit=True)

else:

    def allow(seconds: int) -> object:
        """End this process unless it calls again within `seconds`. It works inside native code."""
        return signal.alarm(seconds)


def become_child() -> tuple[IO[bytes], IO[bytes]]:
    """Make this process ready to serve. Gives its pipes for requests and for answers."""
    # The scan decides when its workers stop, even where systemd signals them all.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    if sys.platform != "win32":
        import resource

        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGALRM])
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))  # a crash leaves no file among the images
    # Native decoders print as they please, so the answers get a descriptor of their own.
    requests, answers = sys.stdin.buffer, os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    return requests, answers


def spawn(module: str) -> subprocess.Popen[bytes]:
    """A new process that runs `serve` of one of the package's modules."""
    ready = _ahead.pop(module, None)
    return ready if ready and ready.poll() is None else _start(module, "serve")


def spawn_ahead(module: str, function: str) -> None:
    """Start the process that the next `spawn(module)` gives, with `function` for its `serve`."""
    with suppress(OSError):  # `spawn` will try again
        if module not in _ahead:
            _ahead[module] = _start(module, function)


@atexit.register
def _end_unused() -> None:
    for process in _ahead.values():
        with process:
            process.kill()


def _start(module: str, function: str) -> subprocess.Popen[bytes]:
    # The current folder stays off the import path: it may be full of strangers' files.
    paths = [*map(os.path.abspath, filter(None, sys.path)), str(Path(__file__).parents[1])]
    return subprocess.Popen(
        [sys.executable, "-P", "-c", _BOOT.format(module, function), *paths],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=os.environ | _ONE_THREAD | _KEEP_MEMORY,
    )


def current_folder() -> str:
    try:
        return os.getcwd()
    except OSError:  # it was deleted; full paths still work
        return os.sep


def enter(folder: str) -> None:
    """Go where the parent is. A remote worker that lacks the folder can still use full paths."""
    try:
        os.chdir(folder)
    except OSError:
        os.chdir(os.sep)


def fate_of(code: int) -> str:
    if sys.platform != "win32" and code == -signal.SIGALRM:
        return "hung"
    return f"crashed ({signal.strsignal(-code)})" if code < 0 else f"crashed (exit code {code})"
