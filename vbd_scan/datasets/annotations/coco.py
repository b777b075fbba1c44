"""COCO's JSON, of boxes or of captions, taken one record at a time."""

from collections.abc import Callable, Iterable
from typing import Any

from vbd_scan.datasets.annotations.values import MALFORMED, Annotation, Box, around, from_corner

Records = Callable[[str], Iterable[dict[str, Any]]]  # the objects in the document's list of a name


def read(records: Records) -> dict[str, Annotation]:
    """By the id of the image. The key "" has what goes for an image that no record speaks of."""
    names = {str(c.get("id")): str(c["name"]) for c in records("categories") if c.get("name")}
    boxes: dict[str, list[Box]] = {}
    labels: dict[str, dict[str, None]] = {}
    captions: dict[str, list[str]] = {}
    faults: dict[str, str] = {}
    for number, note in enumerate(records("annotations"), 1):
        image, name = str(note.get("image_id")), ""
        if (category := note.get("category_id")) is not None:
            name = names.setdefault(str(category), str(category))
            labels.setdefault(image, {})[name] = None
        try:
            if "caption" in note:
                captions.setdefault(image, []).append(note["caption"].strip())
            elif box := _box(note, name):
                boxes.setdefault(image, []).append(box)
        except MALFORMED:
            what = "caption that is text" if "caption" in note else "class and box of four numbers"
            faults.setdefault(image, f"annotation {note.get('id', number)} has no {what}")
    return {
        image: Annotation(
            tuple(boxes.get(image, ())) if boxes else None,
            tuple(labels.get(image, ())),
            tuple(captions.get(image, ())),
            faults.get(image, ""),
        )
        for image in {"", *labels, *captions, *faults}
    }


def _box(note: dict[str, Any], name: str) -> Box | None:
    """None where the record only gives the whole image a class."""
    outlines = note.get("segmentation")
    if note.get("bbox"):
        edges = from_corner(note["bbox"])
    elif outlines and isinstance(outlines, list):
        edges = around([value for outline in outlines for value in outline])
    elif note.get("bbox", []) == []:
        return None
    else:
        raise ValueError(note)
    if not name:
        raise ValueError(note)
    return Box(name, edges)
