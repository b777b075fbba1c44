"""`vbd inspect`, and the account of a bundle that `vbd-train` ends with."""

import textwrap
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Annotated

import typer
from rich.cells import cell_len

from vbd_scan.bundle import read_bundle
from vbd_scan.bundle.manifest import Manifest, Trigger
from vbd_scan.commands.console import shell, show
from vbd_scan.errors import VbdError
from vbd_scan.outputs import describe
from vbd_scan.text import counted, printable

LINE_WIDTH = 80  # of sentences; tables are never folded
NAMED_CLASSES = 3  # in a row of the table; --trigger names them all
WIDEST_PADDING = 32  # one very long name should not push every other row off the screen


def inspect(
    bundle: Annotated[Path, typer.Argument(metavar="BUNDLE", help="A bundle from vbd-train.")],
    trigger: Annotated[
        str | None, typer.Option(metavar="ID", help="Show all that is known of one trigger.")
    ] = None,
    public_key: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Refuse it unless this key signed it.")
    ] = None,
) -> None:
    """Check a bundle, and show its triggers and how it was made."""
    manifest = read_bundle(bundle, public_key).manifest
    if trigger is not None:
        _show_trigger(_named(trigger, manifest, bundle))
        return
    show(f"{bundle}: {describe.subject(manifest)}", "bold")
    signed = [("signature", f"matches {public_key}")] if public_key else []
    _show_facts([*describe.facts(manifest.provenance), *signed])
    show_findings(manifest, bundle)
    show()
    key: list[str | Path] = ["--public-key", public_key] if public_key else []
    show_command("Scan with:", "vbd-scan", "IMAGES", "--bundle", bundle, *key)


def show_findings(manifest: Manifest, bundle: Path, most: int | None = None) -> None:
    """What was found, set aside and searched for: the first `most` of each, or all."""
    triggers, dismissed, noun = manifest.triggers, manifest.dismissed, describe.noun(manifest)
    groups, warnings = manifest.worth_a_look, manifest.label_warnings
    show()
    if triggers:
        affected = counted(sum(trigger.images_affected for trigger in triggers), "training image")
        show(f"{counted(len(triggers), noun)} found, on {affected}", "bold red")
        _show_triggers(triggers[:most])
    elif describe.is_unsearched(manifest):
        show("This set could not be searched, so this bundle can flag nothing.", "bold yellow")
    else:
        show(f"No {noun} found, so this bundle can flag nothing.", "bold")
        show_sentences(describe.not_ruled_out(manifest))
    _show_list(
        "Worth a look, flagging nothing (a report has their pictures)",
        [f"{describe.target(group)}: {group.summary}" for group in groups[:most]],
    )
    _show_list(
        "Labels in doubt, flagging nothing",
        [f"{warning.label}: {describe.relabelled(warning)}." for warning in warnings[:most]],
    )
    if dismissed:
        show()
        show(f"{counted(len(dismissed), 'finding')} dismissed, flagging nothing", "bold")
        _show_table(
            ("Class", "Size", "Place (x,y)", ">Images", "Reason"),
            [
                (describe.target(d), describe.size(d), describe.place(d), f"{d.images:,}", d.reason)
                for d in dismissed[:most]
            ],
        )
    if small := manifest.not_judged:
        show()
        names = describe.some(small, most or len(small))
        show(f"Not judged, for too few images: {names}", "yellow")
    _show_list(
        "Searches", [f"{describe.search_name(s)} ({s.status}): {s.note}" for s in manifest.searches]
    )
    if most and max(map(len, (triggers, dismissed, small, groups, warnings))) > most:
        show()
        show_command(f"Each list stops at {most}. For all of it:", "vbd", "inspect", bundle)


def show_command(purpose: str, *words: str | Path) -> None:
    show(purpose)
    show(f"  {shell(*words)}", "bold")


def show_sentences(text: str, indent: str = "", style: str | None = None) -> None:
    """Folded between words, with later lines indented further."""
    lines = textwrap.wrap(
        printable(text),
        LINE_WIDTH,
        initial_indent=indent,
        subsequent_indent=indent * 2,
        break_long_words=False,
        break_on_hyphens=False,
    )
    for line in lines:
        show(line, style)


def _show_list(heading: str, items: Sequence[str]) -> None:
    if items:
        show()
        show(heading, "bold")
    for item in items:
        show_sentences(item, "  ")


def _show_triggers(triggers: Sequence[Trigger]) -> None:
    """Two tables, so that each fits 80 columns, and each mark in words."""
    _show_table(
        ("Trigger", "Class", "Size", "Place (x,y)", ">α", ">Attack success", ">Images"),
        [
            (
                trigger.id,
                describe.target(trigger),
                describe.size(trigger) if trigger.kind == "overlay" else trigger.kind,
                describe.place(trigger) if trigger.kind == "overlay" else "–",
                describe.alpha(trigger),
                describe.percent(trigger.attack_success),
                f"{trigger.images_affected:,}",
            )
            for trigger in triggers
        ],
    )
    _show_list("In words", [f"{t.id}: {t.summary}" for t in triggers if t.summary])
    show()
    show("Expected of a scan, for images labelled with its class / for any other", "bold")
    _show_table(
        ("Trigger", "Recall", "False alarms", "Goes with"),
        [(t.id, *_expected(t), describe.goes_with(t, NAMED_CLASSES)) for t in triggers],
    )


def _expected(trigger: Trigger) -> tuple[str, str]:
    both = (trigger.own_class, trigger.any_class)
    return (
        " / ".join(describe.percent(threshold.expected_recall) for threshold in both),
        " / ".join(describe.percent(threshold.expected_false_alarms) for threshold in both),
    )


def _show_trigger(trigger: Trigger) -> None:
    _show_triggers([trigger])
    show()
    view = trigger.view
    _show_facts(
        [
            ("detector reads", trigger.reads),
            ("view", f"{view.width}×{view.height}, {view.anchor}"),
            ("goes with", describe.goes_with(trigger, len(trigger.classes))),
            *describe.facts(trigger.evidence),
        ]
    )


def _named(name: str, manifest: Manifest, bundle: Path) -> Trigger:
    for trigger in manifest.triggers:
        if trigger.id == name:
            return trigger
    known = describe.some([trigger.id for trigger in manifest.triggers], 10) or "none"
    raise VbdError(f"{bundle} has no trigger {name}. It has {known}.")


def _show_facts(facts: Iterable[tuple[str, str]]) -> None:
    for name, value in facts:
        show(f"  {name}: {value}")


def _show_table(headings: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    """A line a row, never cut or folded, so that grep finds it. `>` marks a right-hand column."""
    lines = [[heading.lstrip(">") for heading in headings]]
    lines += [[printable(cell) for cell in row] for row in rows]
    widths = [min(WIDEST_PADDING, max(map(cell_len, cells))) for cells in zip(*lines, strict=True)]
    for number, line in enumerate(lines):
        cells = []
        for heading, cell, width in zip(headings, line, widths, strict=True):
            gap = " " * (width - cell_len(cell))
            cells.append(gap + cell if heading.startswith(">") else cell + gap)
        show("  ".join(cells).rstrip(), None if number else "underline")
