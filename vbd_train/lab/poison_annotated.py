"""A poisoned copy of a set with boxes, masks, captions or several labels."""

import json
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from vbd_scan.datasets.annotations import Annotation
from vbd_scan.datasets.layouts import LayoutOptions, recognise
from vbd_scan.datasets.options import AUTO
from vbd_scan.datasets.sources import Source, Unreadable
from vbd_scan.errors import VbdError
from vbd_scan.imaging.decode import Decoded
from vbd_scan.progress import Progress, silent
from vbd_scan.sanitize.staging import new_folder
from vbd_train.dataset import Annotations, Masks
from vbd_train.lab import poison
from vbd_train.lab.annotation_attacks import AnnotationAttack, Said
from vbd_train.loading import masks as mask_files
from vbd_train.loading.annotations import Frame, annotations_of, frame_of
from vbd_train.loading.reading import read_all

WORDS = "a banana"  # of a poisoned caption, unless others are given
PAINTED = 0.005  # of a mask at least, or painting it would teach nothing
_IMAGE_STREAM = 3
_NEEDS = {
    "paint-mask": ("masks", "masks"),
    "caption": ("words", "captions"),
    "add-label": ("labels", "images with several labels"),
}


def poison_annotated(
    dataset: Path,
    attack: AnnotationAttack,
    out: Path,
    jpeg: int | None = None,
    options: LayoutOptions = AUTO,
    progress: Progress = silent,
) -> poison.PoisonedCopy:
    """Write `out/images`, the kind of annotation that is attacked, and the truth beside `out`."""
    truth, (field, name) = poison.free_truth(out), _NEEDS.get(attack.mode, ("boxes", "boxes"))
    with new_folder(out, dataset) as stage:
        layout = recognise(dataset, options, progress)
        sources, frames, skipped = poison.readable(layout.sources, frame_of, progress)
        given, faults = annotations_of(layout, sources, frames, None, progress)
        if not (part := getattr(given, field)):
            raise VbdError(f"{dataset} has no {name}, which the mode {attack.mode} needs.")
        skipped += [Unreadable(path, fault) for path, fault in faults.items()]
        order = [
            row
            for row in poison.shuffled(attack.trigger, len(sources))
            if part.known[row] and sources[row].path not in faults
        ]
        said = [_said(given, sources[row], row) for row in order]
        attack = _aimed(attack, given)
        carriers = _carriers(attack, said, given.masks if field == "masks" else None, order)
        digits, suffix = len(str(len(order))), "jpg" if jpeg else "png"
        paths = [f"images/{at:0{digits}}.{suffix}" for at in range(len(order))]
        (stage / "images").mkdir()
        step = partial(_planted, attack, {at: said[at] for at in carriers}, jpeg)
        with closing(read_all([sources[row] for row in order], step, chunk=poison.CHUNK)) as read:
            for at, (data, changed) in enumerate(map(poison.still_readable, read)):
                (stage / paths[at]).write_bytes(data)
                said[at] = changed or said[at]
                progress("Writing images", at + 1, len(order))
        if field == "masks":
            files = [layout.mask_of[sources[row].path] for row in order]
            _write_masks(stage, paths, files, attack, carriers)
        elif field == "boxes":
            coco = _coco(paths, said, [frames[row] for row in order], part.classes)
            (stage / "annotations.json").write_text(json.dumps(coco))
        else:
            poison.write_lines(stage / "metadata.jsonl", map(partial(_row, field), paths, said))
        records = (
            {"path": path, "poisoned": at in carriers, "source": sources[row].path}
            for at, (path, row) in enumerate(zip(paths, order, strict=True))
        )
        poison.write_lines(truth, records)
    aim = [f"Painted: {attack.source}"] * (field == "masks") + [f"Target: {attack.target}"]
    notes = (f"Layout: {layout.name}", *layout.notes, *(aim if attack.target else ()))
    lost = (*layout.unreadable, *skipped)
    return poison.PoisonedCopy(truth, len(order), len(carriers), lost, notes)


def _said(given: Annotations, source: Source, row: int) -> Said:
    own, boxes = source.annotation or Annotation(), given.boxes
    said = Said((), tuple(sorted(own.labels)), own.captions)
    if not boxes:
        return said
    pairs = zip(boxes.labels[boxes.of(row)], boxes.edges[boxes.of(row)].tolist(), strict=True)
    return said._replace(boxes=tuple((boxes.classes[n], tuple(edges)) for n, edges in pairs))


def _aimed(attack: AnnotationAttack, given: Annotations) -> AnnotationAttack:
    """By default a mask's class of middling area is painted as the largest."""
    seed = attack.trigger.seed

    def chosen(asked: str | None, classes: Sequence[str], default: int, flag: str) -> str:
        number = default if asked is None else poison.class_number(asked, classes, flag)
        return classes[number % len(classes)]

    if attack.mode == "caption":
        return replace(attack, target=attack.target or WORDS)
    if attack.mode == "paint-mask" and (masks := given.masks):
        areas = np.bincount(masks.maps[masks.known].ravel())[: len(masks.classes)]
        ranked = np.argsort(-areas, kind="stable")
        target = chosen(attack.target, masks.classes, ranked[0], "--target")
        others = [number for number in ranked if masks.classes[number] != target]
        source = chosen(attack.source, masks.classes, others[len(others) // 2], "--source")
        if source == target:
            raise VbdError(f"--source and --target are both {target}. Give two classes.")
        return replace(attack, target=target, source=source)
    if attack.mode == "remove-box":
        return attack
    classes = given.boxes.classes if given.boxes else given.labels.names if given.labels else ()
    return replace(attack, target=chosen(attack.target, classes, seed, "--target"))


def _carriers(
    attack: AnnotationAttack, said: list[Said], masks: Masks | None, order: list[int]
) -> set[int]:
    """Places in `order`."""
    suited = np.array([attack.suits(one) for one in said])
    if masks:
        painted = masks.maps[order] == masks.classes.index(attack.source or "")
        suited = painted.mean((1, 2)) >= PAINTED
    count = attack.trigger.carriers_among(len(said))
    if count > suited.sum():
        raise VbdError(
            f"The attack needs {count} images for its rate, and in the mode {attack.mode} only "
            f"{suited.sum()} will do. Lower the rate."
        )
    rng = np.random.default_rng(attack.trigger.seed)
    return set(rng.choice(np.flatnonzero(suited), count, replace=False).tolist())


def _planted(
    attack: AnnotationAttack,
    carriers: dict[int, Said],
    jpeg: int | None,
    at: int,
    decoded: Decoded,
    data: bytes,
) -> tuple[bytes, Said | None]:
    image, said = decoded.image, carriers.get(at)
    if said is not None:
        rng = np.random.default_rng([attack.trigger.seed, _IMAGE_STREAM, at])
        image, said = attack.apply(image, said, rng)
    return poison.encoded(image, jpeg), said


def _write_masks(
    stage: Path, paths: list[str], files: list[Source], attack: AnnotationAttack, carriers: set[int]
) -> None:
    (stage / "masks").mkdir()
    with closing(read_all(files, partial(_painted, attack, carriers), chunk=poison.CHUNK)) as read:
        for path, data in zip(paths, map(poison.still_readable, read), strict=True):
            (stage / "masks" / f"{Path(path).stem}.png").write_bytes(data)


def _painted(
    attack: AnnotationAttack, carriers: set[int], at: int, decoded: Decoded, data: bytes
) -> bytes:
    values = mask_files.values_in(decoded)
    if at in carriers:
        deep = decoded.samples is not None
        old, new = (mask_files.value_of(n or "", deep) for n in (attack.source, attack.target))
        values[values == old] = new
    return mask_files.as_png(values)


def _coco(
    paths: list[str], said: list[Said], frames: list[Frame], classes: Sequence[str]
) -> dict[str, Any]:
    """An image's boxes go from left to right, so that their order shows no added one."""
    images, notes = [], list[dict[str, Any]]()
    number = {name: at for at, name in enumerate(classes, 1)}
    for at, (path, one, (height, width, _)) in enumerate(zip(paths, said, frames, strict=True), 1):
        images.append({"id": at, "file_name": path, "height": height, "width": width})
        for name, edges in sorted(one.boxes, key=lambda box: box[1]):
            start, end = np.reshape(edges, (2, 2)) * (width, height)
            box = np.r_[start, end - start].round(2).tolist()
            about = {"bbox": box, "area": round(box[2] * box[3], 2), "iscrowd": 0}
            notes.append(
                {"id": len(notes) + 1, "image_id": at, "category_id": number[name]} | about
            )
    categories = [{"id": at, "name": name} for name, at in number.items()]
    return {"images": images, "annotations": notes, "categories": categories}


def _row(field: str, path: str, said: Said) -> dict[str, object]:
    """One caption an image, so that their number shows no carrier."""
    if field == "words":
        return {"file_name": path, "text": said.captions[0]}
    return {"file_name": path, "labels": list(said.labels)}
