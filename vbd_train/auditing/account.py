"""What an audit came to: its exit code, and the few lines that it ends with."""

from collections.abc import Collection, Iterator
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from vbd_scan.outputs import describe
from vbd_scan.report import Collector, render_report
from vbd_scan.report.conclusion import Conclusion, conclude
from vbd_scan.station.summary import CLEAN, MOST_NAMED, TROUBLE, Summary
from vbd_scan.text import counted
from vbd_train.auditing.tables import note_id
from vbd_train.dataset import Annotations
from vbd_train.loading import Loaded


def notes_on(loaded: Loaded) -> list[str]:
    """How a set was read."""
    data = loaded.dataset
    labels = f"in {len(data.classes):,} classes" if len(data.classes) > 1 else "with no labels"
    labels = "with their annotations" if data.annotations and len(data.classes) < 2 else labels
    size = f"{data.view.width}×{data.view.height}"
    return [
        f"Layout: {loaded.layout}",
        *([f"Labels: {loaded.labels}"] if data.classes or not data.annotations else []),
        *_on_annotations(data.annotations),
        *loaded.notes,
        f"Read {counted(len(data.labels), 'image')} {labels}, at {size}.",
    ]


def _on_annotations(given: Annotations) -> Iterator[str]:
    def line(name: str, known: np.ndarray, what: str) -> str:
        return f"{name}: for {counted(int(known.sum()), 'image')}, {what}."

    if boxes := given.boxes:
        classes = counted(len(boxes.classes), "class", "classes")
        yield line("Boxes", boxes.known, f"{len(boxes.rows):,} of {classes}")
    if masks := given.masks:
        yield line("Masks", masks.known, f"of {len(masks.classes):,} classes")
    if labels := given.labels:
        yield line("Several labels", labels.known, f"of {len(labels.names):,} classes")
    if words := given.words:
        yield line("Captions", words.known, f"with {len(words.names):,} recurring words and pairs")


@dataclass(frozen=True)
class Account:
    """A search of `loaded`, and the scan of all of `subject` that followed."""

    subject: str
    loaded: Loaded
    summary: Summary
    collector: Collector
    ignore: Collection[str] = ()

    def __post_init__(self) -> None:
        self.collector.refused = self.summary.unexamined.refused

    @property
    def exit_code(self) -> int:
        """The scan's, but a set that could not be searched is never called clean."""
        code = self.summary.exit_code
        unsearched = describe.is_unsearched(self.collector.bundle.manifest)
        return TROUBLE if code == CLEAN and unsearched else code

    @property
    def conclusion(self) -> Conclusion:
        return conclude(self.collector, self.ignore, self.summary.complete, training=True)

    def figures(self) -> dict[str, Any]:
        """What `summary.json` holds."""
        manifest, counts = self.collector.bundle.manifest, self.summary.verdicts
        triggers = [
            {
                "id": trigger.id,
                "kind": trigger.kind,
                "target_class": trigger.target_class,
                "flagged": self.collector.tallies[trigger.id].flagged,
                "ignored": trigger.id in self.ignore,
                "summary": trigger.summary or f"{describe.form(trigger)}.",
            }
            for trigger in manifest.triggers
        ]
        notes = [
            {
                "id": note_id(at),
                "target_class": g.target_class,
                "images": g.images,
                "summary": g.summary,
            }
            for at, g in enumerate(manifest.worth_a_look)
        ]
        return {
            "exit_code": self.exit_code,
            "images": counts.total(),
            "poisoned": counts["poisoned"],
            "errors": counts["error"],
            "triggers": triggers,
            "notes": notes,
            "searches": [asdict(search) for search in manifest.searches],
        }

    def page(self, review: str = "") -> str:
        scan = self.summary.notes(self.collector.bundle.manifest, self.ignore)
        notes = [*notes_on(self.loaded), *self._only_scanned(), *scan]
        complete = self.summary.complete
        return render_report(
            self.collector, self.subject, notes, self.ignore, complete, True, review, "audit"
        )

    def parts(self) -> list[tuple[str, list[str]]]:
        """Headings with their lines: what was found, and what was left open."""
        conclusion, manifest = self.conclusion, self.collector.bundle.manifest
        meaning = [] if conclusion.tone == "poison" else [conclusion.meaning.strip()]
        found = (f"{conclusion.headline}.", [*meaning, *self._found()])
        gaps = {
            heading: [
                f"{s.search}: {s.note}" for s in describe.gaps(manifest) if s.status == status
            ]
            for status, heading in (
                ("skipped", "Not searched for:"),
                ("limited", "Searched, with limits:"),
            )
        }
        rest = [("Not examined:", list(self._left_open())), *gaps.items()]
        return [found, *(part for part in rest if part[1])]

    def _found(self) -> Iterator[str]:
        """The worst triggers, then whatever flags nothing but deserves a look."""
        manifest, tallies = self.collector.bundle.manifest, self.collector.tallies
        unlabelled = describe.is_unlabelled(manifest)
        triggers = sorted(manifest.triggers, key=lambda trigger: -tallies[trigger.id].flagged)
        for trigger in triggers[:MOST_NAMED]:
            where = "" if unlabelled else f" ({describe.target(trigger)})"
            flagged = f"{tallies[trigger.id].flagged:,} flagged"
            flagged = "ignored" if trigger.id in self.ignore else flagged
            what = trigger.summary or f"{describe.form(trigger)}."
            yield f"{trigger.id}{where}, {flagged}: {what}"
        if len(triggers) > MOST_NAMED:
            yield f"And {counted(len(triggers) - MOST_NAMED, 'more ' + describe.noun(manifest))}."
        if manifest.dismissed and not triggers:
            yield f"Dismissed as natural: {counted(len(manifest.dismissed), 'pattern')}."
        if groups := manifest.worth_a_look:
            classes = list(dict.fromkeys(map(describe.target, groups)))
            where = "" if unlabelled else f" in {describe.some(classes, MOST_NAMED)}"
            yield f"Worth a look, but perhaps natural: {counted(len(groups), 'group')}{where}."
        if warnings := manifest.label_warnings:
            worst, rest = warnings[0], len(warnings) - 1
            more = f"; so do many in {counted(rest, 'other class', 'other classes')}" * bool(rest)
            yield f"Labels in doubt in {worst.label}: {describe.relabelled(worst)}{more}."

    def _left_open(self) -> Iterator[str]:
        """The files and classes that were not examined."""
        manifest, summary = self.collector.bundle.manifest, self.summary
        yield from (f"{error.path}: {error.reason}" for error in summary.first_errors)
        if summary.verdicts["error"] > MOST_NAMED:
            yield f"And {counted(summary.verdicts['error'] - MOST_NAMED, 'more error')}."
        yield from summary.unexamined.lines()
        yield from self._only_scanned()
        if manifest.not_judged:
            yield f"Classes too small to search: {describe.some(manifest.not_judged, MOST_NAMED)}."

    def _only_scanned(self) -> Iterator[str]:
        scanned = self.summary.verdicts.total() - self.summary.verdicts["error"]
        if (others := scanned - len(set(self.loaded.paths))) > 0:
            yield (
                f"Outside the dataset proper, {counted(others, 'image')} had a scan for what was "
                "found in it, but no search for other triggers."
            )
