"""`vbd audit`: search a dataset, scan it, and write one folder with one report."""

import itertools
import os
import time
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated
from urllib.parse import quote

import typer

from vbd_scan.atomic import replacing
from vbd_scan.bundle import Bundle, bundle_id, write_bundle
from vbd_scan.commands.console import clock, option, progress_bar, say, shell, show, warn
from vbd_scan.commands.inspect import show_sentences
from vbd_scan.commands.layout_options import (
    LabelColumn,
    LayoutFlag,
    ListSkipped,
    PathColumn,
    Skip,
    Strict,
)
from vbd_scan.commands.sanitize import check_whole
from vbd_scan.datasets.layouts import LayoutOptions
from vbd_scan.datasets.layouts.stream import split_member
from vbd_scan.datasets.unexamined import Unexamined
from vbd_scan.errors import VbdError
from vbd_scan.outputs import describe
from vbd_scan.outputs.formats import Format, format_of
from vbd_scan.outputs.labels import write_labels
from vbd_scan.outputs.writer import Writer
from vbd_scan.scanner import Scanner
from vbd_scan.station.destinations import Destinations
from vbd_scan.station.intake import STDIN, Intake
from vbd_scan.station.quarantine import Quarantine
from vbd_scan.station.results import SUMMARY, results_around
from vbd_scan.station.resume import stamp_of
from vbd_scan.station.run import Station
from vbd_scan.station.summary import Summary
from vbd_scan.text import counted
from vbd_scan.verdict import TROUBLE
from vbd_train.auditing.folder import Outputs, is_within, way_to
from vbd_train.auditing.publishing import publishing
from vbd_train.auditing.tables import write_groups, write_summary
from vbd_train.commands.search_options import DatasetArgument, layout_words, with_search_options
from vbd_train.commands.steps import Steps
from vbd_train.commands.train import search
from vbd_train.settings import Settings

if TYPE_CHECKING:
    from vbd_train.auditing.account import Account

_STYLE_OF = {"poison": "bold red", "doubt": "bold yellow", "clean": "bold green"}
_SCAN, _ELSEWHERE = "The scan", "Outputs in other places"


@with_search_options
def audit(
    dataset: DatasetArgument,
    out: Annotated[Path, typer.Option(metavar="DIR", help="For the results.")] = Path("vbd-audit"),
    sanitize: Annotated[
        bool, typer.Option("--sanitize", help="Also copy the clean images.")
    ] = False,
    *,
    settings: Settings,
    no_labels: Annotated[
        bool, typer.Option("--no-labels", help="Use none of the set's labels.")
    ] = False,
    ignore: Annotated[
        list[str] | None,
        option("Turn off a harmless trigger, such as `t1`. May be repeated.", _SCAN, "TRIGGER"),
    ] = None,
    quarantine: Annotated[
        Path | None, option("Move flagged files here. `vbd restore` undoes it.", _SCAN, "DIR")
    ] = None,
    workers: Annotated[
        int | None, option("Processes that decode. One a core, up to 8.", _SCAN, "N", min=1)
    ] = None,
    form: Annotated[
        Format | None, option("Of the verdicts. By default CSV.", _ELSEWHERE, None, "--format")
    ] = None,
    output: Annotated[Path | None, option("The verdicts.", _ELSEWHERE, "FILE")] = None,
    report: Annotated[Path | None, option("The report.", _ELSEWHERE, "FILE.html")] = None,
    overlays: Annotated[
        Path | None, option("Pictures of the flagged images.", _ELSEWHERE, "DIR")
    ] = None,
    labels_out: Annotated[Path | None, option("The labels in doubt.", _ELSEWHERE, "FILE")] = None,
    layout: LayoutFlag = "auto",
    path_column: PathColumn = None,
    label_column: LabelColumn = None,
    strict: Strict = False,
    skip: Skip = None,
    list_skipped: ListSkipped = False,
) -> None:
    """Find a dataset's triggers and the images that carry them, with a report.

    Exit code **0**: all clean. **1**: poison found. **2**: anything else.
    """
    began, steps, scheduler = time.monotonic(), Steps(), settings.scheduler
    form = form or (format_of(output) if output else "csv")
    files = Outputs(
        out / "bundle.zip",
        output or out / f"verdicts.{'txt' if form == 'text' else form}",
        labels_out or out / "labels.csv",
        report or out / "report.html",
        overlays or out / "overlays",
        out / SUMMARY,
        out / "groups.csv",
        out / "review.html",
    )
    copy = out / "clean"
    subject = os.path.join(".", STDIN) if str(dataset) == STDIN else str(dataset)
    places = Destinations(files.verdicts, files.report, files.overlays, quarantine)
    options = LayoutOptions("unlabelled" if no_labels else layout, path_column, label_column)
    from vbd_scan.report import Collector
    from vbd_scan.sanitize import sanitize as write_copy
    from vbd_scan.sanitize.staging import check_new
    from vbd_train.auditing.account import Account
    from vbd_train.auditing.rescan import (
        brief,
        doubted_labels,
        recall_from,
        scan_device,
        show_doubted,
    )
    from vbd_train.auditing.review import Review

    files.check(subject)
    if sanitize:
        check_new(copy, dataset)
    places.prepare([split_member(subject)[0]], [])
    with publishing(files, subject, say) as results:
        draft, barred = results.draft, places.shared()
        ours = [*vars(files).values(), *filter(None, [quarantine]), *results.own_folders()]
        ours = [path for path in ours if path not in barred]
        loaded, examined = search(dataset, settings, options, workers, ours, True, steps)
        bundle = examined.bundle
        write_bundle(bundle, draft.bundle)

        ignore, device = _known(ignore or [], bundle), scan_device(settings)
        recall = recall_from(loaded, bundle, ignore)
        stamp = stamp_of(bundle_id(bundle), ignore, not no_labels)
        summary = Summary(unexamined=Unexamined(strict, skip or (), say if list_skipped else None))
        collector = Collector(bundle)
        streams, review = [Path("/dev/stdout"), Path("/dev/stderr")], Review(bundle)
        intake = Intake(bundle.manifest.classes, ours + streams, barred, options, lambda note: None)
        scan = Scanner(bundle, device=device, workers=workers, ignore=ignore, scheduler=scheduler)
        with (
            scan,
            closing(Writer(draft.verdicts, form, stamp)) as writer,
            progress_bar(course=steps) as progress,
        ):
            scan.recall = None if scheduler else recall
            station = Station(scan, writer, warn, results.overlays(bundle), None, collector)
            station.summary, station.observer = summary, review.see
            brief(station, loaded)
            station.run(intake.given([subject]), progress)
        account = Account(subject, loaded, summary, collector, ignore)
        poisoned = {verdict.path for _, verdict in review.flagged}
        labels = show_doubted(collector, loaded, examined.labels, poisoned)
        write_labels(draft.labels, doubted_labels(loaded, labels))
        doubted = zip(labels.rows, doubted_labels(loaded, labels), strict=True)
        review.add_doubted((loaded.sources[row], label) for row, label in doubted)
        for number, rows in enumerate(examined.notes):
            review.add_note(number, (loaded.sources[row] for row in rows))
        write_groups(draft.groups, review.members())
        with replacing(draft.review) as file:
            file.write(review.page(subject, results.dataset + stamp).encode())
        flagged, link = (
            review.flagged,
            quote(os.fsencode(way_to(files.review, files.report.parent))),
        )

        def conclude(to: Outputs, code: int) -> None:
            with replacing(to.report) as file:
                file.write(account.page(link).encode())
            write_summary(to.summary, account.figures() | results.record() | {"exit_code": code})

        sanitize = sanitize and not describe.is_unsearched(bundle.manifest)
        unfinished = sanitize or bool(quarantine and flagged)
        conclude(draft, TROUBLE if unfinished else account.exit_code)
        results.publish(bool(bundle.manifest.triggers))

        copied, failure = None, None
        try:
            if sanitize:  # before the quarantine, so that each flagged image takes its sample along
                with progress_bar() as progress:
                    copied = write_copy(
                        dataset,
                        bundle,
                        copy,
                        ignore=ignore,
                        exclude=[*ours, *streams, *results_around(files.bundle)],
                        options=options,
                        device=device,
                        workers=workers,
                        progress=progress,
                        recall=recall,
                        skip=skip or (),
                    )
                for note in copied.notes:
                    if not note.startswith("Layout:"):  # the search has said that
                        say(note)
                check_whole(copied.unread, skip or ())
        except VbdError as error:  # the findings stand
            failure = error
        station.quarantine = Quarantine(quarantine) if quarantine else None
        for source, verdict in flagged:
            station.move(source, verdict)
        code = TROUBLE if failure else account.exit_code
        if unfinished:
            conclude(files, code)

    say(f"It took {clock(time.monotonic() - began)}.")
    _show_account(account)
    again = [*layout_words(options), *_repeated("--ignore", ignore), *_repeated("--skip", skip)]
    place = _place_for_copy(dataset, copy)
    command = shell("vbd", "sanitize", dataset, "--bundle", files.bundle, "--out", place, *again)
    _show_next(account, files, quarantine)
    if copied and code != TROUBLE:
        left = len(copied.changes)
        show(f"  Train on {copy}: {counted(copied.clean, 'image')} kept, {left:,} left out.")
    elif summary.verdicts["poisoned"] > summary.moved and not sanitize:
        show("  If what they share has no business there, copy the set without them:")
        show(f"    {command}", "bold")
    if failure:
        raise failure
    raise typer.Exit(code)


def _repeated(flag: str, values: list[str] | None) -> list[str]:
    return [word for value in values or () for word in (flag, value)]


def _place_for_copy(dataset: Path, usual: Path) -> Path:
    """One that `vbd sanitize` accepts: new, and outside the dataset."""
    if is_within(usual, dataset):
        real = Path(os.path.realpath(dataset))
        usual = real.with_name(f"{real.name}-clean")
    numbered = (usual.with_name(f"{usual.name}-{number}") for number in itertools.count(2))
    return next(path for path in itertools.chain([usual], numbered) if not os.path.lexists(path))


def _known(ignore: list[str], bundle: Bundle) -> list[str]:
    """Ids come from the search, so a wrong one must not cost its work."""
    found = {trigger.id for trigger in bundle.manifest.triggers}
    for name in sorted(set(ignore) - found):
        warn(f"This search found no trigger {name} to ignore.")
    return sorted(found.intersection(ignore))


def _show_account(account: "Account") -> None:
    show()
    for number, (heading, lines) in enumerate(account.parts()):
        show(heading, "bold" if number else _STYLE_OF[account.conclusion.tone])
        for line in lines:
            show_sentences(line, "  ")


def _show_next(account: "Account", files: Outputs, quarantine: Path | None) -> None:
    summary, manifest = account.summary, account.collector.bundle.manifest
    show("Next:", "bold")
    show(f"  Open {files.report}. Each image's verdict is in {files.verdicts}.")
    if summary.verdicts["poisoned"]:
        show(f"  To keep or drop single images, open {files.review}.")
    if manifest.label_warnings:
        show(f"  Check the labels at the top of {files.labels}.")
    if describe.is_unsearched(manifest):
        show("  Audit a larger part of the set: it takes hundreds of images a class to find much.")
    if summary.verdicts["error"] or summary.unexamined.refused:
        show("  Mend or remove what could not be examined, or accept it with --skip GLOB.")
    if summary.moved and quarantine:
        show(f"  {counted(summary.moved, 'file')} went into quarantine. To undo that:")
        show(f"    {shell('vbd', 'restore', quarantine)}", "bold")
