"""What one task costs a Dask cluster, apart from the work in it."""

import contextlib
import pickle
import time
from collections import deque
from concurrent.futures import Future
from dataclasses import dataclass

from vbd_scan.workers.cluster import ClusterPool, connect
from vbd_train.lab.speed.limit import IdleJob

TASKS = 300


@dataclass(frozen=True)
class TaskCost:
    """Processor seconds for each task. The client and the scheduler have one core each."""

    task_bytes: int
    client_seconds: float
    scheduler_seconds: float
    rate: float  # tasks a second, with nothing to do in them


def time_tasks(address: str, chunk: bytes) -> TaskCost:
    """Send a real chunk again and again, as a scan would, to workers that only unpack it."""
    with connect(address) as client, contextlib.closing(ClusterPool(IdleJob(), address)) as pool:

        def run(count: int) -> None:
            flights: deque[Future[bytes]] = deque()
            for left in reversed(range(count)):
                flights.append(pool.submit(chunk))
                while flights and (not left or len(flights) >= pool.room()):
                    if isinstance(error := pickle.loads(pool.result(flights.popleft())), Exception):
                        raise error

        def clocks() -> tuple[float, float, float]:
            scheduler = client.run_on_scheduler(time.process_time)
            return time.process_time(), scheduler, time.perf_counter()

        run(2 * pool.room())  # every worker starts its process
        before = clocks()
        run(TASKS)
        own, scheduler, wall = ((b - a) / TASKS for a, b in zip(before, clocks(), strict=True))
    return TaskCost(len(chunk), own, scheduler, 1 / wall)
