"""The Python API: `vbd_train.audit`, and its result."""

import html
import os
from collections.abc import Iterable, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, get_args

import numpy as np
from numpy.typing import NDArray

from vbd_scan.bundle import Bundle, write_bundle
from vbd_scan.bundle.manifest import Trigger
from vbd_scan.datasets.layouts import LayoutOptions, labelled
from vbd_scan.datasets.options import LayoutName
from vbd_scan.datasets.sources import Entry
from vbd_scan.datasets.sources.entries import INSIDE
from vbd_scan.errors import VbdError
from vbd_scan.outputs.labels import DoubtedLabel
from vbd_scan.outputs.writer import Writer
from vbd_scan.progress import Progress, silent
from vbd_scan.report import Collector
from vbd_scan.scanner import Scanner
from vbd_scan.station.run import Station
from vbd_scan.station.summary import CLEAN
from vbd_scan.text import printable
from vbd_scan.verdict import Verdict
from vbd_train import pipeline
from vbd_train.auditing.account import Account
from vbd_train.auditing.in_memory import listed
from vbd_train.auditing.rescan import brief, doubted_labels, recall_from, scan_device, show_doubted
from vbd_train.loading import read_layout
from vbd_train.loading.whole import load_whole, with_pages
from vbd_train.settings import DeviceName, Method, Settings

FRAME_HEIGHT = 720  # pixels of a notebook: the conclusion and the worst trigger


@dataclass(frozen=True, eq=False, repr=False)
class Audit:
    """What `audit` found. It prints as a few lines, and a notebook shows its report."""

    poisoned: NDArray[np.bool_]  # (N,) in the dataset's order
    scores: NDArray[np.float64]  # (N,) 0.5 at the threshold; NaN where it could not be examined
    verdicts: tuple[Verdict, ...]
    doubted_labels: tuple[DoubtedLabel, ...]
    clean: bool  # whether `vbd audit` would exit with 0
    bundle: Bundle
    report: str  # one HTML page
    _lines: tuple[str, ...]
    summary: dict[str, Any] = field(default_factory=dict)  # as `summary.json` has it

    @property
    def keep(self) -> list[int]:
        """The positions of the images that were examined and passed."""
        return [at for at, verdict in enumerate(self.verdicts) if verdict.verdict == "clean"]

    @property
    def triggers(self) -> tuple[Trigger, ...]:
        return self.bundle.manifest.triggers

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the bundle, for `vbd-scan`, `vbd sanitize` or a `Scanner`."""
        write_bundle(self.bundle, Path(path))

    def __repr__(self) -> str:
        return "\n".join(map(printable, self._lines))

    def _repr_html_(self) -> str:
        # In a frame, so that the page's style and the notebook's leave each other alone.
        style = f"width:100%;height:{FRAME_HEIGHT}px;border:0;resize:vertical"
        page = html.escape(self.report.replace("<head>", '<head><base href="about:srcdoc">', 1))
        return f'<iframe sandbox title="VBD report" style="{style}" srcdoc="{page}"></iframe>'


def audit(
    images: Any,
    labels: Iterable[Any] | None = None,
    *,
    method: Method = "auto",
    encoder: str | None = None,
    seed: int = 0,
    device: DeviceName = "auto",
    workers: int | None = None,
    layout: LayoutName = "auto",
    path_column: str | None = None,
    label_column: str | None = None,
    progress: Progress = silent,
) -> Audit:
    """Search a dataset for triggers, and name the images that carry one.

    `images` is a path, an array or sequence of images, a torch Dataset or a Hugging Face Dataset.
    `labels` has a class's name or number for each image; without it, a dataset's own are used, if
    it has any, and so are its boxes, masks and captions. The other arguments are `vbd audit`'s
    flags. Raises `VbdError` for bad input.
    """
    settings = Settings(method, seed, device, encoder=encoder)
    options = LayoutOptions(layout, path_column, label_column)
    if layout not in get_args(LayoutName):
        raise VbdError(
            f"There is no layout {layout!r}. Choose from {', '.join(get_args(LayoutName))}."
        )
    if workers is not None and workers < 1:
        raise VbdError(f"There cannot be {workers} workers. Ask for 1 or more.")
    pipeline.check_settings(settings)
    entries: Iterable[Entry]
    if on_disk := isinstance(images, str | os.PathLike):
        subject = os.fspath(images)
        if labels is not None:
            raise VbdError(f"{subject} brings its own labels. Leave out `labels`, or give arrays.")
        loaded = load_whole(subject, options, progress, workers)
    else:
        listing, entries = listed(images, labels, label_column, layout != "unlabelled", progress)
        subject = listing.name
        loaded = read_layout("The dataset", with_pages(listing, workers), progress, workers)
    loaded, examined = pipeline.examine_files(loaded, settings, progress, workers)
    bundle, collector = examined.bundle, Collector(examined.bundle)
    if on_disk:
        entries = labelled([subject], bundle.manifest.classes, options=options)
    with (
        Scanner(bundle, device=scan_device(settings), workers=workers) as scanner,
        closing(_Kept()) as kept,
    ):
        scanner.recall = recall_from(loaded, bundle)
        station = Station(scanner, kept, lambda warning: None, collector=collector)
        brief(station, loaded)
        station.run(entries, progress)
    verdicts = kept.verdicts
    if on_disk and os.path.isdir(subject):  # a walk sorts a large folder only in runs
        verdicts.sort(key=lambda verdict: verdict.path.partition(INSIDE)[0].split(os.sep))
    flagged = {verdict.path for verdict in verdicts if verdict.verdict == "poisoned"}
    in_doubt = show_doubted(collector, loaded, examined.labels, flagged)
    account = Account(subject, loaded, station.summary, collector)
    return Audit(
        poisoned=np.array([verdict.verdict == "poisoned" for verdict in verdicts], np.bool_),
        scores=np.array([verdict.score for verdict in verdicts], np.float64),
        verdicts=tuple(verdicts),
        doubted_labels=tuple(doubted_labels(loaded, in_doubt)),
        clean=account.exit_code == CLEAN,
        bundle=bundle,
        report=account.page(),
        summary=account.figures(),
        _lines=tuple(
            text for title, lines in account.parts() for text in (title, *map("  {}".format, lines))
        ),
    )


class _Kept(Writer):
    """Verdicts in a list, in place of a file."""

    def __init__(self) -> None:
        super().__init__(Path(os.devnull), "jsonl", "")
        self.verdicts: list[Verdict] = []

    def write(self, verdicts: Sequence[Verdict]) -> None:
        self.verdicts += verdicts
