"""What is in a container? A module for each format, whose `read` is a `Reader`.

A reader only lists. It raises `ImageError` where the container is damaged or refused, and what it
yielded until then stands. The table in `kinds` says which files it is given.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import BinaryIO, NamedTuple

from vbd_scan.datasets.annotations import Annotation
from vbd_scan.datasets.options import LayoutOptions
from vbd_scan.datasets.sources.entries import Content


class Member(NamedTuple):
    """A file in a folder or an archive, of any kind."""

    name: str
    place: Content | None  # where it can be read later, by any process
    size: int = 0  # if it is known
    blocks: Iterable[bytes] = ()  # an archive's member, until the next item is asked for


class Row(NamedTuple):
    """An image in a store, as an image file's bytes or a place that gives them."""

    name: str  # such as `images/7`
    content: Content
    labels: tuple[str, ...] = ()  # as class names: none, one or several
    split: str = ""
    annotation: Annotation | None = None


class Special(NamedTuple):
    """A name that is no plain file: a folder, a link or a device."""

    name: str


class Fault(NamedTuple):
    """A member, row or array that may hold an image and cannot be read. The rest still can."""

    name: str
    reason: str


Item = Member | Row | Special | Fault


@dataclass(frozen=True)
class Container:
    """All that a reader is given."""

    name: str  # without its folders
    on_disk: str | None  # its path, unless it lies in an archive
    file: BinaryIO  # seekable, and at its start
    options: LayoutOptions
    spend: Callable[[int], None]  # to be told of bytes before they are unpacked; stops a bomb
    sibling: Callable[[str], bytes | None]  # a small file beside it, decompressed, if there is one
    walked: tuple[str, ...] = ()  # real paths of the folders whose files are examined anyway


Reader = Callable[[Container], Iterator[Item]]


def metered(blocks: Iterable[bytes], spend: Callable[[int], None]) -> Iterator[bytes]:
    for block in blocks:
        spend(len(block))
        yield block
