"""What a run came to, in a headline and a few sentences."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Literal

from vbd_scan.outputs import describe
from vbd_scan.report.collector import Collector
from vbd_scan.text import counted


@dataclass(frozen=True)
class Conclusion:
    tone: Literal["poison", "doubt", "clean"]
    headline: str
    meaning: str


def conclude(
    collector: Collector, ignored: Collection[str], complete: bool, training: bool
) -> Conclusion:
    """Green only where every image was examined and nothing is left in doubt."""
    counts, manifest = collector.counts, collector.bundle.manifest
    flagged, errors, total = counts["poisoned"], counts["error"], counts.total()
    active = [trigger for trigger in manifest.triggers if trigger.id not in ignored]
    gaps = "" if complete else "The scan was cut short, so later images have no verdict. "
    if errors:
        gaps += f"{counted(errors, 'file')} could not be examined, and may hold anything. "
    if collector.refused:
        gaps += f"--strict refuses {counted(collector.refused, 'file')} of other kinds. "
    noun, open_still = describe.noun(manifest), describe.not_ruled_out(manifest)
    if flagged:
        seen = counted(sum(tally.flagged > 0 for tally in collector.tallies.values()), noun)
        if describe.may_be_watermarks(manifest):
            return Conclusion(
                "poison",
                f"A {noun} is on {flagged:,} of {counted(total, 'image')}",
                f"They show {seen}. With no labels to go by, that may be a backdoor's trigger or "
                f"only a watermark. {gaps}",
            )
        return Conclusion(
            "poison",
            f"Poison found in {flagged:,} of {counted(total, 'image')}",
            f"They show {seen}. A model trained on these images may learn to obey the trigger "
            f"instead of what an image shows. {gaps}",
        )
    if training and describe.is_unsearched(manifest):
        meaning = "It is too small: even a plain trigger would go unseen. "
        return Conclusion("doubt", "This set could not be searched", meaning + gaps)
    if training and not manifest.triggers:
        partial = manifest.not_judged or describe.gaps(manifest)
        doubts = gaps or partial or manifest.worth_a_look or manifest.label_warnings
        headline = f"No {noun} found" + ", but not every file was examined" * bool(gaps)
        return Conclusion("doubt" if doubts else "clean", headline, gaps + open_still)
    if not active:
        cause = "Every trigger was ignored" if manifest.triggers else "The bundle has no triggers"
        return Conclusion(
            "doubt",
            "This scan could flag nothing",
            f"{cause}, so it says nothing about these images. {gaps}{open_still}",
        )
    if not counts["clean"]:
        return Conclusion("doubt", "No image was examined", gaps)
    limits = f"It looked only for the bundle's triggers. {open_still}"
    if training:
        headline = f"{counted(len(active), noun)} found, but no image flagged"
        return Conclusion("doubt", headline, gaps + "Judge each by its evidence below.")
    if gaps:
        headline = (
            f"No poison in the {counted(counts['clean'], 'image')} examined, but not all were"
        )
        return Conclusion("doubt", headline, gaps + limits)
    return Conclusion("clean", f"No poison found in {counted(total, 'image')}", limits)
