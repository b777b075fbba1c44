"""From verdicts to the files of the copy: which stay, where they go, and what their labels say."""

import os
import posixpath
import re
from collections.abc import Collection, Container, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

from vbd_scan.datasets.layouts import shards
from vbd_scan.datasets.layouts.manifests import Manifest, locate, place_of
from vbd_scan.datasets.layouts.tables import TableError, class_key, named_like_table, read_table
from vbd_scan.datasets.options import LayoutOptions
from vbd_scan.datasets.samples import shard_key
from vbd_scan.datasets.sources.entries import INSIDE, Content, Source
from vbd_scan.imaging.headers import named_like_image
from vbd_scan.sanitize.contents import Contents
from vbd_scan.sanitize.lists import Mended
from vbd_scan.sanitize.names import Names

CHANGES_STEM = "vbd-left-out"
_OUTSIDE = re.compile(r"\A(?:__/)+")  # what `..` becomes in a relative path


@dataclass(frozen=True)
class Edited:
    """The copy's files. Each Source's `relative` is its place there, and `label` its new class."""

    files: list[Source]
    touched: set[str]  # `path` of every file that is not copied as it is


def manifests_of(contents: Contents, options: LayoutOptions, own: Container[str]) -> list[Manifest]:
    """Every table that names files of the dataset, whether or not it gave the labels.

    The files in `own` are of one sample each.
    """
    tables = (s for s in contents.others if named_like_table(s.path) and s.path not in own)
    places = _places(contents)
    return list(filter(None, (_manifest(table, places, options) for table in tables)))


def relabelled_files(
    contents: Contents, new_labels: Mapping[str, str], manifests: Sequence[Manifest], names: Names
) -> dict[str, Source]:
    """By `path`, each image whose new class can be written, with its place in the copy."""
    for source in _places(contents).values():
        names.reserve(source.relative)
    in_manifest = {
        (place, class_key(row.label))
        for manifest in (manifests if new_labels else ())
        if manifest.table.labelling.writable
        for row, place in manifest.rows()
    }
    class_files = {shard_key(s.path) for s in contents.others if _is_class_file(s)}
    found = {}
    for source in contents.images:
        if label := new_labels.get(source.path):
            stated = shard_key(source.path) in class_files
            moved = None if stated else _in_class_folder(source, label, names)
            if (
                moved
                or stated
                or (place_of(source.path), class_key(source.label or "")) in in_manifest
            ):
                found[source.path] = (moved or _brought_inside(source, names))._replace(label=label)
    return found


def edit(
    contents: Contents,
    gone: Collection[str],
    relabelled: Mapping[str, Source],
    remade: Mapping[str, Content],
    manifests: Sequence[Manifest],
    mended: Mended,
    options: LayoutOptions,
    names: Names,
) -> Edited:
    """All by `path`. `remade` has the new content of stores, lists and cards."""
    places, touched = _places(contents), {*gone, *relabelled, *remade}
    images = [*contents.images, *(store.source for store in contents.stores.values())]
    new_class = {shard_key(path): new.label for path, new in relabelled.items()}
    files = {}
    for source in images:
        if source.path not in gone:
            new = relabelled.get(source.path) or _brought_inside(source, names)
            files[place_of(source.path)] = new
    for source in contents.others:
        if _is_class_file(source) and (label := new_class.get(shard_key(source.path))):
            source = source._replace(content=label.encode())
        if source.path not in gone:
            files[place_of(source.path)] = source
    for place, source in files.items():
        files[place] = source._replace(content=remade.get(source.path, source.content))
    for old in manifests:
        place = place_of(path := old.table.source.path)
        numbers = all(row.path.strip().isdecimal() for row in old.table.rows())
        if place not in files or (numbers and path not in mended.by_stem):
            continue  # they are labels, or ids that another list gives
        manifest = _manifest(files[place], places, options) if path in remade else old
        changes = _row_changes(manifest, places, files) if manifest else {}
        if path in mended.by_place | mended.by_stem:  # a row with no file may yet be counted on
            changes = {lines: change for lines, change in changes.items() if change}
        if manifest and changes:
            files[place] = files[place]._replace(content=manifest.table.edited(changes))
            touched.add(path)
    return Edited(
        [files[place] for place in _in_order([*images, *contents.others], files)], touched
    )


def _places(contents: Contents) -> dict[str, Source]:
    stores = (store.source for store in contents.stores.values())
    return {place_of(s.path): s for s in (*contents.others, *contents.images, *stores)}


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


def _manifest(
    table: Source, places: Mapping[str, Source], options: LayoutOptions
) -> Manifest | None:
    def exists(place: str) -> bool:
        return place in places or os.path.isfile(place)

    with suppress(TableError):
        manifest = locate(read_table(table, options), exists, places)
        return manifest if sum(place is not None for _, place in manifest.rows()) else None
    return None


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
        if place is None and not named_like_image(row.path.strip() + manifest.suffix):
            continue  # it may be no row of that kind at all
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
