"""A Dask cluster as a `Pool`.

Dask schedules the chunks and retries those of a lost worker. Each of its threads hands its chunk
to the same kind of process that a local scan uses, so a bad file cannot take a Dask worker down.
"""

import contextlib
import logging
import pickle
import re
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future, wait
from typing import TypeVar

import distributed
from distributed.comm.addressing import get_address_host_port, normalize_address

from vbd_scan.errors import VbdError
from vbd_scan.workers.child import Job
from vbd_scan.workers.pool import CHUNKS_PER_WORKER, Crew

CONNECT_SECONDS = 6.0  # of retries; one that accepts and then says nothing gets twice this
NO_WORKER_SECONDS = 12  # a nanny restarts its worker well within this
CENSUS_SECONDS = 2.0  # between questions to the scheduler about its workers
CLUSTER_CHUNK_SECONDS = 0.5  # a task costs Dask some milliseconds, whatever its size

_OBJECT = re.compile(r"in <.*?>: ")  # how Dask starts a connection's errors

T = TypeVar("T")


class _Client(distributed.Client):
    def __del__(self) -> None:
        """`connect` closes it. Dask's finaliser hangs on one that failed to start."""


@contextlib.contextmanager
def connect(address: str) -> Iterator[distributed.Client]:
    """A client of the scheduler at `address`, which has at least one worker."""
    try:
        host, _ = get_address_host_port(normalize_address(address))
    except (ValueError, NotImplementedError):
        host = ""
    if not host:  # left to guess, Dask opens a socket towards a public address
        raise VbdError(f"{address} is not a scheduler's address. Give one like tcp://HOST:8786.")
    with _quiet():
        try:
            client = _within(
                2 * CONNECT_SECONDS,
                lambda: _Client(address, timeout=CONNECT_SECONDS, set_as_default=False),
            )
        except (OSError, TypeError, ValueError, RuntimeError) as error:
            cause = _OBJECT.sub("", str(error.__cause__ or error)) or "timed out"
            raise VbdError(
                f"No Dask scheduler answers at {address} ({cause}). "
                "Start `dask scheduler`, or check the address and the TLS settings."
            ) from error
        try:
            try:
                _within(
                    NO_WORKER_SECONDS + CENSUS_SECONDS,
                    lambda: client.wait_for_workers(1, timeout=NO_WORKER_SECONDS),
                )
            except TimeoutError as error:
                raise _no_workers(address) from error
            yield client
        finally:
            with contextlib.suppress(OSError):
                client.close(timeout=CENSUS_SECONDS)


class ClusterPool:
    """Every thread of every worker of a Dask scheduler."""

    chunk_seconds = CLUSTER_CHUNK_SECONDS
    remote = True

    def __init__(self, job: Job, address: str) -> None:
        self._address = address
        self._name = f"vbd-{uuid.uuid4().hex}"
        self._threads = 1
        self._counted, self._staffed = -CENSUS_SECONDS, time.monotonic()
        with contextlib.ExitStack() as stack:
            self._client = stack.enter_context(connect(address))
            stack.callback(self._withdraw)
            # A plugin reaches each worker once, those that join or restart later too.
            try:
                self._client.register_plugin(_Station(pickle.dumps(job)), name=self._name)
            except Exception as error:  # whatever a worker raised
                raise self._failure(error) from error
            self._executor = self._client.get_executor(pure=False)
            self._open = stack.pop_all()

    def room(self) -> int:
        self._census()
        return self._threads * CHUNKS_PER_WORKER

    def submit(self, chunk: bytes) -> Future[bytes]:
        if self._client.status != "running":
            raise self._lost()
        return self._executor.submit(_answer, self._name, chunk)

    def result(self, future: Future[bytes]) -> bytes:
        while not wait([future], CENSUS_SECONDS).done:
            self._census()
        try:
            return future.result()
        except (CancelledError, OSError) as error:
            raise self._lost() from error
        except Exception as error:  # whatever a worker raised, or KilledWorker
            raise self._failure(error) from error

    def close(self) -> None:
        self._open.close()

    def _census(self) -> None:
        """Follow the cluster's size, and give up on one that is gone."""
        if time.monotonic() - self._counted < CENSUS_SECONDS:
            return
        if self._client.status != "running":
            raise self._lost()
        try:
            threads = self._client.sync(
                self._client.scheduler.ncores, callback_timeout=NO_WORKER_SECONDS
            )
        except (OSError, AttributeError, RuntimeError) as error:
            raise self._lost() from error
        self._counted = time.monotonic()
        if threads:
            self._threads, self._staffed = sum(threads.values()), self._counted
        elif self._counted - self._staffed > NO_WORKER_SECONDS:
            raise _no_workers(self._address)

    def _withdraw(self) -> None:
        if self._client.status == "running":
            with contextlib.suppress(Exception):  # the scan's own outcome matters more
                self._client.sync(
                    self._client.scheduler.unregister_worker_plugin,
                    name=self._name,
                    callback_timeout=CENSUS_SECONDS,
                )

    def _lost(self) -> VbdError:
        return VbdError(
            f"The scheduler at {self._address} went away. Start it again. A scan goes on with "
            "--resume, and an audit keeps what it has encoded."
        )

    def _failure(self, error: Exception) -> VbdError:
        return VbdError(
            f"A worker of {self._address} failed ({type(error).__name__}: {error}). "
            "Each needs the same versions of vbd and Dask as this machine."
        )


class _Station(distributed.WorkerPlugin):
    """Holds one scan's job, and its processes, on a Dask worker."""

    def __init__(self, job: bytes) -> None:
        self._job = job

    def setup(self, worker: distributed.Worker) -> None:
        self.crew = Crew(self._job)

    def teardown(self, worker: distributed.Worker) -> None:
        self.crew.close()


def _answer(station: str, chunk: bytes) -> bytes:
    crew: Crew = distributed.get_worker().plugins[station].crew
    return crew.answer(chunk)


def _within(seconds: float, call: Callable[[], T]) -> T:
    """`call()`, or TimeoutError. Dask's own limits do not cover a peer that stays silent."""
    outcome: Future[T] = Future()

    def run() -> None:
        try:
            outcome.set_result(call())
        except Exception as error:
            outcome.set_exception(error)

    threading.Thread(target=run, name="vbd-dask", daemon=True).start()
    return outcome.result(seconds)


def _no_workers(address: str) -> VbdError:
    return VbdError(f"The scheduler at {address} has no workers. Run `dask worker {address}`.")


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """Dask logs a traceback for each lost connection. The same facts reach the user as one line."""
    loggers = [logging.getLogger(name) for name in ("distributed", "distributed.client", "tornado")]
    levels = [logger.level for logger in loggers]
    warnings.filterwarnings("ignore", "Sending large graph", module="distributed")
    for logger in loggers:
        logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
