"""`vbd bench scan`."""

import contextlib
import json
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from vbd_scan.commands.console import say, show
from vbd_scan.errors import ImageError, VbdError
from vbd_scan.text import counted

if TYPE_CHECKING:
    from vbd_train.lab.speed.tasks import TaskCost
    from vbd_train.lab.speed.timing import Timing

LOCAL = "local"
BASELINE_IMAGES = 5000  # it is slow, and its rate is steady by then


def bench_scan(
    dataset: Annotated[str, typer.Argument(metavar="DATASET", help="The images to scan.")],
    bundle: Annotated[Path, typer.Option(metavar="FILE", help="The bundle to scan with.")],
    workers: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="One for each core, up to 8.")
    ] = None,
    device: Annotated[
        Literal["auto", "cpu", "cuda"], typer.Option(help="The scanner's. The rest use the CPU.")
    ] = "auto",
    no_labels: Annotated[
        bool, typer.Option("--no-labels", help="Show every image to every detector.")
    ] = False,
    baseline_images: Annotated[
        int,
        typer.Option(
            min=0, metavar="N", help="The baseline's sample. With 0, no PyTorch is needed."
        ),
    ] = BASELINE_IMAGES,
    scheduler: Annotated[
        str | None,
        typer.Option(
            metavar="ADDRESS",
            help="Also time a scan on this Dask cluster, and the cost of a task. With `local`, "
            "a scheduler and as many one-thread workers as `--workers` start on 127.0.0.1.",
        ),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the figures as JSON.")] = False,
) -> None:
    """Time the scanner against a bare read-and-decode loop and against plain PyTorch.

    All use the same files and the same number of workers, after one pass that fills the disk
    cache. The scanner is the real command, writing JSON Lines. Rates leave out the start.
    """
    from vbd_scan.bundle import read_bundle
    from vbd_scan.datasets.layouts import labelled
    from vbd_scan.datasets.sources import Source
    from vbd_scan.workers.pool import default_workers
    from vbd_scan.workers.stream import MAX_CHUNK_FILES
    from vbd_train.lab.speed.limit import BareJob
    from vbd_train.lab.speed.loopback import loopback
    from vbd_train.lab.speed.timing import chunk_of, time_job, time_scan

    loaded, workers = read_bundle(bundle), workers or default_workers()
    classes = () if no_labels else loaded.manifest.classes
    if baseline_images:
        from vbd_train.lab.speed.baseline import BaselineJob
    if scheduler:
        from vbd_train.lab.speed.tasks import time_tasks
    sources = [entry for entry in labelled([dataset], classes) if isinstance(entry, Source)]
    if not sources:
        raise VbdError(f"There are no images in {dataset}. Give a folder of some thousands.")
    triggers = counted(len(loaded.manifest.triggers), "trigger")
    say(f"Timing {counted(len(sources), 'image')}, {triggers}, {counted(workers, 'worker')}.")
    for source in sources:
        with contextlib.suppress(ImageError):
            source.read()

    scan = ["--bundle", str(bundle), "--workers", str(workers), *["--no-labels"] * no_labels]
    timings = {
        "limit": time_job(BareJob(), sources, classes, workers),
        "scanner": time_scan([*scan, "--device", device, "--", dataset], workers),
    }
    task = None
    if scheduler:
        with contextlib.ExitStack() as stack:
            if scheduler == LOCAL:
                scheduler = stack.enter_context(loopback(workers)).address
            client = time_scan([*scan, "--scheduler", scheduler, "--", dataset], 0)
            timings["cluster"] = replace(client, cpu_seconds=None, peak_bytes=None)  # not all ours
            task = time_tasks(scheduler, chunk_of(sources[:MAX_CHUNK_FILES], classes))
    if baseline_images:
        sample = sources[:: max(1, len(sources) // baseline_images)]
        timings["baseline"] = time_job(BaselineJob(loaded), sample, classes, workers)

    if as_json:
        figures = {name: asdict(timing) for name, timing in timings.items()}
        typer.echo(json.dumps(figures | ({"task": asdict(task)} if task else {})))
    else:
        _print(timings, task)


def _print(timings: dict[str, "Timing"], task: "TaskCost | None") -> None:
    def row(name: str, *cells: str) -> None:
        show(f"{name:8}{''.join(f'{cell:>12}' for cell in cells)}".rstrip())

    def scaled(value: float | None, factor: float, form: str) -> str:
        return "" if value is None else form.format(value * factor)

    row("", "images", "images/s", "CPU/image", "in client", "1st verdict", "memory")
    for name, t in timings.items():
        row(
            name,
            f"{t.images:,}",
            f"{t.rate:,.0f}",
            scaled(t.cpu_seconds, 1e6, "{:,.0f} µs"),
            scaled(t.client_seconds, 1e6, "{:,.0f} µs"),
            scaled(t.first_seconds, 1, "{:.2f} s"),
            scaled(t.peak_bytes, 1e-6, "{:,.0f} MB"),
        )
    rate = timings["scanner"].rate
    show(f"The scanner runs at {rate / timings['limit'].rate:.0%} of the limit.")
    if "baseline" in timings:
        show(f"It runs at {rate / timings['baseline'].rate:.1f} times the baseline.")
    if task:
        show(f"The cluster runs at {timings['cluster'].rate / rate:.0%} of the scanner.")
        show(
            f"A task of {task.task_bytes / 1e3:,.0f} kB costs the client "
            f"{task.client_seconds * 1e3:.1f} ms and the scheduler "
            f"{task.scheduler_seconds * 1e3:.1f} ms; idle ones run at {task.rate:,.0f} a second."
        )
