"""`vbd bench scan`."""

import contextlib
import json
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Literal

import typer

from vbd_scan.commands.console import say, stdout
from vbd_scan.errors import ImageError, VbdError
from vbd_scan.text import counted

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
        str | None, typer.Option(metavar="ADDRESS", help="Also time a scan on this Dask cluster.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the figures as JSON.")] = False,
) -> None:
    """Time the scanner against a bare read-and-decode loop and against plain PyTorch.

    All use the same files and the same number of workers, after one pass that fills the disk
    cache. The scanner is the real command, writing JSON Lines. Rates leave out the start.
    """
    from vbd_scan.bundle import read_bundle
    from vbd_scan.layouts import labelled
    from vbd_scan.sources import Source
    from vbd_scan.workers.pool import default_workers
    from vbd_train.lab.speed.limit import BareJob
    from vbd_train.lab.speed.timing import time_job, time_scan

    loaded, workers = read_bundle(bundle), workers or default_workers()
    classes = () if no_labels else loaded.manifest.classes
    if baseline_images:
        from vbd_train.lab.speed.baseline import BaselineJob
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
        "scanner": time_scan([*scan, "--device", device, "--", dataset]),
    }
    if scheduler:
        timings["cluster"] = time_scan([*scan, "--scheduler", scheduler, "--", dataset])
    if baseline_images:
        sample = sources[:: max(1, len(sources) // baseline_images)]
        timings["baseline"] = time_job(BaselineJob(loaded), sample, classes, workers)

    if as_json:
        typer.echo(json.dumps({name: asdict(timing) for name, timing in timings.items()}))
        return
    stdout.print(f"{'':9}{'images':>10}{'images/s':>10}{'first verdict':>15}{'peak memory':>13}")
    for name, t in timings.items():
        first = "" if t.first_seconds is None else f"{t.first_seconds:.2f} s"
        peak = "" if t.peak_bytes is None else f"{t.peak_bytes / 1e6:.0f} MB"
        stdout.print(f"{name:9}{t.images:>10,}{t.rate:>10,.0f}{first:>15}{peak:>13}".rstrip())
    rate = timings["scanner"].rate
    stdout.print(f"The scanner runs at {rate / timings['limit'].rate:.0%} of the limit.")
    if baseline_images:
        stdout.print(f"It runs at {rate / timings['baseline'].rate:.1f} times the baseline.")
    if scheduler:
        stdout.print(f"The cluster runs at {timings['cluster'].rate / rate:.0%} of the scanner.")
