"""Stores: a table is one sheet, and each array is one. So are the arrays' keys."""

from collections.abc import Callable, Sequence

from vbd_scan.datasets.sources import Source
from vbd_scan.datasets.sources.readers.stores.edit import Edit
from vbd_scan.datasets.sources.readers.stores.outline import Column
from vbd_scan.errors import ImageError
from vbd_scan.sanitize.lists.sheet import Document, Sheet
from vbd_scan.sanitize.lists.trees import KEYS


def of_store(
    source: Source,
    columns: Sequence[Column],
    is_table: bool,
    renamed: dict[str, str],
    write: Callable[[Edit], str | None],
) -> Document:
    """`renamed` has the texts to replace. `write` gives the new file, if it can make one."""
    if is_table:
        cells = {column.key: column.cells for column in columns if column.cells}
        pairs = [(column, Sheet(source, "", column.length, cells)) for column in columns[:1]]
    else:
        pairs = [(c, Sheet(source, c.key, c.length, _by_place(c))) for c in columns if c.length]
    names = [column.key for column in columns if not is_table]
    keys = Sheet(source, "", len(names), {KEYS: [(name,) for name in names]}, is_ordered=False)

    def rewritten() -> str:
        changed = [(column, sheet) for column, sheet in pairs if sheet.gone or sheet.numbers]
        edit = Edit(
            frozenset(names[row] for row in keys.gone),
            rows={column.key: frozenset(sheet.gone) for column, sheet in changed},
            values={column.key: sheet.numbers for column, sheet in changed if sheet.numbers},
            renamed=renamed,
        )
        if any(column.across for column, _ in changed) or not (target := write(edit)):
            raise ImageError("this kind of file is not rewritten")
        return target

    return Document([*(sheet for _, sheet in pairs), keys], rewritten, bool(renamed))


def _by_place(column: Column) -> dict[str, list[tuple[str, ...]]]:
    width = max(map(len, column.cells), default=0)
    return {str(at): [cell[at : at + 1] for cell in column.cells] for at in range(width)}
