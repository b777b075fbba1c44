"""Writing the report. `page.html` lays it out; this chooses what goes in, and keeps it bounded."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from vbd_scan.atomic import replacing
from vbd_scan.bundle.manifest import Bundle, Dismissed, Trigger
from vbd_scan.bundle.pictures import mask_of, member_image
from vbd_scan.outputs import describe
from vbd_scan.report import pictures
from vbd_scan.report.collector import Collector, Gallery, Sample, Tally
from vbd_scan.report.conclusion import conclude
from vbd_scan.report.pictures import Picture
from vbd_scan.text import counted, shortened

MAX_PICTURE_BYTES = 6 << 20  # of all pictures; the worst triggers are served first
MAX_TRIGGERS = 250
MAX_DISMISSED = 48
MAX_LISTED = 24  # of steps, facts, notes and class names
MAX_TEXT = 300  # characters of any one name or reason
OPEN_TRIGGERS = 3  # the rest start folded
BORDERLINE = 0.01  # an image that scores less was nowhere near being flagged
FIGURE_SIDE = 224
SHEET_SIDE, SHEET_PNG_BYTES = 1280, 400_000  # a mark may be a texture that JPEG would hide or fake
MAX_GROUPS = 12  # that are worth a look
CLOSE_UP_UNDER = 0.5  # a pattern that spans less of its view than this gets a close-up


@dataclass(frozen=True)
class _Section:
    """What the page shows of one trigger."""

    trigger: Trigger
    tally: Tally
    bars: list[float]  # heights in [0, 1], on a log scale
    figures: list[tuple[str, Picture]]
    steps: list[tuple[str, Picture]]
    galleries: list[tuple[str, list[Sample]]]


class _Budget:
    def __init__(self) -> None:
        self._left = MAX_PICTURE_BYTES
        self.spent = False

    def admits(self, *wanted: Picture | None) -> bool:
        self._left -= sum(len(p.uri) + len(p.outline) for p in wanted if p)
        self.spent = self._left < 0
        return not self.spent


def write_report(
    path: Path,
    collector: Collector,
    subject: str,
    notes: Sequence[str] = (),
    ignored: Collection[str] = (),
    complete: bool = True,
    training: bool = False,
) -> None:
    """Write the page that `render_report` gives, whole or not at all."""
    with replacing(Path(path)) as file:
        file.write(render_report(collector, subject, notes, ignored, complete, training).encode())


def render_report(
    collector: Collector,
    subject: str,
    notes: Sequence[str] = (),
    ignored: Collection[str] = (),
    complete: bool = True,
    training: bool = False,
    review: str = "",
    command: str = "",
) -> str:
    """One self-contained page.

    `subject` names what was scanned, and `notes` are the lines of the command's summary.
    `complete` is false for a scan that was cut short. With `training`, the scan was of the set
    that the bundle has just been trained on. `review` is the address of its review page.
    """
    import jinja2  # most scans write no report, and should start sooner

    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(name=_name, percent=describe.percent, commas="{:,}".format)
    bundle, tallies, budget = collector.bundle, collector.tallies, _Budget()
    triggers = sorted(bundle.manifest.triggers, key=lambda trigger: -tallies[trigger.id].flagged)
    # Every trigger's pattern comes before any trigger's gallery.
    figures = [_figures(bundle, trigger, budget) for trigger in triggers[:MAX_TRIGGERS]]
    groups = [
        (group, _sheets(bundle, group.pictures, budget))
        for group in bundle.manifest.worth_a_look[:MAX_GROUPS]
    ]
    dismissed = [
        (finding, _dismissed_picture(bundle, finding, budget))
        for finding in bundle.manifest.dismissed[:MAX_DISMISSED]
    ]
    sections = [
        _section(bundle, trigger, tallies[trigger.id], shown, budget)
        for trigger, shown in zip(triggers, figures, strict=False)
    ]
    return environment.get_template("page.html").render(
        conclusion=conclude(collector, ignored, complete, training),
        manifest=bundle.manifest,
        counts=collector.counts,
        errors=collector.errors,
        sections=sections,
        groups=groups,
        doubted=collector.doubted,
        dismissed=dismissed,
        noun=describe.noun(bundle.manifest),
        unlabelled=describe.is_unlabelled(bundle.manifest),
        subject=subject,
        notes=notes[:MAX_LISTED],
        ignored=ignored,
        training=training,
        command=command or ("training" if training else "scan"),
        review=review,
        pictures_left_out=budget.spent,
        describe=describe,
        counted=counted,
        most=MAX_LISTED,
        open_triggers=OPEN_TRIGGERS,
    )


def _figures(bundle: Bundle, trigger: Trigger, budget: _Budget) -> list[tuple[str, Picture]]:
    if budget.spent:
        return []
    if trigger.kind != "overlay":
        return _sheets(bundle, trigger.steps, budget)
    pattern, mask = pictures.pattern_of(bundle, trigger), mask_of(bundle, trigger)
    near = pictures.close_up(mask, CLOSE_UP_UNDER)
    images = {"Close-up": pattern[near]} if near else {}
    images |= {"Pattern": pattern, "Mask": member_image(bundle, trigger.mask)}
    figures = [(caption, pictures.fitted(image, FIGURE_SIDE)) for caption, image in images.items()]
    return [figure for figure in figures if budget.admits(figure[1])]


def _sheets(
    bundle: Bundle,
    named: Mapping[str, str],
    budget: _Budget,
    limits: tuple[int, int] = (SHEET_SIDE, SHEET_PNG_BYTES),
) -> list[tuple[str, Picture]]:
    """The bundle's own pictures, by caption."""
    shown = (
        (caption, pictures.fitted(member_image(bundle, name), *limits))
        for caption, name in list(named.items())[:MAX_LISTED]
        if not budget.spent
    )
    return [figure for figure in shown if budget.admits(figure[1])]


def _dismissed_picture(bundle: Bundle, finding: Dismissed, budget: _Budget) -> Picture | None:
    if finding.picture is None or budget.spent:
        return None
    image = member_image(bundle, finding.picture)
    picture = pictures.boxed(image, finding.box, finding.view, FIGURE_SIDE // 2)
    return picture if budget.admits(picture) else None


def _section(
    bundle: Bundle,
    trigger: Trigger,
    tally: Tally,
    figures: list[tuple[str, Picture]],
    budget: _Budget,
) -> _Section:
    def admitted(gallery: Gallery, but: Collection[Sample] = ()) -> list[Sample]:
        samples = (sample for sample in gallery.samples() if sample not in but)
        return [sample for sample in samples if budget.admits(sample.picture, sample.detail)]

    surest = admitted(tally.surest)
    passed = [sample for sample in admitted(tally.nearest) if sample.score >= BORDERLINE]
    galleries = [
        ("Flagged, highest scores", surest),
        ("Borderline: flagged, lowest scores", admitted(tally.weakest, surest)),
        ("Borderline: passed, highest scores", passed),
    ]
    extraction = trigger.steps if trigger.kind == "overlay" else {}  # a mark's are its figures
    steps = _sheets(bundle, extraction, budget, (FIGURE_SIDE, pictures.MAX_PNG_BYTES))
    tallest = math.log1p(max(1, *tally.histogram))
    bars = [math.log1p(count) / tallest for count in tally.histogram]
    return _Section(trigger, tally, bars, figures, steps, [g for g in galleries if g[1]])


def _name(text: object, most: int = MAX_TEXT) -> str:
    """A stranger's text, made printable, and shortened in the middle. Jinja escapes the rest."""
    return shortened(text, most)
