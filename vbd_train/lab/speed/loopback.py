"""A real Dask scheduler and one-thread workers, as processes that only this machine can reach."""

import contextlib
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from vbd_scan.errors import VbdError

HOST = "127.0.0.1"
START_SECONDS = 120
IDLE_TIMEOUT = "10m"  # then the cluster ends itself, in case whoever started it was killed

# With no dashboard Dask still serves HTTP, on every interface unless it is told otherwise.
_PRIVATE = ("--host", HOST, "--no-dashboard", "--dashboard-address", f"{HOST}:0")


class Loopback:
    """Use `loopback`, which ends the processes."""

    def __init__(self, folder: Path, stack: contextlib.ExitStack) -> None:
        self._folder, self._stack = folder, stack
        self.workers: list[subprocess.Popen[bytes]] = []
        card = folder / "scheduler.json"
        options = ("--port", "0", "--scheduler-file", str(card), "--idle-timeout", IDLE_TIMEOUT)
        self.scheduler = self._start("scheduler", *options)
        deadline = time.monotonic() + START_SECONDS
        while self.scheduler.poll() is None and time.monotonic() < deadline:
            with contextlib.suppress(OSError, ValueError):  # not written yet, or only in part
                self.address: str = json.loads(card.read_text())["address"]
                return
            time.sleep(0.05)
        raise VbdError(f"`dask scheduler` did not start. Try it by hand, with --host {HOST}.")

    def add_workers(self, count: int) -> None:
        """Start workers, and wait until they have joined."""
        import distributed

        options = ("--nthreads", "1", "--no-nanny", "--local-directory", str(self._folder))
        self.workers += [self._start("worker", self.address, *options) for _ in range(count)]
        alive = sum(worker.poll() is None for worker in self.workers)
        with distributed.Client(self.address, set_as_default=False) as client:
            client.wait_for_workers(alive, timeout=START_SECONDS)

    def _start(self, *arguments: str) -> subprocess.Popen[bytes]:
        command = [sys.executable, "-P", "-m", "dask", *arguments, *_PRIVATE]
        process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        self._stack.callback(process.wait)
        self._stack.callback(process.kill)
        return process


@contextlib.contextmanager
def loopback(workers: int) -> Iterator[Loopback]:
    import distributed  # noqa: F401  (without it, say so before starting anything)

    with tempfile.TemporaryDirectory(prefix="vbd-dask-") as folder, contextlib.ExitStack() as stack:
        cluster = Loopback(Path(folder), stack)
        if workers:
            cluster.add_workers(workers)
        yield cluster
