"""A job's answers in order, from this machine's processes or from a cluster's."""

import pickle
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from typing import Any, TypeVar

from vbd_scan.errors import VbdError
from vbd_scan.workers.child import Job
from vbd_scan.workers.pool import LocalPool, Pool, default_workers

Workers = int | str | None  # so many processes here, or the address of a Dask scheduler
T = TypeVar("T")


def pool_for(job: Job, workers: Workers) -> Pool:
    if isinstance(workers, str):
        from vbd_scan.workers.cluster import ClusterPool

        return ClusterPool(job, workers)
    return LocalPool(job, workers or default_workers())


def answers(
    pool: Pool, items: Iterable[T], chunk_of: Callable[[T], Any]
) -> Iterator[tuple[T, Any]]:
    """Each item with its chunk's answer, which may be `Died`. An empty chunk is not sent."""
    waiting = deque[tuple[T, Future[bytes] | None]]()

    def first() -> tuple[T, Any]:
        item, future = waiting.popleft()
        answer = pickle.loads(pool.result(future)) if future else []
        if isinstance(answer, VbdError):
            raise answer
        return item, answer

    for item in items:
        chunk = chunk_of(item)
        waiting.append((item, pool.submit(pickle.dumps(chunk)) if chunk else None))
        while len(waiting) >= pool.room():
            yield first()
    while waiting:
        yield first()
