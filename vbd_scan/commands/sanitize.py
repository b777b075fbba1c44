"""`vbd sanitize`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Literal

import typer

from vbd_scan.commands.console import progress_bar, say, warn
from vbd_scan.commands.layout_options import LabelColumn, LayoutFlag, PathColumn, Skip
from vbd_scan.commands.triggers import RequireTriggers, check_triggers
from vbd_scan.datasets.unexamined import Unexamined
from vbd_scan.errors import VbdError
from vbd_scan.station.results import results_around
from vbd_scan.text import counted
from vbd_scan.verdict import Verdict

_ERRORS_SHOWN = 10  # the list in the copy has them all


def sanitize(
    dataset: Annotated[
        Path,
        typer.Argument(metavar="DATASET", help="A folder, manifest, store or archive."),
    ],
    bundle: Annotated[Path, typer.Option(metavar="FILE", help="What vbd-train wrote.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="A new or empty folder for the copy.")],
    relabel: Annotated[
        bool,
        typer.Option(
            "--relabel",
            help="Keep poisoned images, with the class that the bundle's simple model ranks next. "
            "That guess is often wrong, so dropping is the default.",
        ),
    ] = False,
    ignore: Annotated[
        list[str] | None,
        typer.Option(metavar="TRIGGER", help="Turn off a harmless trigger. Can be repeated."),
    ] = None,
    public_key: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Refuse a bundle that this key's owner did not sign."),
    ] = None,
    device: Annotated[
        Literal["auto", "cpu", "cuda"], typer.Option(help="Where the detectors run.")
    ] = "auto",
    workers: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            min=1,
            help="Processes that decode. By default, one for each core, up to 8.",
        ),
    ] = None,
    skip: Skip = None,
    layout: LayoutFlag = "auto",
    path_column: PathColumn = None,
    label_column: LabelColumn = None,
    require_triggers: RequireTriggers = False,
    decisions: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="CSV of `path` and `decision`, which is `keep` or `drop`."
        ),
    ] = None,
) -> None:
    """Copy a dataset, in the same layout, without its poisoned and unreadable images.

    Files are hard links where possible, and the dataset itself is never changed. The copy holds
    vbd-left-out.jsonl, which lists each image that was dropped or relabelled. What cannot be
    read is never copied. If that is a whole store or column, the exit code is 2. It is also 2,
    with no copy, if a file refers to a dropped image and cannot be mended.
    """
    from vbd_scan.bundle import read_bundle
    from vbd_scan.datasets.layouts import LayoutOptions
    from vbd_scan.sanitize import sanitize as write_copy

    opened = read_bundle(bundle, public_key)
    check_triggers(bundle, opened, ignore or (), require_triggers)
    with progress_bar() as progress:
        result = write_copy(
            dataset,
            opened,
            out,
            relabel=relabel,
            ignore=ignore or (),
            exclude=results_around(bundle),  # their pictures are no part of the dataset
            options=LayoutOptions(layout, path_column, label_column),
            device=device,
            workers=workers,
            progress=progress,
            skip=skip or (),
            decisions=decisions,
        )
    for note in result.notes:
        say(note)
    errors = [change for change in result.changes if change.verdict == "error"]
    for change in errors[:_ERRORS_SHOWN]:
        warn(f"Left out {change.path}: {change.reason}")
    relabelled = sum(change.action == "relabelled" for change in result.changes)
    dropped = sum(change.verdict == "poisoned" for change in result.changes) - relabelled
    say(f"Copied {counted(result.clean, 'clean image')} to {out}.")
    if relabel:
        say(f"Relabelled {counted(relabelled, 'poisoned image')}.")
    say(f"Left out {dropped:,} poisoned and {len(errors):,} unreadable: see {result.changes_file}.")
    if result.other_files:
        say(f"Also copied, unexamined: {counted(result.other_files, 'file')} of other kinds.")
    check_whole(result.unread, skip or ())


def check_whole(lacking: Sequence[Verdict], skip: Sequence[str]) -> None:
    """Raise if a copy lacks a whole store or column, unless --skip accepts that."""
    unread = [verdict for verdict in lacking if not Unexamined(skip=skip).accepts(verdict.path)]
    if unread:
        more = f", and {len(unread) - 1:,} more like it" if unread[1:] else ""
        raise VbdError(
            f"The copy lacks {unread[0].path} ({unread[0].reason}){more}. "
            "Mend that and sanitize again, or accept the loss with --skip GLOB."
        )
