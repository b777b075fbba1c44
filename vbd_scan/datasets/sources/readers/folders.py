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
