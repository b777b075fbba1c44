"""`vbd-train`: stages 1–5, from a dataset on disk to a bundle."""

import itertools
import os
import time
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from vbd_scan.atomic import check_writable
from vbd_scan.bundle import write_bundle
from vbd_scan.commands.console import clock, progress_bar, run, say, show, warn
from vbd_scan.commands.inspect import show_command, show_findings
from vbd_scan.commands.layout_options import LabelColumn, LayoutFlag, PathColumn
from vbd_scan.datasets.layouts import LayoutOptions
from vbd_scan.datasets.layouts.stream import split_member
from vbd_scan.errors import VbdError
from vbd_scan.imaging.headers import named_like_image
from vbd_scan.outputs.labels import write_labels
from vbd_scan.station.destinations import Destinations
from vbd_scan.text import counted
from vbd_train.auditing.folder import is_bundle, is_labels, is_within
from vbd_train.commands.search_options import DatasetArgument, layout_words, with_search_options
from vbd_train.commands.steps import TRAINING_STEPS, Steps
from vbd_train.learning.allocator import lasting_objects
from vbd_train.settings import Settings

if TYPE_CHECKING:
    from vbd_train.loading import Loaded
    from vbd_train.pipeline import Examined

TABLE_ROWS = 20  # `vbd inspect` has them all


@with_search_options
def train(
    dataset: DatasetArgument,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The bundle to write.")] = Path(
        "bundle.zip"
    ),
    report: Annotated[
        Path | None,
        typer.Option(metavar="FILE.html", help="Write one page to judge the findings by."),
    ] = None,
    labels_out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write the labels in doubt as CSV, the worst first."),
    ] = None,
    *,
    settings: Settings,
    layout: LayoutFlag = "auto",
    path_column: PathColumn = None,
    label_column: LabelColumn = None,
) -> None:
    """Search a dataset for triggers, and write their detectors to a bundle.

    It needs no clean data, and never changes the dataset. It ends with a table of the triggers,
    and the `vbd-scan` command that names the poisoned files.

    Exit code **0**: the bundle was written, whether or not it holds a trigger. **2**: an error.
    """
    began = time.monotonic()
    options = LayoutOptions(layout, path_column, label_column)
    _check_outputs(dataset, out, report, labels_out)
    loaded, examined = search(dataset, settings, options)
    from vbd_train.auditing.rescan import doubted_labels

    manifest = examined.bundle.manifest
    write_bundle(examined.bundle, out)
    say(f"Wrote {out}. It took {clock(time.monotonic() - began)}.")
    if labels_out:
        write_labels(labels_out, doubted_labels(loaded, examined.labels))
        say(f"Wrote {counted(len(examined.labels.rows), 'label')} in doubt to {labels_out}.")
    if report:
        _write_report(report, str(dataset), loaded, examined)
        say(f"Report: {report}")
    for entry in loaded.skipped:
        warn(f"Skipped {entry.path}: {entry.reason}")
    if loaded.skipped:
        warn(f"Not examined: {counted(len(loaded.skipped), 'unreadable file')}, listed above.")
    for path, fault in loaded.faults.items():
        warn(f"{path}: {fault}")
    show_findings(manifest, out, TABLE_ROWS)
    purpose = "Next, to name the poisoned files:" if manifest.triggers else "To scan anyway:"
    show()
    show_command(purpose, "vbd-scan", dataset, "--bundle", out, *layout_words(options))


def main() -> None:
    """Where the `vbd-train` script of an editable install of 1.0.0 starts."""
    run(train)


def search(
    dataset: Path,
    settings: Settings,
    options: LayoutOptions,
    workers: int | None = None,
    exclude: Sequence[Path] = (),
    whole: bool = False,
    steps: Steps | None = None,
) -> tuple["Loaded", "Examined"]:
    """Check the settings, load and search, with a word on each."""
    steps, where = steps or Steps(TRAINING_STEPS), settings.scheduler or workers
    with lasting_objects():
        from vbd_train import pipeline
        from vbd_train.auditing.account import notes_on
        from vbd_train.loading import load
        from vbd_train.loading.whole import load_whole

        pipeline.check_settings(settings)
        with progress_bar(False, steps) as progress:
            loaded = (load_whole if whole else load)(dataset, options, progress, where, exclude)
    for note in notes_on(loaded):
        say(note)
    say(f"Searching with the {settings.method} method on {pipeline.torch_device(settings.device)}.")
    steps.images = len(loaded.sources)
    with progress_bar(course=steps) as progress:
        searched, examined = pipeline.examine_files(loaded, settings, progress, where)
    for note in searched.notes:
        if note not in loaded.notes:
            say(note)
    return searched, examined


def _check_outputs(dataset: Path, out: Path, report: Path | None, labels: Path | None) -> None:
    check_writable(out)
    on_disk = split_member(str(dataset))[0]
    given = {"--out": out, "--report": report, "--labels-out": labels}
    places = {flag: os.path.realpath(path) for flag, path in given.items() if path}
    for one, other in itertools.combinations(places, 2):
        if places[one] == places[other]:
            raise VbdError(f"{one} and {other} are both {given[one]}. Give each its own name.")
    is_input = is_within(out, on_disk) or named_like_image(places["--out"])
    if out.exists() and not is_bundle(out) and is_input:
        raise VbdError(f"--out {out} would overwrite an input. Choose another name.")
    if labels:
        check_writable(labels)
        if is_within(labels, on_disk):
            raise VbdError(
                f"--labels-out {labels} would be taken for the labels of {dataset}. "
                "Choose a place outside it."
            )
        if labels.exists() and labels.stat().st_size and not is_labels(labels):
            raise VbdError(f"--labels-out {labels} holds something else. Choose another name.")
    Destinations(report=report).prepare([on_disk], [])


def _write_report(path: Path, subject: str, loaded: "Loaded", examined: "Examined") -> None:
    """Fill the page by scanning the training images, so that it shows what `vbd-scan` will say."""
    from vbd_scan.datasets.sources import Source, Unreadable
    from vbd_scan.report import Collector, write_report
    from vbd_scan.scanner import Scanner
    from vbd_scan.station.run import collect
    from vbd_train.auditing.account import notes_on
    from vbd_train.auditing.rescan import recall_from, show_doubted

    collector, flagged = Collector(examined.bundle), set[str]()
    items: list[Source | Unreadable] = [*loaded.skipped, *loaded.sources]
    with Scanner(examined.bundle, device="cpu") as scanner, progress_bar() as progress:
        scanner.recall = recall_from(loaded, examined.bundle)
        for batch in scanner.batches(items):
            collect(collector, batch)
            flagged.update(v.path for v in batch.verdicts if v.verdict == "poisoned")
            progress("Scanning for the report", collector.counts.total(), len(items))
    show_doubted(collector, loaded, examined.labels, flagged)
    write_report(path, collector, subject, notes_on(loaded), training=True)
