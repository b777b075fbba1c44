"""One folder's names, in memory that does not grow with their number."""

import itertools
import os
from collections.abc import Iterator
from operator import attrgetter

from vbd_scan.datasets.sources.readers import Member, Special

_SORTED_RUN = 10_000  # names read and sorted at a time: a few ms, and most folders come in order


def read(path: str) -> Iterator[Member | Special]:
    with os.scandir(path) as listing:
        while run := sorted(itertools.islice(listing, _SORTED_RUN), key=attrgetter("name")):
            for item in run:
                plain = item.is_file(follow_symlinks=False)
                yield Member(item.name, item.path) if plain else Special(item.name)


def is_hub_cache(path: str) -> bool:
    """Whether it is a repository in Hugging Face's cache, whose snapshots link to its blobs."""
    return all(os.path.isdir(os.path.join(path, name)) for name in ("blobs", "snapshots"))


def linked_blobs(cache: str) -> Iterator[str]:
    """The real paths of the blobs that a snapshot gives a name to."""
    for folder, _, files in os.walk(os.path.join(cache, "snapshots")):
        paths = (os.path.join(folder, name) for name in files)
        yield from (os.path.realpath(path) for path in paths if os.path.islink(path))
