"""WebDataset samples: neighbouring members of a tar that share a name up to its first dot."""

from collections.abc import Iterable, Iterator

from vbd_scan.datasets.layouts.sidecars import labels_in, small_file
from vbd_scan.datasets.options import LayoutOptions
from vbd_scan.datasets.samples import MAX_SHARD_FILES, shard_key
from vbd_scan.datasets.sources.entries import INSIDE, Entry, Skipped, Source
from vbd_scan.datasets.sources.kinds import ZIP, kind_of


def is_class_file(path: str) -> bool:
    return path.lower().endswith(".cls")


def samples(entries: Iterable[Entry]) -> Iterator[list[Entry]]:
    """The entries in order, those of one sample together. Files on disk come alone, at once."""
    group: list[Entry] = []
    key = None
    for entry in entries:
        alone = INSIDE not in entry.path
        if alone and not group:
            yield [entry]
            continue
        new = None if alone else shard_key(entry.path)
        if group and (new != key or len(group) == MAX_SHARD_FILES):
            yield group
            group = []
        if alone:
            yield [entry]
        else:
            group.append(entry)
        key = new
    if group:
        yield group


def stated_by(file: Source, options: LayoutOptions) -> tuple[str, ...]:
    """The labels that an archive's member gives its sample: a `.cls`, or in a tar a `.json`."""
    if not file.containers:
        return ()
    suffix = "." + file.path.rpartition(".")[2].lower()
    in_shard = suffix == ".json" and not is_zip(file.containers[-1])
    return labels_in(suffix, small_file(file), options) if in_shard or suffix == ".cls" else ()


def labels_of(sample: list[Entry], options: LayoutOptions) -> tuple[str, ...]:
    files = (entry.source for entry in sample if isinstance(entry, Skipped) and entry.source)
    return next(filter(None, (stated_by(file, options) for file in files)), ())


def is_zip(archive: str) -> bool:
    return kind_of(archive.rpartition("/")[2]) is ZIP
