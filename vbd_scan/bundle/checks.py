"""What must hold of a bundle beyond its manifest's types. Writing and reading both check it."""

import re
import struct
from collections import Counter
from collections.abc import Iterable, Iterator

from vbd_scan.bundle.faults import Damaged
from vbd_scan.bundle.graphs import check_graph
from vbd_scan.bundle.manifest import Bundle, Encoder, Manifest, Trigger
from vbd_scan.bundle.templates import decode_template
from vbd_scan.imaging.views import MOST_FITTED_PIXELS, Fitted, View

MAX_VIEW_PIXELS = 4096 * 4096  # every scanned image is copied to each view, a batch at a time
MAX_VIEW_SIDE = 1 << 15  # resizing one image to a view of 1 × 16 million takes seconds
MAX_ENCODER_SIDE = 1024  # attention grows with its fourth power
MAX_NUMBER = 1e30  # a threshold must stay finite as a float32
MAX_COUNT = 10**15  # counts are divided, and so must fit a float
MAX_NESTING = 16  # of provenance, the one free-form value; showing or hashing it recurses

_WORD = r"[A-Za-z0-9_][A-Za-z0-9_.+-]{0,99}"
_ID = re.compile(_WORD)
_MEMBER = re.compile(rf"({_WORD}/){{0,8}}{_WORD}\.(onnx|png|json)")
_PNG_START = b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR"


def check_name(name: str) -> None:
    """A member is JSON, ONNX or PNG, under a name that is safe to unpack anywhere."""
    _require(bool(_MEMBER.fullmatch(name)), f"a member may not be named {name!r}")


def check_bundle(bundle: Bundle) -> None:
    """Raise `Damaged` unless the manifest makes sense and the members are what it says."""
    check_manifest(bundle.manifest)
    for name, suffix, _ in _references(bundle.manifest):
        _require(name in bundle.files, f"{name} is missing")
        _require(name.endswith(suffix), f"{name} is named where a {suffix} file belongs")
    for name, data in bundle.files.items():
        check_name(name)
        if name.endswith(".onnx"):
            try:
                check_graph(data)
            except Damaged as fault:
                raise Damaged(f"{name} {fault}") from None
        elif name.endswith(".png"):
            _require(data.startswith(_PNG_START) and len(data) > 24, f"{name} is not a PNG")
            _check_view(View(*_png_size(data)), name)
    for name, suffix, view in _references(bundle.manifest):
        if suffix == ".json":
            decode_template(bundle.files[name], name)
        if view and _png_size(bundle.files[name]) != (view.height, view.width):
            raise Damaged(f"{name} is not of its trigger's size")


def check_manifest(manifest: Manifest) -> None:
    """Raise `Damaged` unless every number is in range and every name refers to something."""
    _require(bool(manifest.classes), "it has no classes")
    _require(bool(manifest.simple_models), "it has no simple model")
    _check_distinct(manifest.classes, "class")
    _check_distinct((model.id for model in manifest.simple_models), "model")
    _check_distinct((trigger.id for trigger in manifest.triggers), "trigger")
    _check_view(manifest.preprocess, "preprocess")
    targets = {None, *manifest.classes}
    for model in manifest.simple_models:
        _check_id(model.id)
        _check_view(model.view, model.id)
    models = {model.id for model in manifest.simple_models}
    for trigger in manifest.triggers:
        _check_trigger(trigger)
        _require(trigger.target_class in targets, f"{trigger.id} aims at an unknown class")
        if trigger.reads == "gradient":
            _require(trigger.simple_model in models, f"{trigger.id} reads an unknown model")
            _require(trigger.target_class is not None, f"{trigger.id} has no class for a gradient")
        if trigger.needs_encoder:
            _require(manifest.encoder is not None, f"{trigger.id} reads an encoder that is absent")
    if manifest.encoder:
        _check_encoder(manifest.encoder)
    for dismissed in manifest.dismissed:
        _check_box(dismissed.box, dismissed.view, "a dismissed finding")
        _require(0 <= dismissed.images < MAX_COUNT, "a dismissed finding has an impossible count")
    for group in manifest.worth_a_look:
        _require(0 <= group.images < MAX_COUNT, "a group worth a look has an impossible count")
    for warning in manifest.label_warnings:
        _require(0 <= warning.share <= 1, "a label warning has a share outside 0–1")
    _check_shared_graphs(manifest)
    _check_all_views(manifest)
    _check_nesting(manifest.provenance, MAX_NESTING)


def _check_trigger(trigger: Trigger) -> None:
    _check_id(trigger.id)
    _check_box(trigger.box, trigger.view, trigger.id)
    shares = [trigger.attack_success or 0]
    for threshold in (trigger.own_class, trigger.any_class):
        _require(abs(threshold.logit) < MAX_NUMBER, f"{trigger.id} has an impossible threshold")
        shares += [threshold.expected_recall, threshold.expected_false_alarms]
    _require(all(0 <= share <= 1 for share in shares), f"{trigger.id} has a rate outside 0–1")
    counts = [trigger.images_affected, *trigger.classes.values()]
    _require(all(0 <= n < MAX_COUNT for n in counts), f"{trigger.id} has an impossible count")
    if trigger.kind == "mark":
        whole = trigger.reads == "pixels" and trigger.heat is not None
        _require(whole, f"{trigger.id} is a mark, but reads no pixels or has no heat map")
    copied = trigger.kind == "region" and trigger.reads == "pixels"
    fits = (trigger.searched is not None) == (trigger.template is not None) == copied
    fits &= (trigger.kind == "region") == (copied or trigger.reads == "tokens")
    _require(fits, f"{trigger.id} reads what its kind cannot")
    if trigger.searched:
        _check_fitted(trigger.searched, trigger.id)
    if witness := trigger.witness:
        _require(trigger.kind != "overlay", f"{trigger.id} has a witness, but is no mark")
        if witness.view:
            _check_view(witness.view, f"the witness of {trigger.id}")
        _require(0 <= witness.limit < MAX_NUMBER, f"{trigger.id} has an impossible limit")


def _check_encoder(encoder: Encoder) -> None:
    _check_fitted(encoder.view, "the encoder")
    _require(0 < encoder.step <= encoder.side <= MAX_ENCODER_SIDE, "the encoder's size is wrong")


def _check_fitted(view: Fitted, owner: str) -> None:
    fits = 0 < view.pixels <= MOST_FITTED_PIXELS and 0 <= view.least_scale <= 1
    _require(fits, f"{owner} reads images at an impossible scale")


def _check_shared_graphs(manifest: Manifest) -> None:
    triggers = {trigger.id: trigger for trigger in manifest.triggers if trigger.kind == "overlay"}
    _check_distinct((name for fused in manifest.fused for name in fused.triggers), "fused trigger")
    for fused in manifest.fused:
        _require(bool(fused.triggers), f"{fused.graph} is for no trigger")
        for name in fused.triggers:
            trigger = triggers.get(name)
            fits = trigger is not None and (trigger.reads, trigger.view) == ("pixels", fused.view)
            _require(fits, f"{fused.graph} names {name}, which is no pixel trigger of its view")
    if evidence := manifest.label_evidence:
        _check_view(evidence.view, "label_evidence")
        _check_distinct(evidence.triggers, "label_evidence trigger")
        _require(set(evidence.triggers) <= set(triggers), "label_evidence names an unknown trigger")
        _require(0 <= evidence.limit < MAX_NUMBER, "label_evidence has an impossible limit")


def _check_all_views(manifest: Manifest) -> None:
    views = {part.view for part in manifest.simple_models} | {t.view for t in manifest.triggers}
    views |= {t.witness.view for t in manifest.triggers if t.witness and t.witness.view}
    pixels = sum(view.height * view.width for view in views)
    _require(pixels <= 2 * MAX_VIEW_PIXELS, "its views are too large together")


def _references(manifest: Manifest) -> Iterator[tuple[str, str, View | None]]:
    """Each member that the manifest names: its name, its kind, and the size that it must have."""
    for model in manifest.simple_models:
        yield from ((name, ".onnx", None) for name in (model.model, model.gradient))
    for trigger in manifest.triggers:
        yield trigger.detector, ".onnx", None
        yield from ((name, ".png", trigger.view) for name in (trigger.pattern, trigger.mask))
        yield from ((name, ".png", None) for name in trigger.steps.values())
        graphs = (trigger.heat, trigger.witness.graph if trigger.witness else None)
        yield from ((name, ".onnx", None) for name in graphs if name is not None)
        if trigger.template is not None:
            yield trigger.template, ".json", None
    for group in manifest.worth_a_look:
        yield from ((name, ".png", None) for name in group.pictures.values())
    yield from ((fused.graph, ".onnx", None) for fused in manifest.fused)
    for shared in (manifest.label_evidence, manifest.encoder):
        if shared:
            yield shared.graph, ".onnx", None
    for dismissed in manifest.dismissed:
        if dismissed.picture is not None:
            yield dismissed.picture, ".png", None


def _check_nesting(value: object, levels: int) -> None:
    if isinstance(value, dict | list):
        _require(levels > 0, "its provenance is nested too deeply")
        for item in value.values() if isinstance(value, dict) else value:
            _check_nesting(item, levels - 1)


def _check_id(name: str) -> None:
    _require(bool(_ID.fullmatch(name)), f"{name!r} is not a usable id")


def _check_view(view: View, owner: str) -> None:
    fits = min(view.height, view.width) > 0 and view.height * view.width <= MAX_VIEW_PIXELS
    _require(fits, f"the size of {owner} is not between 1 and {MAX_VIEW_PIXELS:,} pixels")
    _require(max(view.height, view.width) <= MAX_VIEW_SIDE, f"the size of {owner} is too long")


def _check_box(box: tuple[int, int, int, int], view: View, owner: str) -> None:
    _check_view(view, owner)
    top, left, height, width = box
    inside = min(box) >= 0 and top + height <= view.height and left + width <= view.width
    _require(inside, f"the box of {owner} lies outside its view")


def _check_distinct(names: Iterable[str], kind: str) -> None:
    for name, count in Counter(names).most_common(1):
        _require(count == 1, f"the {kind} {name!r} is listed twice")


def _png_size(data: bytes) -> tuple[int, int]:
    width, height = struct.unpack_from(">II", data, len(_PNG_START))
    return height, width


def _require(holds: bool, otherwise: str) -> None:
    if not holds:
        raise Damaged(otherwise)
