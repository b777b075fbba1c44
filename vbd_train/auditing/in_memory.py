"""A caller's arrays, torch Dataset or Hugging Face Dataset, listed like a dataset on disk.

Each image is asked for once and kept in a temporary file, so the search and the scan read it as
they read any other.
"""

import io
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence, Sized
from typing import Any, NamedTuple

import numpy as np
import PIL.Image

from vbd_scan.datasets import column_names
from vbd_scan.datasets.annotations import Annotation, records
from vbd_scan.datasets.in_memory import as_samples
from vbd_scan.datasets.layouts import Layout
from vbd_scan.datasets.layouts.survey import NO_LABELS, class_order
from vbd_scan.datasets.sources import Source, Unreadable
from vbd_scan.datasets.sources.entries import Content
from vbd_scan.datasets.sources.readers.stores.features import box_classes, class_names
from vbd_scan.datasets.sources.readers.stores.pixels import as_file
from vbd_scan.datasets.sources.spool import Spool
from vbd_scan.errors import ImageError, VbdError
from vbd_scan.imaging.depth import likely_peaks, own_peak, to_rgb
from vbd_scan.imaging.readings import on_backgrounds, orientation_of
from vbd_scan.progress import Progress
from vbd_train.auditing.given_annotations import annotation_of, is_mask_name, mask_of
from vbd_train.auditing.given_labels import Label, label_of, named, several_named

IMAGE_KEYS = ("image", "img", "pixel_values", "images", "x")
REPEATED_ROWS = 16  # asked for twice; a flip of every other image passes once in 65,536 sets
_PROGRESS_EVERY = 256  # images


class _Row(NamedTuple):
    image: Any
    label: Any
    target: Any  # all that comes with the image


def listed(
    given: Any, labels: Any, label_column: str | None, use_labels: bool, progress: Progress
) -> tuple[Layout, list[Source | Unreadable]]:
    """The layout, and an entry for each row in order, whose path is its position."""
    rows, names = _rows(given, label_column)
    spool, total = Spool(), len(given) if isinstance(given, Sized) else 0
    contents: list[Content | ImageError] = []
    targets = _Targets(spool, names if labels is None else ())
    for image, label, target in rows:
        if not len(contents) % _PROGRESS_EVERY:
            progress("Gathering images", len(contents), total)
        if labels is None and use_labels:
            targets.add(label, target)
        try:
            contents.append(_content(image, spool))
        except ImageError as error:
            contents.append(error.with_traceback(None))
    for label in _own_labels(labels, len(contents)) if labels is not None else ():
        if use_labels:
            targets.add(label, label)
    said, notes = targets.read() if use_labels else ([(None, None)] * len(contents), [])
    entries = [
        Unreadable(str(row), str(content))
        if isinstance(content, ImageError)
        else Source(str(row), str(row), content, name, annotation=annotation)
        for row, (content, (name, annotation)) in enumerate(zip(contents, said, strict=True))
    ]
    sources = tuple(entry for entry in entries if isinstance(entry, Source))
    unreadable = tuple(entry for entry in entries if isinstance(entry, Unreadable))
    if unreadable and not sources:
        raise VbdError(
            f"None of the {len(entries):,} images can be read (the first: {unreadable[0].reason}). "
            "Give pixels from 0 to 255 or from 0 to 1, before any Normalize."
        )
    classes = class_order(source.label for source in sources if source.label is not None)
    name = f"{type(given).__name__} in memory"
    used = "those that were given" if classes else NO_LABELS
    about = unreadable, tuple(notes), spool, used
    return Layout(name, sources, classes, *about, mask_of=targets.masks), entries


class _Targets:
    """What comes with each image, kept small."""

    def __init__(self, spool: Spool, names: Sequence[str]) -> None:
        self._spool, self._names = spool, names
        self._labels: list[Label] = []
        self._said: list[Annotation | None] = []
        self._is_text: list[bool] = []
        self.masks: dict[str, Source] = {}

    def add(self, label: Any, target: Any) -> None:
        row, said = str(len(self._labels)), annotation_of(target, self._names)
        try:
            if (mask := mask_of(target)) is not None:
                self.masks[row] = Source(f"mask {row}", row, _content(mask, self._spool))
        except ImageError as error:
            said = Annotation(fault=f"its mask is {error}")
        self._labels.append(label_of(label))
        self._said.append(said and said.read_from(f"row {row}"))
        self._is_text.append(bool(said and said.captions) and not isinstance(target, Mapping))

    def read(self) -> tuple[list[tuple[str | None, Annotation | None]], list[str]]:
        """Each row's class and annotation, and a note if labels are of no use."""
        classes, notes = named(self._labels, self._names)
        several, said = several_named(self._labels, self._names), self._said
        if several or any(classes):  # then texts are names, and no captions
            said = [None if text else one for text, one in zip(self._is_text, said, strict=True)]
        if several:
            pairs = zip(said, several, strict=True)
            said = [(one or Annotation())._replace(labels=names) for one, names in pairs]
        used = self.masks or any(one and (one.boxes or one.labels or one.captions) for one in said)
        return list(zip(classes, said, strict=True)), [] if used else notes


def _rows(given: Any, label_column: str | None) -> tuple[Iterable[_Row], Sequence[str]]:
    """The rows, and the names of numbered classes where the set has any."""
    if isinstance(given, Mapping):
        raise VbdError(
            f"This {type(given).__name__} holds {', '.join(map(str, given))}. Give one set of "
            "images, or join splits with datasets.concatenate_datasets."
        )
    if hasattr(given, "batch_sampler"):
        raise VbdError("A DataLoader batches and may shuffle. Give its .dataset.")
    if hasattr(given, "cast_column") and given.features:
        return _hugging_face(given, label_column)
    shape = tuple(getattr(given, "shape", ()))
    of_images = len(shape) == 1 and getattr(given, "dtype", None) == np.object_
    if shape and not of_images and shape[2:] in ((), (1,), (3,), (4,)):
        raise VbdError(f"The shape {shape} is not that of many images. Give (N, H, W, C).")
    items: Iterable[Any]
    if (
        hasattr(given, "__getitem__")
        and hasattr(given, "__len__")
        and not isinstance(given, Iterable)
    ):
        _check_repeatable(given, label_column)
        items = map(given.__getitem__, range(len(given)))
    elif isinstance(given, Iterable):
        items = given
    else:
        raise VbdError(
            f"A {type(given).__name__} is no dataset. Give a path, an array of images, "
            "a torch Dataset or a Hugging Face Dataset."
        )
    while hasattr(given, "indices") and hasattr(given, "dataset"):  # torch's Subset
        given = given.dataset
    names = getattr(given, "classes", ())
    return (_pair(item, label_column) for item in items), names if isinstance(names, list) else ()


def _hugging_face(given: Any, label_column: str | None) -> tuple[Iterator[_Row], Sequence[str]]:
    """The stored files, before any decoding or transform, so that each of their readings counts."""
    features = given.features
    pictures = [name for name, kind in features.items() if type(kind).__name__ == "Image"]
    masks = [name for name in pictures if is_mask_name(name)][: len(pictures) - 1]
    pictures = [name for name in pictures if name not in masks]
    if len(pictures) > 1:
        raise VbdError(
            f"The dataset has images in {' and '.join(pictures)}. "
            "Keep one such column at a time, with select_columns."
        )
    image = pictures[0] if pictures else _image_key(features)
    numbered = [name for name, kind in features.items() if hasattr(kind, "names")]
    label = _label_key(features, label_column) or next(iter(numbered), None)
    said = [
        name
        for name in features
        if records.is_annotation(name) or column_names.plain(name) in records.CLASS_FIELDS
    ]
    wanted = dict.fromkeys([image, *filter(None, [label]), *masks, *said])
    rows = given.with_format(None).select_columns(list(wanted))
    for name in (*pictures, *masks):
        rows = rows.cast_column(name, type(features[name])(decode=False))
    described = features.to_dict()
    names = class_names(described.get(label)) or box_classes(described)
    return (_Row(row[image], row.get(label), row) for row in rows), names


def _pair(item: Any, label_column: str | None) -> _Row:
    if isinstance(item, Mapping):
        return _Row(item[_image_key(item)], item.get(_label_key(item, label_column)), item)
    if isinstance(item, tuple | list) and item and _is_picture(item[0]):
        target = item[1] if len(item) > 1 else None
        if len(item) > 2 and getattr(target, "shape", ())[1:] == (4,):
            target = {"boxes": item[1], "labels": item[2]}
        return _Row(item[0], target, target)
    return _Row(item, None, None)


def _is_picture(value: Any) -> bool:
    is_file = isinstance(value, str | bytes | os.PathLike)
    return is_file or hasattr(value, "convert") or getattr(value, "ndim", 0) >= 2


def _image_key(row: Mapping[str, Any]) -> str:
    for key in IMAGE_KEYS:
        if key in row:
            return key
    raise VbdError(
        f"A row has {', '.join(map(str, row))}, but no 'image'. Give its pixels that name."
    )


def _label_key(row: Mapping[str, Any], wanted: str | None) -> str | None:
    if wanted is not None and wanted not in row:
        raise VbdError(f"There is no column '{wanted}'. Choose from {', '.join(map(str, row))}.")
    keys = list(row)
    found = column_names.named(list(map(str, keys)), wanted, column_names.TYPED_LABEL_NAMES)
    return keys[found[0]] if found else None


def _check_repeatable(given: Any, label_column: str | None) -> None:
    """A random crop or flip moves a trigger about, and the set would pass for clean."""
    for row in range(min(len(given), REPEATED_ROWS)):
        try:
            first, second = (as_samples(_pair(given[row], label_column)[0]) for _ in range(2))
        except ImageError:
            continue
        if not np.array_equal(first, second, equal_nan=True):
            raise VbdError(
                f"Image {row} differs each time that it is asked for, which hides a trigger. "
                "Give the dataset without its random transforms."
            )


def _own_labels(labels: Any, count: int) -> list[Any]:
    if isinstance(labels, str | bytes | Mapping) or not isinstance(labels, Iterable):
        raise VbdError("Give labels as a sequence with one for each image, or leave them out.")
    values = list(labels)
    if len(values) != count:
        raise VbdError(f"There are {count:,} images and {len(values):,} labels. Give one for each.")
    return values


def _content(image: Any, spool: Spool) -> Content:
    if isinstance(image, Mapping):  # a Hugging Face cell
        image = image.get("bytes") or image.get("path")
    if image is None:
        raise ImageError("the row has no image")
    if isinstance(image, str | os.PathLike):
        return os.fspath(image)
    return spool.keep([image if isinstance(image, bytes) else _encoded(image)])


def _encoded(image: Any) -> bytes:
    """A lossless file that has the image's readings: PPM, or PNG where it needs EXIF or alpha."""
    samples = as_samples(image.detach().cpu() if hasattr(image, "detach") else image)
    turned = hasattr(image, "getexif") and orientation_of(image) != 1
    if samples.dtype == np.uint8 and (turned or on_backgrounds(samples)):
        file, exif = io.BytesIO(), image.getexif() if turned else b""
        PIL.Image.fromarray(samples).save(file, "PNG", exif=exif, compress_level=0)
        return file.getvalue()
    if own_peak(samples) <= 0xFF and samples.dtype != np.uint16:
        return as_file([to_rgb(samples, likely_peaks(samples)[0])])  # resampling overshoots 1.0
    height, width = samples.shape[:2]
    deep = np.broadcast_to(np.atleast_3d(samples)[..., :3], (height, width, 3))
    return b"P6 %d %d 65535\n" % (width, height) + np.rint(deep).clip(0).astype(">u2").tobytes()
