"""Files that hold rows of images. A format is one module here, with a `read` and a `write`.

`read` is a `Reader`. `write(container, target, edit)` makes the file anew at the path `target`,
and yields the names of any images that it left out besides those that `edit` names.

`npy`, `npz`, `idx`, `cifar`, `pickles` and `hdf5` list their arrays, and leave the rest to
`stacks`. `parquet` and `arrow` list their batches, and leave the rest to `columns`.
"""

import importlib
import importlib.util
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from vbd_scan.datasets.sources.readers import Container, Item
from vbd_scan.datasets.sources.readers.stores.edit import Edit

_READ_SECONDS = 60  # for the next few rows; the largest page or chunk takes about five
_WRITE_SECONDS = 3600  # libraries copy an array that is left as it is in one call


@dataclass(frozen=True)
class Format:
    """A module's `read` and `write`, which are imported when the first such file is met."""

    module: str
    library: str = ""  # an optional native one. It runs in a child process, as decoders do
    is_table: bool = False  # it has columns of cells, not arrays

    def __call__(self, container: Container) -> Iterator[Item]:
        return self._run("read", _READ_SECONDS, container)

    def write(self, container: Container, target: str, edit: Edit) -> Iterator[str]:
        return self._run("write", _WRITE_SECONDS, container, target, edit)

    def _run(self, function: str, seconds: int, container: Container, *more: Any) -> Iterator[Any]:
        module = f"{__name__}.{self.module}"
        if not self.library:
            return _guarded(getattr(importlib.import_module(module), function)(container, *more))
        if importlib.util.find_spec(self.library) is None:
            raise ModuleNotFoundError(name=self.library)
        from vbd_scan.datasets.sources.readers.stores import isolation

        return isolation.run(isolation.Task(module, function, more, seconds), container)


def _guarded(items: Iterator[Any]) -> Iterator[Any]:
    """Whatever a strange file makes NumPy raise, it costs only that file."""
    try:
        yield from items
    except (ValueError, TypeError, LookupError, ArithmeticError, MemoryError, EOFError) as error:
        raise RuntimeError(str(error) or type(error).__name__) from error
