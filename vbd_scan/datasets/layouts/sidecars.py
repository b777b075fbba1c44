"""Labels that each image has in a file of its own: `.cls`, `.json`, YOLO's `.txt`, VOC's `.xml`."""

import json
import os
import posixpath
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import lru_cache
from typing import Any
from xml.etree import ElementTree

from vbd_scan.datasets.layouts.manifests import place_of
from vbd_scan.datasets.layouts.tables.cells import class_name, names_in
from vbd_scan.datasets.layouts.tables.columns import LABEL_NAMES, LIKELY_LABEL_NAMES, named
from vbd_scan.datasets.options import AUTO, LayoutOptions
from vbd_scan.datasets.sources.entries import Source
from vbd_scan.errors import ImageError

_FORMS = {
    ".cls": ".cls files",
    ".json": ".json files",
    ".txt": "YOLO annotations",
    ".xml": "Pascal VOC annotations",
}
MAX_BYTES = 1 << 20  # a few thousand outlines
_MAX_LABEL_CHARACTERS = 200
# The folder of images, and the one beside it that has their annotations.
_MIRRORS = (
    ("images", "labels", ".txt"),
    ("images", "annotations", ".xml"),
    ("JPEGImages", "Annotations", ".xml"),
)
_NAME_FILES = (
    "data.yaml",
    "dataset.yaml",
    "data.yml",
    "classes.txt",
    "obj.names",
    "_darknet.labels",
)
_NAMES_ABOVE = 3  # folders, from `labels/train` up to the set's own
_YOLO_LINE = re.compile(r"\s*(\d+)(?:\.0*)?(?:\s+-?[\d.]+(?:e-?\d+)?){4,}\s*")


class Sidecars:
    """`read` gives the bytes of the small file at a place, if there is one."""

    def __init__(self, read: Callable[[str], bytes | None], options: LayoutOptions) -> None:
        self._read, self._options = read, options
        self._names = lru_cache(maxsize=64)(self._names_for)
        self.used = ""  # the form of those that gave labels

    def of(self, image: str) -> tuple[str, ...]:
        for place, suffix in places(place_of(image)):
            if labels := labels_in(suffix, self._read(place), self._options):
                self.used = _FORMS[suffix]
                names = self._names(posixpath.dirname(place)) if suffix == ".txt" else {}
                return tuple(names.get(label, label) for label in labels)
        return ()

    def _names_for(self, folder: str) -> dict[str, str]:
        """YOLO's class names by number."""
        for _ in range(_NAMES_ABOVE):
            for name in (*_NAME_FILES, f"{posixpath.basename(folder)}.yaml"):
                text = _text(self._read(f"{folder}/{name}"))
                lines = dict(enumerate(text.strip().splitlines()))
                if names := _yaml_names(text) if name.endswith("ml") else lines:
                    return {str(n): class_name(name) or str(n) for n, name in names.items()}
            folder = posixpath.dirname(folder)
        return {}


def has_mirror(image: str) -> bool:
    """Whether there is a folder of annotations for the folder of this image."""
    folders = {posixpath.dirname(place) for place, _ in places(place_of(image))}
    return sum(map(os.path.isdir, folders)) > 1


def small_file(file: Source | str) -> bytes | None:
    try:
        if isinstance(file, str):
            return Source(file, "", file).read() if os.path.getsize(file) <= MAX_BYTES else None
        data = file.read()
    except (OSError, ValueError, ImageError):
        return None
    return data if len(data) <= MAX_BYTES else None


def labels_in(suffix: str, data: bytes | None, options: LayoutOptions = AUTO) -> tuple[str, ...]:
    text = _text(data).strip()
    if suffix == ".cls":
        found = [text] if len(text) <= _MAX_LABEL_CHARACTERS else []
    elif suffix == ".xml":
        found = list(map(class_name, _voc_names(text)))
    elif suffix == ".txt":
        boxes = [_YOLO_LINE.fullmatch(line) for line in text.splitlines() if line.strip()]
        found = [box[1] for box in boxes if box] if all(boxes) else []
    else:
        found = list(_json_labels(text, options.label_column))
    return tuple(dict.fromkeys(filter(None, found)))


def _json_labels(text: str, asked: str | None) -> tuple[str, ...]:
    try:
        record = json.loads(text) if text else None
    except (ValueError, RecursionError):
        return ()
    if not isinstance(record, dict):
        return ()
    keys = tuple(record)
    found = named(keys, asked, LABEL_NAMES + LIKELY_LABEL_NAMES)
    return names_in(record[keys[found[0]]]) if found else ()


def places(image: str) -> Iterator[tuple[str, str]]:
    """Each place where the image's file of labels may lie, with its suffix."""
    stem = posixpath.splitext(image)[0]
    for images, annotations, suffix in _MIRRORS:
        above, found, below = stem.rpartition(f"/{images}/")
        if found:
            yield f"{above}/{annotations}/{below}{suffix}", suffix
    for suffix in _FORMS:
        yield stem + suffix, suffix


def _text(data: bytes | None) -> str:
    return (data or b"").decode("utf-8-sig", "replace").replace("\0", "")


def _voc_names(text: str) -> Iterator[str]:
    """Those of the objects up to any damage."""
    parser: Any = ElementTree.XMLPullParser(["end"])
    with suppress(SyntaxError, ValueError):
        parser.feed(text)
        for _, element in parser.read_events():
            if element.tag == "object":
                yield element.findtext("name") or ""


def _yaml_names(text: str) -> dict[int, str]:
    """`names`, as a list or by number. With the base loader, a class named `no` keeps its name."""
    if "names" not in text:
        return {}
    import yaml

    with suppress(yaml.YAMLError, ValueError, TypeError, KeyError, RecursionError):
        names = yaml.load(text, yaml.BaseLoader)["names"]
        pairs = names.items() if isinstance(names, dict) else enumerate(names)
        if not isinstance(names, str):
            return {int(number): name for number, name in pairs if isinstance(name, str)}
    return {}
