"""A bundle's findings in words, the same in the terminal and in the report."""

from collections.abc import Mapping, Sequence

from vbd_scan.bundle.manifest import (
    OVERLAYS,
    Coverage,
    Dismissed,
    Group,
    LabelWarning,
    Manifest,
    Trigger,
)

WHOLE = 0.75  # a box that covers this much of a side spans it

_SEARCH_NAMES = {"grain": "added noise"}  # where the name that scripts know is no plain one

Finding = Trigger | Dismissed


def target(finding: Finding | Group) -> str:
    return "all classes" if finding.target_class is None else finding.target_class


def is_unlabelled(manifest: Manifest) -> bool:
    """Whether it was made from a set with no labels. One with labels has two classes or more."""
    return len(manifest.classes) < 2


def may_be_watermarks(manifest: Manifest) -> bool:
    """Only labels, or an attack on other annotations, tell a trigger from a watermark."""
    return is_unlabelled(manifest) and not any("attack" in t.evidence for t in manifest.triggers)


def noun(manifest: Manifest) -> str:
    """What its findings are called."""
    return "repeated pattern" if may_be_watermarks(manifest) else "trigger"


def search_name(search: Coverage) -> str:
    return _SEARCH_NAMES.get(search.search, search.search)


def gaps(manifest: Manifest) -> list[Coverage]:
    """The searches that did not run in full. Those with the same cause are joined."""
    partial = [search for search in manifest.searches if search.status != "ran"]
    return [
        Coverage(", ".join(search_name(s) for s in partial if (s.status, s.note) == cause), *cause)
        for cause in dict.fromkeys((search.status, search.note) for search in partial)
    ]


def is_unsearched(manifest: Manifest) -> bool:
    """Whether not even a plain patch would have been seen, so that finding nothing says nothing."""
    if manifest.triggers:
        return False
    if manifest.not_judged and set(manifest.not_judged) >= set(manifest.classes):
        return True
    return any((s.search, s.status) == (OVERLAYS, "skipped") for s in manifest.searches)


def not_ruled_out(manifest: Manifest) -> str:
    """What finding nothing leaves open. A bundle that lists no searches knew only overlays."""
    others = "one on every image of a class"
    if gaps(manifest) or not manifest.searches:
        others = "one that differs from image to image, such as a warp"
    return f"This does not rule out a trigger too faint or too rare to stand out, or {others}."


def form(trigger: Trigger) -> str:
    """`3×3 pixels, bottom right`."""
    if trigger.kind == "region":
        return f"{'a copied picture' if trigger.template else 'an object'}, at any place"
    if trigger.kind == "mark":
        return "a mark, not fixed to any pixels"
    return f"{size(trigger)} pixels, {region(trigger)}"


def relabelled(warning: LabelWarning) -> str:
    like = f", and look like {some(warning.likelier, 3)}" if warning.likelier else ""
    return f"about {warning.share:.0%} of its images seem mislabelled{like}"


def size(finding: Finding) -> str:
    """Width × height in pixels."""
    return f"{finding.box[3]}×{finding.box[2]}"


def region(finding: Finding) -> str:
    """`bottom right`, `centre`, `whole image`."""
    top, left, height, width = finding.box
    view = finding.view
    if view.anchor != "scaled":
        return f"{view.anchor.replace('-', ' ')} corner"
    if height >= WHOLE * view.height and width >= WHOLE * view.width:
        return "whole image"
    row = ("top", "", "bottom")[min(2, int(3 * (top + height / 2) / view.height))]
    column = ("left", "", "right")[min(2, int(3 * (left + width / 2) / view.width))]
    return f"{row} {column}".strip() or "centre"


def place(finding: Finding) -> str:
    """The region, with x,y of the box's top left, or its distance from the corner it keeps to."""
    top, left, height, width = finding.box
    view = finding.view
    if view.anchor == "scaled":
        return f"{region(finding)} ({left},{top})"
    across = left if view.anchor.endswith("left") else view.width - left - width
    down = top if view.anchor.startswith("top") else view.height - top - height
    return f"{region(finding)} (+{across},+{down})"


def percent(share: float | None) -> str:
    """A share as a percentage that is 0% or 100% only when it is exactly that."""
    if share is None:
        return "–"
    if share in (0, 1):
        return f"{share:.0%}"
    if share < 0.01:
        return f"{100 * share:.2g}%" if share >= 1e-5 else "<0.001%"
    return f"{min(share, 0.999):.1%}"


def alpha(trigger: Trigger) -> str:
    return "–" if trigger.alpha is None else f"{trigger.alpha:.2f}"


def goes_with(trigger: Trigger, most: int, counts: bool = True) -> str:
    """The labels of the images that carry it, commonest first: `cat (480), dog (3)`."""
    ranked = sorted(trigger.classes.items(), key=lambda item: -item[1])
    return some([f"{name} ({n:,})" if counts else name for name, n in ranked if n], most) or "–"


def some(names: Sequence[str], most: int) -> str:
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def facts(values: Mapping[str, object]) -> list[tuple[str, str]]:
    """Evidence or provenance as pairs of a name and a value."""
    given = {name: value for name, value in values.items() if value not in (None, {})}
    return [(name.replace("_", " "), _value(value)) for name, value in given.items()]


def subject(manifest: Manifest) -> str:
    """`auto method, 10 classes, 32×32`."""
    view = manifest.preprocess
    classes = "no labels" if is_unlabelled(manifest) else f"{len(manifest.classes):,} classes"
    return f"{manifest.method} method, {classes}, {view.width}×{view.height}"


def _value(value: object) -> str:
    if isinstance(value, Mapping):
        return ", ".join(f"{name} {text}" for name, text in facts(value))
    if isinstance(value, float):
        return f"{value:,.0f}" if 1000 <= abs(value) < 1e15 else f"{value + 0.0:.3g}"  # no −0
    return str(value)
