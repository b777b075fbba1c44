"""WebDataset samples: neighbouring members of a tar that share a name up to its first dot."""

from collections.abc import Iterable, Iterator

from vbd_scan.datasets.sources.entries import Entry, Skipped, Source
from vbd_scan.errors import ImageError

_MAX_SAMPLE_FILES = 16  # more with one key are no sample, and are not held back
_MAX_LABEL_CHARACTERS = 200


def sample_key(path: str) -> str:
    folder, _, name = path.rpartition("/")
    return f"{folder}/{name.partition('.')[0]}"


def is_class_file(path: str) -> bool:
    return path.lower().endswith(".cls")


def samples(entries: Iterable[Entry]) -> Iterator[list[Entry]]:
    """The entries in order, those of one sample together. Files on disk come alone, at once."""
    group: list[Entry] = []
    key = None
    for entry in entries:
        alone = "!/" not in entry.path
        new = None if alone else sample_key(entry.path)
        if group and (new != key or len(group) == _MAX_SAMPLE_FILES):
            yield group
            group = []
        if alone:
            yield [entry]
        else:
            group.append(entry)
        key = new
    if group:
        yield group


def class_of(sample: list[Entry]) -> str | None:
    """What the sample's `.cls` file says."""
    for entry in sample:
        if isinstance(entry, Skipped) and entry.source and is_class_file(entry.path):
            return read_class(entry.source)
    return None


def read_class(source: Source) -> str | None:
    try:
        text = source.read().decode("utf-8-sig").strip()
    except (ImageError, UnicodeError):
        return None
    return text if 0 < len(text) <= _MAX_LABEL_CHARACTERS else None
