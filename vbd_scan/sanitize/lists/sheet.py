"""What every file that lists something comes to, whatever its format."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from vbd_scan.datasets.samples.names import Words, words_in
from vbd_scan.datasets.sources import Source
from vbd_scan.datasets.sources.entries import Content
from vbd_scan.datasets.sources.readers.stores.outline import Cell


@dataclass(eq=False)
class Sheet:
    """Columns of one length. The rules fill in `gone` and `numbers`."""

    source: Source
    name: str  # within its file, such as `annotations`; empty if the file has only this one
    length: int
    columns: dict[str, list[Cell]]  # those with no header are "0", "1" and so on
    is_ordered: bool = True  # a row may be known by its place alone, which a key's is not
    gone: set[int] = field(default_factory=set)
    numbers: dict[int, int] = field(default_factory=dict)  # new values in its only column, by row

    @property
    def folder(self) -> str:
        return self.source.relative.rpartition("/")[0]

    @property
    def title(self) -> str:
        return self.name or self.source.relative.rpartition("/")[2]

    @cached_property
    def words(self) -> Words:
        return frozenset(words_in(f"{self.source.relative}/{self.name}"))

    @property
    def shown(self) -> str:
        return f"its '{self.name}'" if self.name else "it"


class Document(NamedTuple):
    sheets: list[Sheet]
    rewritten: Callable[[], Content]  # as its sheets now say. Raises `ImageError` if it cannot be
    is_changed: bool = False  # whatever becomes of its rows
