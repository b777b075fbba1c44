"""Boxes in XML: Pascal VOC's file for each image, and CVAT's for a whole task."""

from collections.abc import Iterator
from typing import IO, Any
from xml.etree import ElementTree

from vbd_scan.datasets.annotations.values import MALFORMED, Annotation, Box, Edges, around

_VOC_EDGES, _CVAT_EDGES = ("xmin", "ymin", "xmax", "ymax"), ("xtl", "ytl", "xbr", "ybr")
_CVAT_SHAPES = ("box", "polygon", "polyline", "ellipse", "mask")


def read_voc(text: str) -> Annotation:
    """The objects up to any damage."""
    parser: Any = ElementTree.XMLPullParser(["end"])
    boxes, names, fault, root = [], list[str](), "", ""
    try:
        parser.feed(text)
        for _, element in parser.read_events():
            root = element.tag
            if element.tag == "object":
                names.append(name := (element.findtext("name") or "").strip())
                try:
                    boxes += [Box(name, edges) for edges in _voc_edges(element)]
                except MALFORMED:
                    fault = fault or f"the box of object {len(names)} is not four numbers"
        parser.close()
    except (SyntaxError, ValueError) as error:
        fault = f"it is not XML ({error})"
    boxed = bool(boxes) or (root == "annotation" and not names)
    return Annotation(tuple(boxes) if boxed else None, tuple(dict.fromkeys(names)), fault=fault)


def read_cvat(file: IO[bytes]) -> Iterator[tuple[str, Annotation]]:
    """Each image's name and its shapes, a track's frames named as CVAT exports them.

    Raises `SyntaxError` or `ValueError` where the XML breaks.
    """
    events = ElementTree.iterparse(file, ("start", "end"))
    if next(events)[1].tag != "annotations":
        return
    for event, element in events:
        if event == "end" and element.tag == "image":
            found = Annotation(())
            for shape in element:
                found = found.plus(_cvat_shape(shape, shape.get("label", "")))
            yield element.get("name", ""), found
            element.clear()
        elif event == "end" and element.tag == "track":
            for shape in element:
                if shape.get("outside") != "1":
                    frame = f"frame_{shape.get('frame', '').zfill(6)}"
                    yield frame, _cvat_shape(shape, element.get("label", ""))
            element.clear()


def _voc_edges(element: Any) -> list[Edges]:
    if (box := element.find("bndbox")) is not None:
        return [around([box.findtext(edge) for edge in _VOC_EDGES])]
    points = element.findall("polygon/pt")  # as LabelMe's own XML has them
    return [around([point.findtext(axis) for point in points for axis in "xy"])] if points else []


def _cvat_shape(shape: Any, label: str) -> Annotation:
    if shape.tag not in _CVAT_SHAPES:
        return Annotation(labels=(label,) if shape.tag == "tag" else ())
    try:
        if shape.tag == "box":
            points = [shape.get(edge) for edge in _CVAT_EDGES]
        elif shape.tag == "ellipse":
            x, y, across, down = (float(shape.get(key)) for key in ("cx", "cy", "rx", "ry"))
            points = [x - across, y - down, x + across, y + down]
        elif shape.tag == "mask":
            x, y, across, down = (float(shape.get(k)) for k in ("left", "top", "width", "height"))
            points = [x, y, x + across, y + down]
        else:
            points = shape.get("points").replace(";", ",").split(",")
        return Annotation((Box(label, around(points)),))
    except MALFORMED:
        return Annotation((), fault=f"a {shape.tag} of '{label[:40]}' has no valid numbers")
