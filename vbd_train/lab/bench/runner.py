"""From cells, methods and seeds to jobs, and from jobs to results, here or on a Dask cluster."""

from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, wait
from dataclasses import dataclass
from pathlib import Path
from time import monotonic

from vbd_scan.errors import VbdError
from vbd_scan.progress import Progress, silent
from vbd_train.lab.bench.cells import Cell
from vbd_train.lab.bench.data import TEST_SUFFIX, cached
from vbd_train.lab.bench.job import run_apart
from vbd_train.lab.bench.logbook import Logbook
from vbd_train.lab.bench.results import Job, Result, Run
from vbd_train.settings import DeviceName

Outcomes = Iterator[tuple[Job, Result | VbdError]]


@dataclass(frozen=True)
class Places:
    """Where a benchmark's files are."""

    datasets: Mapping[str, Path]
    cache: Path
    pictures: Path | None = None
    bundles: Path | None = None


def jobs_for(
    cells: Sequence[Cell],
    methods: Sequence[str],
    seeds: Sequence[int],
    places: Places,
    device: DeviceName = "auto",
    encoder: str | None = None,
    progress: Progress = silent,
) -> list[Job]:
    """Every cell for the first seed, then for the next. Their datasets are decoded on the way."""
    needed = [cell.dataset for cell in cells]
    needed += [cell.dataset + TEST_SUFFIX for cell in cells if cell.retrain]
    if missing := [name for name in dict.fromkeys(needed) if name not in places.datasets]:
        flags = " ".join(f"--data {name}=DIR" for name in missing)
        raise VbdError(f"These cells need more datasets. Add {flags}, or choose other cells.")
    if places.pictures and not places.pictures.is_dir():
        raise VbdError(f"{places.pictures} is not a folder. Give --pictures the paper's triggers.")
    files = {
        name: cached(name, location, places.cache, progress).resolve()
        for name, location in places.datasets.items()
        if name in needed or name.removesuffix(TEST_SUFFIX) in needed
    }

    def job(cell: Cell, method: str, seed: int) -> Job:
        pictures = places.pictures if cell.shows_picture else None
        data, test = files[cell.dataset], files.get(cell.dataset + TEST_SUFFIX)
        name = f"{cell.name.replace(':', '_')}{'_paper-picture' * bool(pictures)}_{method}_{seed}"
        name += "_encoder" * bool(encoder)
        bundle = places.bundles and places.bundles / f"{name}.zip"
        paths = (str(path.resolve()) if path else None for path in (test, pictures, bundle))
        run = Run(cell.name, method, seed, data.stem, bool(pictures), encoder)
        return Job(run, str(data), next(paths), next(paths), next(paths), device)

    return [job(cell, method, seed) for seed in seeds for cell in cells for method in methods]


def run_here(jobs: Sequence[Job], logbook: Logbook, progress: Progress = silent) -> Outcomes:
    """One job after another, but for those that another process takes.

    A job stays claimed until the next is asked for, which gives the caller time to record it.
    """
    for job in jobs:
        with logbook.claim(job.run) as ours:
            if ours:
                yield job, _attempt(job, progress)


def run_on_cluster(jobs: Sequence[Job], address: str, progress: Progress = silent) -> Outcomes:
    """Each job as a Dask task, in the order that they finish. Dask reruns a lost worker's."""
    from vbd_scan.workers.cluster import CENSUS_SECONDS, NO_WORKER_SECONDS, connect

    lost = VbdError(f"The cluster at {address} went away. Run this again to go on from here.")
    with connect(address) as client:
        executor = client.get_executor(pure=False)
        pending = {executor.submit(_attempt, job): job for job in jobs}
        staffed = monotonic()
        while pending:
            progress("Runs", len(jobs) - len(pending), len(jobs))
            for future in wait(pending, CENSUS_SECONDS, FIRST_COMPLETED).done:
                try:
                    outcome = future.result()
                except (CancelledError, OSError) as error:
                    raise lost from error
                except Exception as error:  # KilledWorker, or a worker that lacks vbd
                    outcome = VbdError(f"Its worker failed: {error!r}")
                yield pending.pop(future), outcome
            try:
                if client.status == "running" and client.sync(
                    client.scheduler.ncores, callback_timeout=NO_WORKER_SECONDS
                ):
                    staffed = monotonic()
            except (OSError, AttributeError, RuntimeError) as error:
                raise lost from error
            if pending and monotonic() - staffed > NO_WORKER_SECONDS:
                raise lost


def _attempt(job: Job, progress: Progress = silent) -> Result | VbdError:
    try:
        return run_apart(job, progress)
    except VbdError as error:
        return error
