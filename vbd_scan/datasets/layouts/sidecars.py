"""Labels that each image has in a file of its own: `.cls`, `.json`, YOLO's `.txt`, VOC's `.xml`."""

import codecs
import json
import os
import posixpath
from collections.abc import Callable, Iterator
from functools import lru_cache

from vbd_scan.datasets.annotations import Annotation, markup, records, yolo
from vbd_scan.datasets.column_names import LABEL_NAMES, LIKELY_LABEL_NAMES, named
from vbd_scan.datasets.layouts.manifests import place_of
from vbd_scan.datasets.layouts.tables.cells import class_name, names_in
from vbd_scan.datasets.options import AUTO, LayoutOptions
from vbd_scan.datasets.sources.entries import Source
from vbd_scan.errors import ImageError

_FORMS = {
    ".cls": ".cls files",
    ".json": ".json files",
    ".txt": "YOLO annotations",
    ".xml": "Pascal VOC annotations",
}
OWN_SUFFIXES = (".txt", ".caption", ".json", ".xml")  # of files that may hold boxes or captions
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
                return self.named(Annotation(None, labels), posixpath.dirname(place), suffix).labels
        return ()

    def named(self, found: Annotation, folder: str, suffix: str) -> Annotation:
        """With names for YOLO's numbers."""
        if suffix != ".txt" or not (names := self._names(folder)):
            return found
        boxes = found.boxes and tuple(
            b._replace(name=names.get(b.name, b.name)) for b in found.boxes
        )
        return found._replace(boxes=boxes, labels=tuple(names.get(n, n) for n in found.labels))

    def _names_for(self, folder: str) -> dict[str, str]:
        """YOLO's class names by number."""
        for _ in range(_NAMES_ABOVE):
            for name in (*_NAME_FILES, f"{posixpath.basename(folder)}.yaml"):
                text = text_of(self._read(f"{folder}/{name}"))
                lines = dict(enumerate(text.splitlines()))
                if names := yolo.names_in(text) if name.endswith("ml") else lines:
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
    found = annotation_in(suffix, text_of(data), options) if data else Annotation()
    names = () if found.fault and suffix == ".txt" else map(class_name, found.labels)
    return tuple(dict.fromkeys(filter(None, names)))


def annotation_in(suffix: str, text: str, options: LayoutOptions = AUTO) -> Annotation:
    """All that one image's own file says."""
    if suffix == ".cls":
        return Annotation(labels=(text,) if len(text) <= _MAX_LABEL_CHARACTERS else ())
    if suffix == ".caption":
        return Annotation(captions=tuple(filter(None, map(str.strip, text.splitlines()))))
    if suffix in (".xml", ".txt"):
        return markup.read_voc(text) if suffix == ".xml" else yolo.read(text)
    try:
        record = json.loads(text)
    except (ValueError, RecursionError):
        return Annotation(fault="it is not JSON")
    if not isinstance(record, dict):
        return records.read({"objects": record})
    keys = tuple(record)
    found = named(keys, options.label_column, LABEL_NAMES + LIKELY_LABEL_NAMES)
    return records.read(record)._replace(labels=names_in(record[keys[found[0]]]) if found else ())


def places(image: str) -> Iterator[tuple[str, str]]:
    """Each place where the image's file of labels may lie, with its suffix."""
    stem = posixpath.splitext(image)[0]
    for images, annotations, suffix in _MIRRORS:
        above, found, below = stem.rpartition(f"/{images}/")
        if found:
            yield f"{above}/{annotations}/{below}{suffix}", suffix
    for suffix in _FORMS:
        yield stem + suffix, suffix


def text_of(data: bytes | None) -> str:
    data = data or b""
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return data.decode("utf-16" if wide else "utf-8-sig", "replace").replace("\0", "").strip()
