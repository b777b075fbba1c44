"""A worker process: it takes one job, then answers chunks until its input closes."""

import gc
import os
import pickle
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Protocol

from vbd_scan.errors import VbdError
from vbd_scan.imaging.headers import MAX_PIXELS
from vbd_scan.processes import allow, become_child, receive, send

START_SECONDS = 300  # to load a bundle's graphs
IDLE_SECONDS = 600  # then it leaves, so that a client that vanished holds no memory on a cluster


class Job(Protocol):
    """What a worker is to do. It is pickled and sent once."""

    def start(self) -> Callable[[Any], Any]:
        """Load what is needed, and return the function that answers a chunk."""


def serve_scan() -> None:
    serve(load_scan)


def load_scan() -> None:
    with suppress(Exception):  # the job will meet it again, and report it
        import vbd_scan.workers.job  # noqa: F401
        from vbd_scan.engine.runtime import load_onnxruntime

        load_onnxruntime()


def serve(while_waiting: Callable[[], None] = lambda: None) -> None:
    requests, answers = become_child()
    # OpenCV may find another size in a header than Pillow does. It reads this as it is loaded.
    os.environ["OPENCV_IO_MAX_IMAGE_PIXELS"] = str(MAX_PIXELS)
    gc.disable()  # what is loaded now stays, so tracing it is wasted
    while_waiting()
    try:
        job = receive(requests)
        allow(START_SECONDS)
        answer = pickle.loads(job).start()
        del job
        gc.freeze()
        gc.enable()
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
