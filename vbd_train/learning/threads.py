"""Independent work side by side, with the same result on any number of cores.

The networks are too small for one operation to gain from a second core, and a sum that is split
over cores rounds differently. So every operation has one thread, and whole tasks share the cores.
"""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from dataclasses import dataclass, field
from typing import Any, TypeVar

import torch
from threadpoolctl import threadpool_limits

from vbd_scan.cores import available_cores
from vbd_scan.progress import Progress, silent

MOST_THREADS = 8  # unless more are asked for; past this they queue for the interpreter's lock

Item = TypeVar("Item")
Result = TypeVar("Result")


@dataclass(frozen=True)
class _Team:
    idle: threading.Semaphore  # counts the cores that no task is using
    errors: list[BaseException] = field(default_factory=list)
    # One for each `side_by_side` that is not `behind` another. It says whether it took a core.
    recruiters: list[Callable[[], bool]] = field(default_factory=list)

    def give_way(self) -> None:
        """Hand this thread's core to a task that waits for one, and then wait for another."""
        while any(recruit() for recruit in list(self.recruiters)):
            self.idle.acquire()


_team: ContextVar[_Team | None] = ContextVar("team", default=None)
_gives_way: ContextVar[bool] = ContextVar("gives_way", default=False)


def thread_count() -> int:
    """What OMP_NUM_THREADS asks for, within the cores that this process may use."""
    asked = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    return min(available_cores(), (asked.isdecimal() and int(asked)) or MOST_THREADS)


@contextmanager
def operation_threads(count: int) -> Iterator[None]:
    """Let one operation of PyTorch or NumPy use this many threads inside the block."""
    before = torch.get_num_threads()
    with threadpool_limits(count, "blas"):
        torch.set_num_threads(count)
        try:
            yield
        finally:
            torch.set_num_threads(before)


@contextmanager
def sharing_cores() -> Iterator[_Team]:
    """Inside the block, cores go to the tasks of `side_by_side` and not to single operations."""
    if team := _team.get():
        yield team
        return
    token = _team.set(team := _Team(threading.Semaphore(thread_count() - 1)))
    try:
        with operation_threads(1):
            yield team
    finally:
        _team.reset(token)


def side_by_side(
    task: Callable[[Item], Result],
    items: Iterable[Item],
    progress: Progress = silent,
    step: str = "",
) -> list[Result]:
    """`[task(item) for item in items]`, on as many cores as are idle. A task may call this too.

    Tasks must share no random generator: give each one of `rng.spawn(n)`, and make its networks
    with `loop.built`. The first error, or an interrupt, stops them all and is raised.
    """
    waiting, results = list(enumerate(items))[::-1], dict[int, Result]()
    total, lock, helpers = len(waiting), threading.Lock(), list[threading.Thread]()
    gradients, gives_way = torch.is_grad_enabled(), _gives_way.get()

    def work() -> None:
        try:
            while not team.errors:
                if gives_way:
                    team.give_way()
                with lock:
                    if not waiting:
                        return
                    index, item = waiting.pop()
                    if waiting and team.idle.acquire(blocking=False):
                        start_helper()
                results[index] = task(item)
                with lock:
                    progress(step, len(results), total)
        except BaseException as error:
            team.errors.append(error)

    def help_() -> None:
        torch.set_num_threads(1)  # both settings belong to the thread
        torch.set_grad_enabled(gradients)
        work()
        team.idle.release()

    def start_helper() -> None:
        helper = threading.Thread(target=context.copy().run, args=(help_,))
        helper.start()
        helpers.append(helper)

    def recruit() -> bool:
        with lock:
            if wanted := bool(waiting) and not team.errors:
                start_helper()
            return wanted

    with sharing_cores() as team:
        context = copy_context()
        if not gives_way:
            team.recruiters.append(recruit)
        work()
        if not gives_way:
            with lock:  # after an error, a helper may be starting
                team.recruiters.remove(recruit)
        if helpers:
            _wait_for(helpers, team)
        # The two refer to each other, and would hold the task's arrays until a collection.
        help_ = work = None  # type: ignore[assignment]
        if team.errors:
            raise team.errors[0]
    return [results[index] for index in range(total)]


def together(*tasks: Callable[[], Any]) -> list[Any]:
    """The results of different tasks, run side by side. Put the longest first."""
    return side_by_side(lambda task: task(), tasks)


def behind(
    first: Callable[[], Item], second: Callable[[Progress], Result], progress: Progress
) -> tuple[Item, Result]:
    """`together`, where `second` gets the cores that `first` cannot use, and reports after it."""
    ended = threading.Event()

    def lead() -> Item:
        result = first()
        ended.set()
        return result

    def report(step: str, done: int, total: int) -> None:
        if ended.is_set():
            progress(step, done, total)

    def follow() -> Result:
        _gives_way.set(True)
        return second(report)

    one, other = together(lead, lambda: copy_context().run(follow))
    return one, other


def stop_if_abandoned() -> None:
    """For long loops: raise if another task has failed, or the user has interrupted."""
    if (team := _team.get()) and team.errors:
        raise CancelledError


def _wait_for(helpers: list[threading.Thread], team: _Team) -> None:
    """Lend this thread's core to the helpers' own tasks until they are done."""
    team.idle.release()
    try:
        for helper in helpers:
            helper.join()
        team.idle.acquire()
    except BaseException as interrupt:
        team.errors.append(interrupt)
        for helper in helpers:
            helper.join()
