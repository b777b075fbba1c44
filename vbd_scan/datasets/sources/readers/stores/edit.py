"""How a store's copy is to differ from it, and the names by which rows are known."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

ROW_BYTES = 256  # the least that a row counts for against the limit on expansion, even a null one
_ROW_NAME = re.compile(r"(?:(.*)/)?([0-9]+)(?:\.[0-9]+)?", re.DOTALL)


@dataclass(frozen=True)
class Edit:
    dropped: frozenset[str]  # rows, and whole arrays or columns, named as the reader named them
    labels: Mapping[str, str] = field(default_factory=dict)  # the new class of some rows
    # For a file with no images that has a row for each image of another file, such as MNIST's
    # labels: how many those are. The names above are then that file's.
    follows: int = 0
    # By the key of an array or a column: the rows that go, and the new values of others.
    rows: Mapping[str, frozenset[int]] = field(default_factory=dict)
    values: Mapping[str, Mapping[int, int]] = field(default_factory=dict)
    renamed: Mapping[str, str] = field(default_factory=dict)  # texts to replace, in any cell


def row_name(part: str, row: int) -> str:
    """`images/7` for an array or column that has a name, and `7` where a file has only one."""
    return f"{part}/{row}" if part else str(row)


def part_and_row(name: str) -> tuple[str, int] | None:
    """What `row_name` was given. The second image of one cell is `images/7.1`."""
    match = _ROW_NAME.fullmatch(name)
    return (match[1] or "", int(match[2])) if match else None
