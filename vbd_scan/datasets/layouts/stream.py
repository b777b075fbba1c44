"""The scanner's walk: every image that is there, each with its label where one is known.

Manifests only ever add labels and files here. No table can hide an image from a scan.
"""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence

from vbd_scan.datasets.layouts.labeller import Labeller
from vbd_scan.datasets.layouts.listed import listed, named_outside
from vbd_scan.datasets.layouts.tables import named_like_table
from vbd_scan.datasets.options import AUTO, LayoutOptions
from vbd_scan.datasets.sources.entries import INSIDE, Entry, Skipped, Unreadable
from vbd_scan.datasets.sources.spool import Spool
from vbd_scan.datasets.sources.walker import Location, Walker

_MAX_NOTES = 20


def labelled(
    paths: Iterable[Location],
    classes: Sequence[str] = (),
    *,
    exclude: Iterable[Location] = (),
    barred: Iterable[Location] = (),
    options: LayoutOptions = AUTO,
    note: Callable[[str], None] = lambda text: None,
    under: Location | None = None,
    spool: Spool | None = None,
) -> Iterator[Entry]:
    """Everything at or below `paths`, lazily. Each Source's label is one of `classes`, or None.

    `note` hears once of each layout that gives labels. `exclude` and `barred` are the `Walker`'s.
    `under` is the folder that names and labels start from, if it is not each path itself.
    """
    notes: set[str] = set()

    def tell(text: str) -> None:
        if text not in notes and len(notes) < _MAX_NOTES:
            notes.add(text)
            note(text)

    classes = () if options.layout == "unlabelled" else classes
    walker = Walker(classes, exclude, spool, barred, options)
    labeller = Labeller(walker, classes, options, tell)
    for location in paths:
        path, member = split_member(os.fspath(location))
        if not under and named_like_table(path) and os.path.isfile(path):
            yield from listed(labeller, path)
        elif member:
            yield from _part(labeller, path, member, under)
        else:
            yield from _found(labeller, path, under)


def split_member(path: str) -> tuple[str, str]:
    """`data.zip!/train` as the file on disk and the place inside it."""
    if INSIDE in path and not os.path.lexists(path):
        outer, _, member = path.partition(INSIDE)
        if os.path.isfile(outer):
            return outer, member.strip("/")
    return path, ""


def _found(
    labeller: Labeller, path: str, under: Location | None, chosen: str | None = None
) -> Iterator[Entry]:
    """All that the walk finds at `path`, and what its tables name elsewhere."""
    top = os.fspath(under or path)
    folder = top if os.path.isdir(top) else None
    follows = folder and labeller.options.layout != "folders"
    for entry in labeller.label(labeller.walker.walk(path, under), folder, chosen):
        yield entry
        if type(entry) is Skipped and follows and entry.source and entry.source.file:
            yield from named_outside(labeller, entry.source, top)


def _part(labeller: Labeller, archive: str, member: str, under: Location | None) -> Iterator[Entry]:
    """What lies at or below one place in an archive. A manifest stands for the whole."""
    place, whole, exists = archive + INSIDE + member, named_like_table(member), False
    for entry in _found(labeller, archive, under, place if whole else None):
        inside = entry.path == place or entry.path.startswith((f"{place}/", place + INSIDE))
        exists |= inside
        if inside or whole or place.startswith(entry.path + INSIDE):
            yield entry
    if not exists:
        yield Unreadable(place, "no such member in the archive")
