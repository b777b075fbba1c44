"""What a scan came to: its counts, its closing words and its exit code."""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field

from vbd_scan.bundle.manifest import Manifest
from vbd_scan.datasets.unexamined import Unexamined
from vbd_scan.outputs.describe import not_ruled_out, some
from vbd_scan.text import counted
from vbd_scan.verdict import CLEAN, POISONED, TROUBLE, Verdict

MOST_NAMED = 5  # triggers, errors or classes in one line


@dataclass
class Summary:
    """Counts that grow as a scan runs. Verdicts include those of a resumed file."""

    verdicts: Counter[str] = field(default_factory=Counter)
    triggers: Counter[tuple[str | None, str | None]] = field(default_factory=Counter)
    first_errors: list[Verdict] = field(default_factory=list)
    unexamined: Unexamined = field(default_factory=Unexamined)
    earlier: int = 0
    masks: int = 0  # clean ones, in an audit
    labelled: int = 0
    disputed: int = 0
    resized: int = 0
    overlays: int = 0
    not_drawn: int = 0
    moved: int = 0
    in_archives: int = 0  # flagged, but not files of their own
    not_moved: int = 0
    arriving: int = 0  # files that were not whole yet when a watch stopped
    complete: bool = False

    def count(self, verdicts: list[Verdict]) -> None:
        others = [verdict for verdict in verdicts if verdict.verdict != "clean"]
        self.verdicts["clean"] += len(verdicts) - len(others)
        for verdict in others:
            self.verdicts[verdict.verdict] += 1
            if verdict.verdict == "poisoned":
                self.triggers[verdict.trigger, verdict.target_class] += 1
            elif len(self.first_errors) < MOST_NAMED:
                self.first_errors.append(verdict)

    def waive(self, verdict: Verdict) -> bool:
        """Count it as skipped instead, if it is an error that --skip accepts."""
        waived = verdict.verdict == "error" and self.unexamined.accepts(verdict.path)
        if waived:
            self.unexamined.add_accepted(verdict.path, verdict.reason or "")
        return waived

    @property
    def exit_code(self) -> int:
        if not self.complete or self.not_moved:
            return TROUBLE
        if self.verdicts["poisoned"]:
            return POISONED
        unexamined = self.verdicts["error"] + self.arriving + self.unexamined.refused
        return CLEAN if self.verdicts["clean"] and not unexamined else TROUBLE

    def headline(self) -> str:
        counts = self.verdicts
        opening = "Scanned" if self.complete else "Cut short after"
        return (
            f"{opening} {counted(counts.total(), 'image')}: {counts['poisoned']:,} poisoned, "
            f"{counts['clean']:,} clean, {counted(counts['error'], 'error')}."
        )

    def findings(self) -> list[str]:
        """The commonest triggers and the first errors."""
        lines = [
            f"{name} ({'all classes' if target is None else target}): {counted(count, 'image')}"
            for (name, target), count in self.triggers.most_common(MOST_NAMED)
        ]
        if len(self.triggers) > MOST_NAMED:
            lines.append(f"and {counted(len(self.triggers) - MOST_NAMED, 'more trigger')}")
        lines += [f"Not examined: {error.path}: {error.reason}" for error in self.first_errors]
        if self.verdicts["error"] > MOST_NAMED:
            lines.append(f"and {counted(self.verdicts['error'] - MOST_NAMED, 'more error')}")
        return lines

    def notes(self, manifest: Manifest, ignore: Collection[str]) -> list[str]:
        """All else that bears on how to read the verdicts."""
        size = f"{manifest.preprocess.width}×{manifest.preprocess.height}"
        labels = "a trigger is more sensitive in its own class"
        if manifest.method == "paper":
            labels = (
                "a paper bundle shows an image only to its own class's detectors "
                "(--no-labels shows it to all)"
            )
        unlabelled = self.verdicts.total() - self.verdicts["error"] if not self.earlier else 0
        notes = [
            (self.earlier, "Resumed after {}.", "earlier verdict"),
            (self.masks, "Examined, but not counted as images: {} of masks or caches.", "file"),
            (self.resized, f"Resized {{}} to the bundle's {size}.", "image"),
            (self.disputed, "Kept the worst of several readings or frames for {}.", "image"),
            (self.labelled, f"Used a label for {{}}: {labels}.", "image"),
            (unlabelled - self.labelled, "No label was used for {}.", "image"),
            (self.overlays, "Drew {}.", "flagged image"),
            (self.not_drawn, "No picture of {} that changed or vanished meanwhile.", "image"),
            (self.moved, "Quarantined {}. `vbd restore`, given that folder, undoes it.", "file"),
            (self.in_archives, "Not quarantined: {} inside archives.", "poisoned image"),
            (self.not_moved, "Could not quarantine {}.", "poisoned file"),
            (self.arriving, "Not scanned: {} still arriving.", "file"),
        ]
        lines = self.unexamined.lines()
        lines += [text.replace("{}", counted(n, noun), 1) for n, text, noun in notes if n > 0]
        if ignore:
            lines.append(f"Ignored: {some(sorted(ignore), MOST_NAMED)}.")
        if manifest.not_judged:
            names = some(manifest.not_judged, MOST_NAMED)
            lines.append(f"Too small to search for triggers when the bundle was made: {names}.")
        return lines

    def caveat(self, manifest: Manifest) -> str | None:
        """What a clean result leaves open."""
        if self.verdicts["poisoned"] or not self.verdicts["clean"] or not self.complete:
            return None
        return (
            f"Clean means that none of this bundle's triggers was seen. {not_ruled_out(manifest)}"
        )
