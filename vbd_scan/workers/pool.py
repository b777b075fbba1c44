"""Worker processes on this machine, and the seam that a cluster shares with them."""

import contextlib
import pickle
import subprocess
import threading
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Protocol

from vbd_scan.cores import available_cores
from vbd_scan.errors import VbdError
from vbd_scan.processes import fate_of, receive, send, spawn
from vbd_scan.workers.child import Job

# A worker takes up to 100 MB, and past this many the one process that lists files falls behind.
MAX_DEFAULT_WORKERS = 8
CHUNKS_PER_WORKER = 3  # one at work, one ready, and one so that a slow chunk stalls nobody
LOCAL_CHUNK_SECONDS = 0.05  # long enough to hide the hand-over, short enough to stream


@dataclass(frozen=True)
class Died:
    """The answer for a chunk that ended its worker."""

    reason: str


class Pool(Protocol):
    """Somewhere to send chunks. Chunks and answers are pickles, which a pool never opens."""

    chunk_seconds: float  # how long a chunk should take
    remote: bool  # whether its workers could see other files than this process does

    def room(self) -> int:
        """How many chunks to keep in flight."""

    def submit(self, chunk: bytes) -> Future[bytes]: ...

    def result(self, future: Future[bytes]) -> bytes:
        """Wait for an answer. Raises VbdError if none can come."""

    def close(self) -> None: ...


def default_workers() -> int:
    return min(available_cores(), MAX_DEFAULT_WORKERS)


class Crew:
    """Processes that share a job. Each thread that asks gets one, started when none is free."""

    def __init__(self, job: bytes) -> None:
        self._job = job
        self._lock = threading.Lock()
        self._all: set[subprocess.Popen[bytes]] = set()
        self._free: list[subprocess.Popen[bytes]] = []
        self._closed = False

    def answer(self, chunk: bytes) -> bytes:
        """The pickled answer, `Died`, or a VbdError if the job itself cannot be done."""
        process, fresh = self._take()
        assert process.stdin and process.stdout
        try:
            if fresh:
                send(process.stdin, self._job)
                if refusal := receive(process.stdout):
                    self._end(process)
                    return refusal
                fresh = False
            send(process.stdin, chunk)
            answer = receive(process.stdout)
        except (EOFError, OSError):
            fate = fate_of(self._end(process))
            if fresh:
                advice = "Check the installation, the bundle and the free memory."
                return pickle.dumps(VbdError(f"A worker {fate} as it started. {advice}"))
            return pickle.dumps(Died(f"the decoder {fate}"))
        with self._lock:
            self._free.append(process)
        return answer

    def close(self) -> None:
        with self._lock:
            self._closed = True
            free, self._free = self._free, []
            for process in self._all:
                process.kill()  # a busy one is cleared away by the thread that waits on it
        for process in free:
            self._end(process)

    def _take(self) -> tuple[subprocess.Popen[bytes], bool]:
        while True:
            with self._lock:
                if self._closed:
                    raise VbdError("The scanner was closed during a scan.")
                if not self._free:
                    self._all.add(process := spawn("vbd_scan.workers.child"))
                    return process, True
                process = self._free.pop()
            if process.poll() is None:
                return process, False
            self._end(process)

    def _end(self, process: subprocess.Popen[bytes]) -> int:
        assert process.stdin and process.stdout
        with contextlib.suppress(OSError):
            process.stdin.close()
        process.stdout.close()
        code = process.wait()
        with self._lock:
            self._all.discard(process)
        return code


class LocalPool:
    """Up to `workers` processes on this machine."""

    chunk_seconds = LOCAL_CHUNK_SECONDS
    remote = False

    def __init__(self, job: Job, workers: int) -> None:
        self._workers = workers
        self._crew = Crew(pickle.dumps(job, pickle.HIGHEST_PROTOCOL))
        self._threads = ThreadPoolExecutor(workers, "vbd-worker")

    def room(self) -> int:
        return self._workers * CHUNKS_PER_WORKER

    def submit(self, chunk: bytes) -> Future[bytes]:
        return self._threads.submit(self._crew.answer, chunk)

    def result(self, future: Future[bytes]) -> bytes:
        return future.result()

    def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)
        self._crew.close()
