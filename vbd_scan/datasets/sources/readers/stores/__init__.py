"""Files that hold rows of images. A format is one module here, with a `read` and a `write`.

`read` is a `Reader`. `write(container, target, edit)` makes the file anew at the path `target`,
and yields the names of any images that it left out besides those that `edit` names.
`outline(container)` gives each array or column, with its text and whole numbers.

`npy`, `npz`, `idx`, `cifar`, `pickles`, `pytorch` and `hdf5` list their arrays, and leave the
rest to `stacks`. `parquet` and `arrow` list their batches, and leave it to `columns`.

An array is (N, H, W, C), (N, C, H, W), (N, H, W), flat rows of square images, or one image, with
values from 0 to 1, to 255, or up to 16 bits. Floats may stray past either end by a fifth. Splits
come from a `split` column, or the array's or file's name. A store without class names has numbers
for labels, which a bundle with named classes does not use.
"""

import importlib
import importlib.util
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

from vbd_scan.datasets.sources.readers import Container, Item
from vbd_scan.datasets.sources.readers.stores.edit import Edit

if TYPE_CHECKING:
    from vbd_scan.datasets.sources.readers.stores.outline import Column

_READ_SECONDS = 60  # for the next few rows; the largest page or chunk takes about five
_WRITE_SECONDS = 3600  # libraries copy an array that is left as it is in one call

_ODD = (ValueError, TypeError, LookupError, AttributeError, ArithmeticError, MemoryError, EOFError)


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

    def outline(self, container: Container) -> Iterator["Column"]:
        return self._run("outline", _WRITE_SECONDS, container)

    def _run(self, function: str, seconds: int, container: Container, *more: Any) -> Iterator[Any]:
        module = f"{__name__}.{self.module}"
        if not self.library:
            return _guarded(
                partial(getattr(importlib.import_module(module), function), container, *more)
            )
        if importlib.util.find_spec(self.library) is None:
            raise ModuleNotFoundError(name=self.library)
        from vbd_scan.datasets.sources.readers.stores import isolation

        return isolation.run(isolation.Task(module, function, more, seconds), container)


def _guarded(items: Callable[[], Iterator[Any]]) -> Iterator[Any]:
    """Whatever a strange file makes NumPy raise, it costs only that file."""
    try:
        yield from items()
    except _ODD as error:
        raise RuntimeError(str(error) or type(error).__name__) from error
