"""How a program starts and ends, so that exit code 1 means poison and nothing else.

Python, Click, rich, OpenBLAS and OpenMP all use 1 for their own failures. This module needs only
the standard library, since it must work where the others cannot be loaded.
"""

import ctypes
import math
import os
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import NoReturn

from vbd_scan.text import printable
from vbd_scan.verdict import CLEAN, POISONED, TROUBLE

INTERRUPTED = "Interrupted before the end."
ECHO_SECONDS = 0.05  # `timeout` signals a command and then its group, which is one request

_LIMITS = "Check the limits on memory and processes, or set OMP_NUM_THREADS=1."
_STDERR = 2


class PoisonFound(SystemExit):
    """The one way to exit code 1."""

    def __init__(self) -> None:
        super().__init__(POISONED)


@contextmanager
def starting(program: str) -> Iterator[None]:
    """Around a program's imports. Nothing needs clearing up yet, so a signal ends it at once."""
    _fill_closed_streams()
    try:
        # OpenBLAS sends SIGINT to its own process if it cannot start its threads.
        with on_signals(lambda: _abort(f"Interrupted as {program} started.")), _native_exits():
            yield
    except Exception as error:  # native libraries fail to load in many ways
        way_out = "Install it again, or give it more memory."
        _complain(f"{program} cannot start ({type(error).__name__}: {error}). {way_out}")
        sys.exit(TROUBLE)


def finish(program: Callable[[], object]) -> NoReturn:
    """Run `program`, and exit with 0, 1 or 2."""
    _fill_closed_streams()
    code = TROUBLE
    try:
        with on_signals(interrupt), _native_exits():
            program()
        code = CLEAN
    except PoisonFound:
        code = POISONED
    except SystemExit as end:
        code = TROUBLE if end.code else CLEAN
    except KeyboardInterrupt:
        _complain(INTERRUPTED)
    except BaseException as error:  # it came from showing help or a usage error
        _complain(f"{type(error).__name__}: {error}")
    sys.exit(code if _flushed() else TROUBLE)


def interrupt() -> None:
    """Raise KeyboardInterrupt, but not inside an import, where a library may abort or drop it."""
    for frame, _ in traceback.walk_stack(sys._getframe()):
        if frame.f_code is finish.__code__:
            break
        if frame.f_code.co_filename.startswith("<frozen importlib"):
            again = threading.Timer(2 * ECHO_SECONDS, _signal_again)
            again.daemon = True
            return again.start()
    raise KeyboardInterrupt


def _signal_again() -> None:
    if sys.platform == "win32":
        signal.raise_signal(signal.SIGINT)
    else:  # only a signal to the main thread wakes it
        signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGINT)


@contextmanager
def on_signals(action: Callable[[], None]) -> Iterator[None]:
    """Answer Ctrl-C, SIGTERM and a hang-up with `action`."""
    numbers = [signal.SIGINT, signal.SIGTERM]
    if sys.platform != "win32" and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # nohup
        numbers.append(signal.SIGHUP)
    if threading.current_thread() is not threading.main_thread():
        numbers = []
    last = -math.inf

    def handle(*_: object) -> None:
        nonlocal last
        if time.monotonic() - last > ECHO_SECONDS:
            last = time.monotonic()
            action()

    before = [signal.signal(number, handle) for number in numbers]
    try:
        yield
    finally:
        for number, handler in zip(numbers, before, strict=True):
            signal.signal(number, handler)


@contextmanager
def _native_exits() -> Iterator[None]:
    """Turn a call of C's `exit` into code 2. Only glibc lets such a hook be taken off again."""
    libc = ctypes.CDLL(None) if sys.platform == "linux" else None
    if libc is None or not hasattr(libc, "gnu_get_libc_version"):
        yield
        return
    armed = True

    @ctypes.CFUNCTYPE(None, ctypes.c_void_p)
    def hook(_: object) -> None:
        if armed:
            _abort(f"A native library ended the program. {_LIMITS}")

    libc["__cxa_atexit"](hook, None, hook)
    try:
        yield
    finally:
        armed = False
        libc["__cxa_finalize"](hook)


def _fill_closed_streams() -> None:
    """Keep the next file that is opened from becoming a standard stream.

    Standard output is filled with one that cannot be written, so verdicts are not lost unseen.
    """
    for descriptor, flags in enumerate((os.O_WRONLY, os.O_RDONLY, os.O_WRONLY)):
        try:
            os.fstat(descriptor)
        except OSError:
            os.set_inheritable(os.open(os.devnull, flags), True)


def _flushed() -> bool:
    """Whether all output is written. If not, Python must not try again: it would exit with 120."""
    whole = True
    for stream in (sys.stdout, sys.stderr):
        try:
            stream.flush()
        except OSError:
            whole = False
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
        except (AttributeError, ValueError):  # it is closed already
            pass
    return whole


def _complain(problem: str) -> None:
    with suppress(OSError):
        os.write(_STDERR, f"Error: {printable(problem)}\n".encode())


def _abort(problem: str) -> NoReturn:
    _complain(problem)
    os._exit(TROUBLE)
