"""Finding images in folders, archives and arrays."""

from collections.abc import Iterable, Iterator

from vbd_scan.datasets.sources.entries import Entry, Skipped, Source, Unreadable
from vbd_scan.datasets.sources.path_list import listed_paths
from vbd_scan.datasets.sources.walker import Location, Walker

__all__ = ["Entry", "Location", "Skipped", "Source", "Unreadable", "listed_paths", "walk"]


def walk(paths: Iterable[Location], exclude: Iterable[Location] = ()) -> Iterator[Entry]:
    """Everything at or below `paths`, lazily. `layouts.labelled` adds the labels."""
    walker = Walker(exclude=exclude)
    for path in paths:
        yield from walker.walk(path)
