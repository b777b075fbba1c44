"""What every form of manifest gives."""

import os
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from vbd_scan.datasets.annotations import Annotation
from vbd_scan.datasets.sources.entries import Source
from vbd_scan.errors import VbdError

Changes = Mapping[range, tuple[str, str] | None]  # by `Row.lines`: a new path and label, or removal


class TableError(VbdError):
    """A table cannot serve as a manifest."""


class NoManifest(TableError):
    """A file is whole, but is no list of images."""


class Row(NamedTuple):
    lines: range  # from 1: in the file, or among a JSON document's entries
    path: str  # as written
    labels: tuple[str, ...]
    split: str = ""
    cells: Any = None  # the whole row: a list, or a dict for JSON
    more: tuple[str, ...] = ()  # other images that it names, as in a pair
    annotation: Annotation | None = None  # where its cells do not hold that

    @property
    def label(self) -> str:
        """Empty where it has none, or several."""
        return self.labels[0] if len(self.labels) == 1 else ""


@dataclass(frozen=True)
class Labelling:
    """Where a table has its labels."""

    place: str = ""  # for people, such as "column 'breed'"; empty if it has none
    sure: bool = False  # the column was asked for or has a usual name, so it may outrank folders
    doubt: str = ""  # why none was chosen, where there may be some
    writable: bool = False  # `edited` can give a row another label


@dataclass(frozen=True)
class Table(ABC):
    source: Source
    labelling: Labelling
    # The first broken row that `rows` has passed over. With None, it raises `TableError` there.
    faults: list[str] | None = field(default=None, kw_only=True)

    @property
    def stem(self) -> str:
        return stem_of(self.source.relative)

    @abstractmethod
    def rows(self) -> Iterator[Row]: ...

    @property
    @abstractmethod
    def annotates(self) -> bool:
        """Whether its rows may have boxes or captions."""

    @abstractmethod
    def annotation_of(self, row: Row) -> Annotation: ...

    @abstractmethod
    def where(self, row: Row) -> str:
        """How a person finds the row."""

    @abstractmethod
    def edited(self, changes: Changes) -> bytes:
        """The file with some rows removed or changed."""


def stem_of(path: str) -> str:
    return os.path.basename(path).rpartition(".")[0].lower()
