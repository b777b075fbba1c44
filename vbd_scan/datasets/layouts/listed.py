"""The files that a scan comes to through a manifest's rows, not through the walk."""

import os
import posixpath
from collections.abc import Iterator
from contextlib import suppress

from vbd_scan.datasets.layouts.labeller import Labeller
from vbd_scan.datasets.layouts.manifests import Manifest, locate, place_of
from vbd_scan.datasets.layouts.tables import (
    NoManifest,
    Row,
    TableError,
    is_loose,
    is_usual,
    mentions_images,
    named_like_listing,
    named_like_table,
    read_table,
)
from vbd_scan.datasets.sources.entries import (
    NOT_AN_IMAGE,
    Entry,
    Skipped,
    Source,
    Unreadable,
    safe_relative,
)


def listed(labeller: Labeller, path: str) -> Iterator[Entry]:
    """The images that a manifest given as an argument names."""
    source, options = Source(path, os.path.basename(path), path), labeller.options
    try:
        manifest = locate(read_table(source, options), os.path.isfile)
        manifest.check()
    except TableError as error:
        yield from _no_manifest(labeller, source, error)
        return
    labelling = manifest.table.labelling
    labels = f"the labels of {labelling.place}" if labelling.place else "no labels"
    labeller.note(f"Layout: manifest {path}, with {labels}")
    if labelling.doubt:
        labeller.note(f"Labels may be missing: {labelling.doubt}")
    try:
        for row, place in manifest.rows():
            yield from [] if place else [manifest.missing(row)]
            for each in filter(None, [place, *map(manifest.find, row.more)]):
                yield from _named(labeller, manifest, row, each, manifest.relative(each))
    except TableError as error:
        yield Unreadable(path, str(error))
    # Rows may name some files and hold others.
    yield from (e for e in labeller.walker.walk(path) if not isinstance(e, Skipped))


def _no_manifest(labeller: Labeller, table: Source, error: TableError) -> Iterator[Entry]:
    path = table.path
    if is_loose(path):
        meant = named_like_listing(path) and not isinstance(error, NoManifest)
        meant = meant and mentions_images(table)
    else:
        meant = is_usual(path, labeller.options) or mentions_images(table)
    for entry in labeller.walker.walk(path):  # it may yet be an image under another name
        if not isinstance(entry, Skipped) or entry.reason != NOT_AN_IMAGE:
            yield entry
        elif meant:
            yield Unreadable(path, str(error).removeprefix(path).lstrip(",: "))
        else:
            if not is_loose(path):
                labeller.note(str(error))
            yield entry


def named_outside(labeller: Labeller, table: Source, root: str) -> Iterator[Entry]:
    """Files outside `root` that a table in it names: training would read them."""
    path = table.path
    if not named_like_table(path) or (is_loose(path) and not named_like_listing(path)):
        return
    inside = posixpath.join(place_of(root), "")
    with suppress(TableError):
        manifest = locate(read_table(table, labeller.options), os.path.isfile, None)
        above = not f"{manifest.base}/".startswith(inside)
        for row in manifest.table.rows():
            for written in (row.path, *row.more):
                if (
                    above
                    or ".." in written
                    or written.strip().startswith(("/", "\\"))
                    or ":" in written
                ):
                    place = manifest.find(written)
                    if place and not place.startswith(inside):
                        relative = os.path.relpath(place, inside)
                        yield from _named(labeller, manifest, row, place, relative)


def _named(
    labeller: Labeller, manifest: Manifest, row: Row, place: str, relative: str
) -> Iterator[Entry]:
    path = manifest.shown(place)
    source = labeller.of_row(Source(path, safe_relative(relative), path), row.labels)
    for entry in labeller.walker.named_file(source):
        is_other = isinstance(entry, Skipped) and entry.reason == NOT_AN_IMAGE
        yield source if is_other else entry  # the manifest says that it is an image
