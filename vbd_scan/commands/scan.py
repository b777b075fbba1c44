"""`vbd-scan`: stage 6, for files."""

import contextlib
import functools
import os
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from vbd_scan.bundle import bundle_id
from vbd_scan.commands.console import option, progress_bar, say, warn
from vbd_scan.commands.exits import interrupt, on_signals
from vbd_scan.commands.layout_options import (
    LabelColumn,
    LayoutFlag,
    ListSkipped,
    PathColumn,
    Skip,
    Strict,
)
from vbd_scan.commands.triggers import RequireTriggers, check_triggers
from vbd_scan.datasets.layouts import LayoutOptions
from vbd_scan.datasets.layouts.stream import split_member
from vbd_scan.datasets.unexamined import Unexamined
from vbd_scan.errors import VbdError
from vbd_scan.outputs.describe import some
from vbd_scan.outputs.formats import Format, format_of
from vbd_scan.outputs.overlays import Overlays
from vbd_scan.outputs.writer import Writer
from vbd_scan.progress import silent
from vbd_scan.scanner import Scanner
from vbd_scan.station.destinations import Destinations
from vbd_scan.station.intake import STDIN, Intake
from vbd_scan.station.quarantine import Quarantine
from vbd_scan.station.resume import stamp_of
from vbd_scan.station.run import Station
from vbd_scan.station.summary import MOST_NAMED, Summary
from vbd_scan.text import counted

if TYPE_CHECKING:
    from vbd_scan.station.watch import Watcher

_OUTPUT, _STATION, _SPEED = "Output", "Station", "Speed"


def scan(
    paths: Annotated[
        list[str],
        typer.Argument(
            metavar="PATH",
            help="Images, folders, zip or tar archives, `.npz` files or manifests. "
            "`-` reads paths from standard input, one a line or NUL-separated.",
        ),
    ],
    bundle: Annotated[Path, option("The bundle that `vbd-train` wrote.", None, "FILE")],
    no_labels: Annotated[
        bool, option("Judge every image as if its class were unknown.", flag="--no-labels")
    ] = False,
    ignore: Annotated[
        list[str] | None,
        option("Turn off a harmless trigger, such as `t1`. May be repeated.", None, "TRIGGER"),
    ] = None,
    form: Annotated[
        Format | None,
        option("Text, unless `--output` ends in `.jsonl` or `.csv`.", _OUTPUT, flag="--format"),
    ] = None,
    output: Annotated[
        Path | None, option("Write the verdicts here, not to standard output.", _OUTPUT, "FILE")
    ] = None,
    overlays: Annotated[
        Path | None, option("Draw each flagged image, its trigger outlined.", _OUTPUT, "DIR")
    ] = None,
    report: Annotated[
        Path | None, option("Write one page to judge the findings by.", _OUTPUT, "FILE.html")
    ] = None,
    resume: Annotated[
        bool, option("Continue `--output` where it stopped.", _STATION, flag="--resume")
    ] = False,
    watch: Annotated[
        bool, option("Also scan files as they arrive, until stopped.", _STATION, flag="--watch")
    ] = False,
    quarantine: Annotated[
        Path | None, option("Move flagged files here. `vbd restore` undoes it.", _STATION, "DIR")
    ] = None,
    public_key: Annotated[
        Path | None, option("Refuse a bundle that this key did not sign.", _STATION, "FILE")
    ] = None,
    device: Annotated[
        Literal["auto", "cpu", "cuda"], option("`auto` takes CUDA where it works.", _SPEED)
    ] = "auto",
    workers: Annotated[
        int | None, option("Processes to use. One for each core, up to 8.", _SPEED, "N")
    ] = None,
    scheduler: Annotated[
        str | None, option("Scan on a Dask cluster that shares the files.", _SPEED, "ADDRESS")
    ] = None,
    layout: LayoutFlag = "auto",
    path_column: PathColumn = None,
    label_column: LabelColumn = None,
    strict: Strict = False,
    skip: Skip = None,
    list_skipped: ListSkipped = False,
    require_triggers: RequireTriggers = False,
) -> None:
    """Scan images for the triggers in a bundle.

    For example: `vbd-scan images/ --bundle bundle.zip`

    Each image gets one line: clean, poisoned or error, and a score that is 0.5 at the threshold.

    Exit code **0**: all were clean. **1**: the scan finished and found poison. **2**: anything
    else, such as an unreadable image, nothing to scan, or a scan cut short.
    """
    began = time.monotonic()
    _check_arguments(paths, output, resume, watch)
    ignore = ignore or []
    places = Destinations(output, report, overlays, quarantine)
    read = [bundle, *filter(None, [public_key])]
    with contextlib.ExitStack() as stack:
        scanner = Scanner(
            bundle,
            device=device,
            workers=workers,
            ignore=ignore,
            use_labels=not no_labels,
            public_key=public_key,
            scheduler=scheduler,
        )
        stack.enter_context(scanner)
        manifest = scanner.bundle.manifest
        check_triggers(bundle, scanner.bundle, ignore, require_triggers)
        places.prepare([split_member(p)[0] for p in paths if p != STDIN], read, STDIN in paths)
        form = form or (format_of(output) if output else "text")
        writer = Writer(output, form, stamp_of(bundle_id(scanner.bundle), ignore, not no_labels))
        stack.callback(writer.close)
        unexamined = Unexamined(strict, skip or (), say if list_skipped else None)
        station = _equip(scanner, writer, places, resume, unexamined)

        active = len(manifest.triggers) - len(set(ignore))
        where = f"the cluster at {scheduler}" if scheduler else scanner.device
        say(f"{'Watching' if watch else 'Scanning'} for {counted(active, 'trigger')} on {where}.")

        barred = places.shared()
        exclude = [path for path in places.paths() if path not in barred]
        exclude += [*read, Path("/dev/stdout"), Path("/dev/stderr")]
        if station.digests:
            stack.callback(station.digests.close)
            exclude += filter(None, [station.digests.path])
        options = LayoutOptions(layout, path_column, label_column)
        note = functools.lru_cache(say)  # a watch walks many times, and says each thing once
        intake = Intake(() if no_labels else manifest.classes, exclude, barred, options, note)
        if watch:
            from vbd_scan.station.review import Review
            from vbd_scan.station.watch import Watcher

            station.review = Review(Watcher(paths, exclude, warn))
            stack.enter_context(on_signals(_stopper(station.review.watcher)))
        entries = station.review.entries(intake.walk) if station.review else intake.given(paths)
        try:
            # Verdicts on a terminal show the progress themselves, and a watch has no end.
            quiet = watch or (output is None and os.isatty(1))
            with contextlib.nullcontext(silent) if quiet else progress_bar(False) as progress:
                station.run(entries, progress)
        finally:
            _close(station, paths, ignore, report, time.monotonic() - began)
    raise typer.Exit(station.summary.exit_code)


def _check_arguments(paths: Sequence[str], output: Path | None, resume: bool, watch: bool) -> None:
    if resume and output is None:
        raise VbdError("--resume continues a file. Name it with --output.")
    for path in paths if watch else ():
        if not os.path.isdir(path):
            raise VbdError(f"--watch takes folders, and {path} is not one.")
    # Among others, a missing path is an error verdict. A resumed scan may have quarantined it.
    if not resume and not any(p == STDIN or os.path.lexists(split_member(p)[0]) for p in paths):
        raise VbdError(f"{paths[0]} does not exist. Give images, or a folder or archive of them.")


def _equip(
    scanner: Scanner, writer: Writer, places: Destinations, resume: bool, unexamined: Unexamined
) -> Station:
    station = Station(scanner, writer, warn, summary=Summary(unexamined=unexamined))
    if places.report:
        from vbd_scan.report import Collector

        station.collector = Collector(scanner.bundle)
    if resume:
        station.resume()
    if places.overlays:
        station.overlays = Overlays(places.overlays, scanner.bundle)
    if places.quarantine:
        station.quarantine = Quarantine(places.quarantine)
    return station


def _close(
    station: Station, paths: Sequence[str], ignore: list[str], report: Path | None, seconds: float
) -> None:
    """Say how the scan ended, however it did."""
    summary = station.summary
    subject = some(["standard input" if path == STDIN else path for path in paths], MOST_NAMED)
    notes = summary.notes(station.scanner.bundle.manifest, set(ignore))
    if not summary.verdicts.total():
        if summary.complete:
            raise VbdError(" ".join([f"Nothing to scan: no images in {subject}.", *notes[:1]]))
        return
    say(f"{summary.headline()} It took {seconds:.1f} s.", "bold")
    for line in summary.findings():
        say(f"  {line}")
    for line in filter(None, [*notes, summary.caveat(station.scanner.bundle.manifest)]):
        say(line)
    if report and station.collector:
        from vbd_scan.report import write_report

        station.collector.refused = summary.unexamined.refused
        write_report(report, station.collector, subject, notes, ignore, summary.complete)
        say(f"Report: {report}")


def _stopper(watcher: "Watcher") -> Callable[[], None]:
    """The first signal lets a watch finish the files at hand, and a second ends it at once."""
    actions = iter([watcher.stop])
    return lambda: next(actions, interrupt)()
