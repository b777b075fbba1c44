"""Each image's boxes, captions, mask and several labels, from wherever its sample has them."""

import posixpath
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

from vbd_scan.datasets.annotations import Annotation, yolo
from vbd_scan.datasets.layouts.folder_names import TABLE_FOLDERS
from vbd_scan.datasets.layouts.manifests import locate, place_of
from vbd_scan.datasets.layouts.sidecars import Sidecars, annotation_in, text_of
from vbd_scan.datasets.layouts.survey import Layout, Survey
from vbd_scan.datasets.layouts.tables import (
    NoManifest,
    Table,
    TableError,
    mentions_images,
    named_like_listing,
    worth_reading,
)
from vbd_scan.datasets.layouts.tables.cvat import read_cvat
from vbd_scan.datasets.samples import Samples, names
from vbd_scan.datasets.sources.entries import Source
from vbd_scan.errors import ImageError

_Said = dict[str, Annotation]  # by the image's place
_NOTHING = Annotation()
# Maps whose values are no classes. One of these serves only an image that has no other.
_NO_CLASSES = names.DEPTHS | {"instance", "instances", "object", "panoptic", "alpha", "matte"}
_MOST_TASKS = 64  # XML files that belong to no image; more are left over from missing ones


def annotated(survey: Survey, layout: Layout, samples: Samples, stated: Iterable[Source]) -> Layout:
    """`stated` has images with the labels that they had before those were found to be several."""
    if survey.options.layout == "unlabelled":
        bare = (s._replace(annotation=None) if s.annotation else s for s in layout.sources)
        return replace(layout, sources=tuple(bare))
    labels = {s.path: (s.label,) if s.label else s.also for s in stated if s.label or s.also}
    several = any(len(some) > 1 for some in labels.values())
    of_tables, broken = _of_tables(survey, samples, several)
    of_files, masks = _of_own_files(survey, samples), _masks(survey, samples)
    if not (several or of_tables or of_files or masks):
        return layout
    sources, mask_of = [], {}
    for source in layout.sources:
        place = place_of(source.path)
        found = Annotation(labels=labels.get(source.path, ()) if several else ())
        for more in (source.annotation, of_tables.get(place), of_files.get(place)):
            found = found.filled(more) if more else found
        if place not in of_tables and found.boxes is None and not found.captions:
            lost = (fault for home, fault in broken.items() if place.startswith(home))
            found = found._replace(fault=found.fault or next(lost, ""))
        found = found if several else found._replace(labels=())
        sources.append(source._replace(annotation=None if found == _NOTHING else found))
        if place in masks:
            mask_of[source.path] = masks[place]
    return replace(layout, sources=tuple(sources), mask_of=mask_of)


def _of_tables(survey: Survey, samples: Samples, several: bool) -> tuple[_Said, dict[str, str]]:
    """What they say, and by folder the fault that may have cost an image there its row."""
    each: list[_Said] = []
    broken: dict[str, str] = {}
    for source in _tables(survey, samples):
        faults: list[str] = []
        said: _Said = {}
        try:
            is_xml = source.path.lower().endswith(".xml")
            table = read_cvat(source) if is_xml else survey.table(source)
            if several or table.annotates:
                said = _of_rows(survey, table)
                faults += table.faults or ()
        except NoManifest:
            continue
        except TableError as error:
            if named_like_listing(source.path) and mentions_images(source):
                faults.append(str(error))
        each += [said] if said else []
        folder, name = posixpath.split(posixpath.dirname(place_of(source.path)))
        for fault in faults[:1]:
            broken[posixpath.join(folder, "" if name.lower() in TABLE_FOLDERS else name, "")] = (
                fault
            )
    merged: _Said = {}
    # COCO's `person_keypoints` has some of the boxes that its `instances` has.
    for said in sorted(each, key=lambda said: -sum(len(a.boxes or ()) for a in said.values())):
        for place, found in said.items():
            merged[place] = merged[place].filled(found) if place in merged else found
    return merged, broken if merged else {}


def _tables(survey: Survey, samples: Samples) -> Iterator[Source]:
    for tables in survey.tables.values():
        shared = (name for name, table in tables.items() if table.path not in samples.owners)
        yield from (tables[name] for name in worth_reading(shared))
    markup = [s for s in survey.others if s.path.lower().endswith(".xml")]
    yield from [source for source in markup if source.path not in samples.owners][:_MOST_TASKS]


def _of_rows(survey: Survey, table: Table) -> _Said:
    said: _Said = {}
    for row, place in locate(table, survey.exists, survey.members).rows():
        if place:
            found = table.annotation_of(row).read_from(table.where(row))
            said[place] = said[place].plus(found) if place in said else found
    return said


def _of_own_files(survey: Survey, samples: Samples) -> _Said:
    folders: dict[tuple[str, str], list[tuple[Source, list[str]]]] = {}
    for file in survey.others:
        if images := [i for i in samples.owners.get(file.path, ()) if _is_about(file.path, i)]:
            folder, name = posixpath.split(place_of(file.path))
            folders.setdefault((folder, posixpath.splitext(name)[1].lower()), []).append(
                (file, images)
            )
    said: _Said = {}
    boxed: set[str] = set()
    for (folder, suffix), files in folders.items():
        read = _read(survey.sidecars, folder, suffix, [file for file, _ in files])
        for (file, images), found in zip(files, read, strict=False):
            found = found.read_from(file.path)
            for place in map(place_of, images):
                said[place] = said[place].filled(found) if place in said else found
                boxed.update([posixpath.dirname(place)] if found.boxes else [])
    for image in survey.images:
        if image.annotation and _is_copy(image) and image.path in samples.parts:
            said |= dict.fromkeys(map(place_of, samples.owners[image.path]), image.annotation)
    for image in survey.images if boxed else ():
        # Loaders take an image that lacks its file for one with nothing in it.
        if posixpath.dirname(place := place_of(image.path)) in boxed:
            said.setdefault(place, Annotation(()))
    return said


def _is_copy(image: Source) -> bool:
    """Whether it is the one that LabelMe keeps in its file of shapes."""
    return bool(image.annotation) and not image.is_row


def _is_about(file: str, image: str) -> bool:
    """`7_2.txt` has lost its own image, and says nothing of `7.png`."""
    own, other = (posixpath.splitext(posixpath.basename(place_of(p)))[0] for p in (file, image))
    return not any(map(str.isdecimal, own.replace(other, "", 1))) or other not in own


def _read(
    sidecars: Sidecars, folder: str, suffix: str, files: Sequence[Source]
) -> list[Annotation]:
    """Like files of one folder. Most of them say what all are, so that a broken one shows."""
    texts: list[str | ImageError] = []
    for file in files:
        try:
            texts.append(text_of(file.read()))
        except ImageError as error:
            texts.append(error.with_traceback(None))
    starts = Counter(yolo.looks_like(text) for text in texts if isinstance(text, str) and text)
    if suffix == ".txt" and starts[True] < starts[False]:
        if names.MASKS.intersection(names.words_in(posixpath.basename(folder))):
            return []  # boxes in a format that is not read
        suffix = ".caption"
    read = [
        sidecars.named(annotation_in(suffix, text), folder, suffix)
        if isinstance(text, str)
        else Annotation(fault=str(text))
        for text in texts
    ]
    return read if any(found.boxes or found.captions for found in read) else []


def _masks(survey: Survey, samples: Samples) -> Mapping[str, Source]:
    """By the image's place. Of several, the one that is likeliest to show classes."""

    def rank(mask: Source) -> tuple[bool, str]:
        return not _NO_CLASSES.isdisjoint(names.words_in(mask.relative)), mask.path

    masks = [s for s in survey.images if samples.parts.get(s.path) == "mask" and not _is_copy(s)]
    return {
        place_of(image): mask
        for mask in sorted(masks, key=rank, reverse=True)
        for image in samples.owners.get(mask.path, ())
    }
