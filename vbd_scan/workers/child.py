"""A worker process: it takes one job, then answers chunks until its input closes."""

import os
import pickle
import signal
import struct
import sys
from collections.abc import Callable
from typing import IO, Any, Protocol

from vbd_scan.errors import VbdError

START_SECONDS = 300  # to load a bundle's graphs
IDLE_SECONDS = 600  # then it leaves, so that a client that vanished holds no memory on a cluster

_LENGTH = struct.Struct("<Q")


class Job(Protocol):
    """What a worker is to do. It is pickled and sent once."""

    def start(self) -> Callable[[Any], Any]:
        """Load what is needed, and return the function that answers a chunk."""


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


def serve() -> None:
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
    try:
        job = receive(requests)
        allow(START_SECONDS)
        answer = pickle.loads(job).start()
        del job
        send(answers, b"")
        while True:
            allow(IDLE_SECONDS)
            chunk = pickle.loads(receive(requests))
            send(answers, pickle.dumps(answer(chunk), pickle.HIGHEST_PROTOCOL))
    except (EOFError, BrokenPipeError):
        pass
    except VbdError as error:
        send(answers, pickle.dumps(VbdError(str(error))))
    except Exception as error:
        send(answers, pickle.dumps(VbdError(f"A worker failed: {type(error).__name__}: {error}")))
