"""From verdicts to the files of the copy: which stay, where they go, and what their labels say."""

import os
import posixpath
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass

from vbd_scan.datasets.layouts import shards
from vbd_scan.datasets.layouts.manifests import Manifest, locate, place_of
from vbd_scan.datasets.layouts.tables import TableError, class_key, named_like_table, read_table
from vbd_scan.datasets.options import LayoutOptions
from vbd_scan.datasets.samples import shard_key
from vbd_scan.datasets.sources.entries import INSIDE, Content, Source
from vbd_scan.datasets.sources.kinds import TABLE, kind_of
from vbd_scan.errors import ImageError
from vbd_scan.sanitize.contents import Contents
from vbd_scan.sanitize.names import Names

CHANGES_STEM = "vbd-left-out"
_LISTS = (".txt", ".lst", ".json", ".yaml", ".yml", *TABLE.suffixes)
_BETWEEN_NAMES = re.compile(rb"""[\s"',;/\\]+""")
_OUTSIDE = re.compile(r"\A(?:__/)+")  # what `..` becomes in a relative path


@dataclass(frozen=True)
class Edited:
    """The copy's files. Each Source's `relative` is its place there, and `label` its new class."""

    files: list[Source]
    relabelled: dict[str, Source]  # by `path`; a new class that could not be written is absent
    touched: set[str]  # `path` of every file that is not copied as it is
    companions: list[Source]  # fit images that went with their WebDataset sample
    stale: list[str]  # lists and annotations that were not understood, and name images that went


def edit(
    contents: Contents,
    unfit: Iterable[str],
    new_labels: Mapping[str, str],
    remade: Mapping[str, Content],
    options: LayoutOptions,
    names: Names,
) -> Edited:
    """Leave out the files whose `path` is in `unfit`, but for images that take a new label.

    `remade` has the new content of stores and the files that go with them, by `path`.
    """
    touched = set(unfit)
    images = [*contents.images, *(store.source for store in contents.stores.values())]
    places = {place_of(source.path): source for source in (*contents.others, *images)}
    manifests = _manifests(contents.others, places, options)
    in_manifest = {
        (place, class_key(row.label))
        for manifest in manifests
        if manifest.table.labelling.writable
        for row, place in manifest.rows()
        if place
    }
    class_files = {shard_key(s.path) for s in contents.others if _is_class_file(s)}
    for source in places.values():
        names.reserve(source.relative)

    files, relabelled = {}, {}
    for source in images:
        place = place_of(source.path)
        if source.path not in touched:
            files[place] = _brought_inside(source, names)
        elif label := new_labels.get(source.path):
            stated = shard_key(source.path) in class_files
            moved = None if stated else _in_class_folder(source, label, names)
            if moved or stated or (place, class_key(source.label or "")) in in_manifest:
                new = (moved or _brought_inside(source, names))._replace(label=label)
                files[place] = relabelled[source.path] = new

    # A WebDataset sample goes as a whole, or loaders would meet a label with no image.
    gone = {shard_key(path) for path in touched - relabelled.keys() if INSIDE in path}
    companions = []
    for place, source in list(files.items()):
        key = shard_key(source.path)
        if key in gone and key in class_files:
            del files[place]
            relabelled.pop(source.path, None)
            companions += [] if source.path in touched else [source]
        else:
            gone.discard(key)  # names such as cat.1.png and cat.2.png make no sample
    new_class = {shard_key(path): new.label for path, new in relabelled.items()}
    for source in contents.others:
        key = shard_key(source.path)
        if source.path in touched:
            continue
        if key in gone and kind_of(source.path) is not TABLE:
            continue
        if key in new_class and _is_class_file(source):
            source = source._replace(content=str(new_class[key]).encode())
        files[place_of(source.path)] = source
    for manifest in manifests:
        table = manifest.table.source
        if changes := _row_changes(manifest, places, files):
            files[place_of(table.path)] = table._replace(content=manifest.table.edited(changes))
            touched.add(table.path)
    understood = {manifest.table.source.path for manifest in manifests}
    unedited = [
        s for s in contents.others if s.path not in understood and place_of(s.path) in files
    ]
    ordered = [files[place] for place in _in_order([*images, *contents.others], files)]
    ordered = [s._replace(content=remade[s.path]) if s.path in remade else s for s in ordered]
    stale = _naming([s for s in unedited if s.path not in remade], touched - understood)
    return Edited(ordered, relabelled, touched | remade.keys(), companions, stale)


def _naming(files: list[Source], paths: set[str]) -> list[str]:
    """The text files that hold the file name of one of `paths`."""
    names = {os.fsencode(os.path.basename(path)) for path in paths if "." in os.path.basename(path)}
    found = []
    for source in files:
        if names and source.path.lower().endswith(_LISTS) and CHANGES_STEM not in source.relative:
            with suppress(ImageError, OSError):
                if any(
                    names.intersection(_BETWEEN_NAMES.split(block)) for block in source.blocks()
                ):
                    found.append(source.path)
    return found


def _in_order(sources: list[Source], files: Mapping[str, Source]) -> list[str]:
    """Images in the order that they came, each followed by the other files of its sample."""
    rank: dict[str, int] = {}
    for source in sources:
        rank.setdefault(shard_key(source.path), len(rank))
    return sorted(files, key=lambda place: rank[shard_key(files[place].path)])


def _is_class_file(source: Source) -> bool:
    return bool(source.containers) and shards.is_class_file(source.path)


def _brought_inside(source: Source, names: Names) -> Source:
    """A file that a manifest names outside its own folder gets a place inside the copy."""
    if source.containers or not _OUTSIDE.match(source.relative) or "__" in source.path.split("/"):
        return source
    return source._replace(relative=names.free(_OUTSIDE.sub("", source.relative)))


def _in_class_folder(source: Source, label: str, names: Names) -> Source | None:
    """The image moved from its class's folder to that of `label`, if it lies in one."""
    around = source.containers[-1] + INSIDE if source.containers else ""
    *folders, name = _OUTSIDE.sub("", source.relative[len(around) :]).split("/")
    if source.label not in folders or re.search(r"[/\\\0]|\A\.", label):
        return None
    folders[folders.index(source.label)] = label
    return source._replace(relative=names.free(around + "/".join([*folders, name])))


def _manifests(
    others: list[Source], places: Mapping[str, Source], options: LayoutOptions
) -> list[Manifest]:
    """Every table that names files of the dataset, whether or not it gave the labels."""

    def exists(place: str) -> bool:
        return place in places or os.path.isfile(place)

    manifests = []
    for source in others:
        if named_like_table(source.path):
            try:
                manifest = locate(read_table(source, options), exists, places)
                if sum(place is not None for _, place in manifest.rows()):
                    manifests.append(manifest)
            except TableError:
                continue
    return manifests


def _row_changes(
    manifest: Manifest, before: Mapping[str, Source], after: Mapping[str, Source]
) -> dict[range, tuple[str, str] | None]:
    table = manifest.table.source
    step = posixpath.relpath(manifest.base, manifest.home)
    base = posixpath.normpath(posixpath.join(posixpath.dirname(table.relative), step))
    if base.startswith(".."):
        base = posixpath.dirname(table.relative) or "."
    changes: dict[range, tuple[str, str] | None] = {}
    for row, place in manifest.rows():
        if place is None or place not in after:
            changes[row.lines] = None
            continue
        old, new = before[place], after[place]
        if old.label != new.label and class_key(row.label) != class_key(old.label or ""):
            changes[row.lines] = None  # its labels are not the dataset's, so none can be given
        elif old.label != new.label or old.relative != new.relative or _leaves(row.path, step):
            path = posixpath.relpath(new.relative, base).removesuffix(manifest.suffix)
            changes[row.lines] = path, (new.label or "") if old.label != new.label else row.label
    return changes


def _leaves(written: str, step: str) -> bool:
    """Whether a path may point back at the source when it is read from the copy."""
    return ".." in written or ".." in step or bool(re.match(r"\s*(?:[/\\]|[A-Za-z]:)", written))
