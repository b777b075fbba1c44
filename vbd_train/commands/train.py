"""`vbd-train`: stages 1–5, from a dataset on disk to a bundle."""

import os
import re
import time
import zipfile
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from vbd_scan.atomic import check_writable
from vbd_scan.bundle import Bundle, write_bundle
from vbd_scan.bundle.archive import MANIFEST
from vbd_scan.commands.console import clock, progress_bar, run, say, show, warn
from vbd_scan.commands.inspect import show_command, show_findings
from vbd_scan.commands.layout_options import LabelColumn, LayoutFlag, PathColumn
from vbd_scan.datasets.layouts import LayoutOptions
from vbd_scan.datasets.layouts.stream import split_member
from vbd_scan.errors import VbdError
from vbd_scan.imaging.headers import named_like_image
from vbd_scan.progress import Progress
from vbd_scan.station.destinations import Destinations
from vbd_scan.text import counted
from vbd_train.paper.settings import PaperSettings
from vbd_train.settings import Settings

if TYPE_CHECKING:
    from vbd_train.loading import Loaded

TABLE_ROWS = 20  # `vbd inspect` has them all

_PAPER = PaperSettings()
_ENSEMBLE = ",".join(f"{filters}x{blocks}" for filters, blocks in _PAPER.ensemble)


def _paper(help: str, metavar: str = "N") -> Any:
    return typer.Option(help=help, metavar=metavar, rich_help_panel="Settings of --method paper")


def train(
    dataset: Annotated[
        Path,
        typer.Argument(
            metavar="DATASET",
            help="A folder for each class, a CSV or JSON Lines manifest, an `.npz` file, "
            "or an archive of one of these.",
        ),
    ],
    out: Annotated[Path, typer.Option(metavar="FILE", help="The bundle to write.")] = Path(
        "bundle.zip"
    ),
    method: Annotated[
        Literal["auto", "paper"],
        typer.Option(help="`paper` is the published baseline. It is slower, and misses more."),
    ] = "auto",
    report: Annotated[
        Path | None,
        typer.Option(metavar="FILE.html", help="Write one page to judge the findings by."),
    ] = None,
    seed: Annotated[
        int,
        typer.Option(metavar="N", help="The same seed gives the same bundle."),
    ] = 0,
    device: Annotated[
        Literal["auto", "cpu", "cuda"], typer.Option(help="`auto` takes CUDA where there is one.")
    ] = "auto",
    layout: LayoutFlag = "auto",
    path_column: PathColumn = None,
    label_column: LabelColumn = None,
    ensemble: Annotated[
        str, _paper("Stage 1: the simple models, each as FILTERSxBLOCKS.", "LIST")
    ] = _ENSEMBLE,
    epochs: Annotated[
        int | None,
        _paper("Stage 1: passes over the set. By default 20, down to 5 for a large one."),
    ] = _PAPER.epochs,
    batch_size: Annotated[int, _paper("Images in a training step.")] = _PAPER.batch_size,
    learning_rate: Annotated[float, _paper("The rate of SGD.", "RATE")] = _PAPER.learning_rate,
    holdout: Annotated[
        float, _paper("Stage 1: the part of each class that is kept for stages 2–4.", "SHARE")
    ] = _PAPER.holdout,
    largest_side: Annotated[
        int, _paper("Stage 1: the models read a reduced copy of larger images.", "PIXELS")
    ] = _PAPER.largest_side,
    suspects: Annotated[int, _paper("Stage 1: suspects in each class.")] = _PAPER.suspects,
    significance: Annotated[
        float, _paper("Stage 2: a class is suspect under this p-value.", "P")
    ] = _PAPER.significance,
    min_attack_success: Annotated[
        float, _paper("Stage 4: a pattern must turn this many images to its class.", "SHARE")
    ] = _PAPER.min_attack_success,
    min_votes: Annotated[
        int, _paper("The vote: models that must find a pattern for a class.")
    ] = _PAPER.min_votes,
    weakness_weight: Annotated[
        float, _paper("The vote: how much a weak model counts, against attack success.", "SHARE")
    ] = _PAPER.weakness_weight,
    detector_epochs: Annotated[
        int, _paper("Stage 5: passes over a detector's images.")
    ] = _PAPER.detector_epochs,
    detector_images: Annotated[
        int, _paper("Stage 5: images of other classes that a detector learns from.")
    ] = _PAPER.detector_images,
    min_alpha: Annotated[
        float, _paper("Stage 5: the faintest blend that a detector learns.", "ALPHA")
    ] = _PAPER.min_alpha,
    min_detector_accuracy: Annotated[
        float, _paper("Stage 5: a less accurate detector is dropped.", "SHARE")
    ] = _PAPER.min_detector_accuracy,
) -> None:
    """Search a labelled dataset for triggers, and write their detectors to a bundle.

    It needs no clean data, and never changes the dataset. It ends with a table of the triggers,
    and the `vbd-scan` command that names the poisoned files.

    Exit code **0**: the bundle was written, whether or not it holds a trigger. **2**: an error.
    """
    paper = PaperSettings(
        ensemble=_ensemble(ensemble),
        epochs=epochs,
        batch_size=batch_size,
        learning_rate=learning_rate,
        holdout=holdout,
        largest_side=largest_side,
        suspects=suspects,
        significance=significance,
        min_attack_success=min_attack_success,
        min_votes=min_votes,
        weakness_weight=weakness_weight,
        detector_epochs=detector_epochs,
        detector_images=detector_images,
        min_alpha=min_alpha,
        min_detector_accuracy=min_detector_accuracy,
    )
    changed = [name for name, value in vars(paper).items() if value != getattr(_PAPER, name)]
    if changed and method != "paper":
        flag = "--" + changed[0].replace("_", "-")
        raise VbdError(
            f"{flag} is a setting of the paper's method. Add --method paper, or drop it."
        )
    settings = Settings(method=method, seed=seed, device=device, paper=paper)
    options = LayoutOptions(layout, path_column, label_column)
    bundle = make_bundle(dataset, out, settings, options, report)
    show_findings(bundle.manifest, out, TABLE_ROWS)
    flags: dict[str, str | None] = {"--layout": None if layout == "auto" else layout}
    flags |= {"--path-column": path_column, "--label-column": label_column}
    given = [word for flag, value in flags.items() if value is not None for word in (flag, value)]
    purpose = "Next, to name the poisoned files:" if bundle.manifest.triggers else "To scan anyway:"
    show()
    show_command(purpose, "vbd-scan", dataset, "--bundle", out, *given)


def main() -> None:
    """Where the `vbd-train` script of an editable install of 1.0.0 starts."""
    run(train)


def make_bundle(
    dataset: Path, out: Path, settings: Settings, options: LayoutOptions, report: Path | None = None
) -> Bundle:
    """Check the outputs' places, load, train and write, with a word on each."""
    began = time.monotonic()
    _check_outputs(dataset, out, report)
    from vbd_train import pipeline
    from vbd_train.loading import load

    device = pipeline.torch_device(settings.device)
    with progress_bar(announce=False) as progress:
        loaded = load(dataset, options, progress)
    notes = _account(loaded)
    for note in notes:
        say(note)
    for entry in loaded.skipped:
        warn(f"Skipped {entry.path}: {entry.reason}")
    say(f"Searching with the {settings.method} method on {device}.")
    with progress_bar() as progress:
        bundle = pipeline.train(loaded.dataset, settings, progress)
        write_bundle(bundle, out)
        say(f"Wrote {out}. It took {clock(time.monotonic() - began)}.")
        if report:
            _write_report(report, bundle, loaded, str(dataset), notes, progress)
            say(f"Report: {report}")
    if loaded.skipped:  # said again, as the list has scrolled away by now
        warn(f"Not examined: {counted(len(loaded.skipped), 'unreadable file')}, listed above.")
    return bundle


def _ensemble(text: str) -> tuple[tuple[int, int], ...]:
    shapes = [re.fullmatch(r"\s*([0-9]{1,4})[xX×]([0-9]{1,2})\s*", x) for x in text.split(",")]
    if not all(shapes):
        raise VbdError(f"--ensemble is {text!r}. Give filters x blocks for each model: {_ENSEMBLE}")
    return tuple((int(shape[1]), int(shape[2])) for shape in shapes if shape)


def _check_outputs(dataset: Path, out: Path, report: Path | None) -> None:
    check_writable(out)
    on_disk = split_member(str(dataset))[0]
    real = Path(os.path.realpath(out))
    if report and real == Path(os.path.realpath(report)):
        raise VbdError(f"--out and --report are both {out}. Give each its own name.")
    if out.exists() and not _is_bundle(out):
        inside = real.is_relative_to(os.path.realpath(on_disk))
        if inside or named_like_image(real.name):
            raise VbdError(f"--out {out} would overwrite an input. Choose another name.")
    Destinations(report=report).prepare([on_disk], [])


def _is_bundle(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive, archive.open(MANIFEST) as manifest:
            return b'"format_version"' in manifest.read(64)
    except (zipfile.BadZipFile, KeyError, RuntimeError):
        return False


def _account(loaded: "Loaded") -> list[str]:
    data = loaded.dataset
    images, classes = counted(len(data.labels), "image"), len(data.classes)
    size = f"{data.view.width}×{data.view.height}"
    return [
        f"Layout: {loaded.layout}",
        *loaded.notes,
        f"Read {images} in {classes:,} classes, at {size}.",
    ]


def _write_report(
    path: Path, bundle: Bundle, loaded: "Loaded", subject: str, notes: list[str], progress: Progress
) -> None:
    """Fill the page by scanning the training images, so that it shows what `vbd-scan` will say."""
    from vbd_scan.datasets.sources import Source, Unreadable
    from vbd_scan.report import Collector, write_report
    from vbd_scan.scanner import Scanner
    from vbd_scan.station.run import collect

    collector = Collector(bundle)
    items: list[Source | Unreadable] = [*loaded.skipped, *loaded.sources]
    with Scanner(bundle, device="cpu") as scanner:
        for batch in scanner.batches(items):
            collect(collector, batch)
            progress("Scanning for the report", collector.counts.total(), len(items))
    write_report(path, collector, subject, notes, training=True)
