"""A temporary file for what comes out of a stream but is wanted later, or in another order."""

import itertools
import os
import tempfile
import weakref
from collections.abc import Iterable
from contextlib import suppress

from vbd_scan.datasets.sources.entries import Content, Slice
from vbd_scan.errors import VbdError

_PREFIX = "vbd-spool-"


def is_spooled(content: Content) -> bool:
    """Whether it lies in a temporary file, which no other machine can see."""
    return isinstance(content, Slice) and os.path.basename(content.file).startswith(_PREFIX)


class Spool:
    """The slices that it hands out can be read, by any process, for as long as it lives.

    Without `rows`, a walk leaves a store's rows out of it: they are wanted only once, in order.
    """

    def __init__(self, rows: bool = True) -> None:
        self.rows = rows
        self._descriptor, self._path, self._size = -1, "", 0

    def keep(self, blocks: Iterable[bytes]) -> Slice:
        start = self._size
        for block in itertools.chain([b""], blocks):  # an empty member needs the file too
            try:
                self._write(memoryview(block))
            except OSError as error:
                raise VbdError(
                    f"cannot unpack to a temporary file: {error.strerror}. "
                    "Set TMPDIR to a folder with room."
                ) from None
        return Slice(self._path, start, self._size - start)

    def _write(self, data: memoryview) -> None:
        if not self._path:
            self._descriptor, self._path = tempfile.mkstemp(prefix=_PREFIX)
            weakref.finalize(self, _remove, self._descriptor, self._path, os.getpid())
        while data:
            written = os.write(self._descriptor, data)
            data, self._size = data[written:], self._size + written


def _remove(descriptor: int, path: str, owner: int) -> None:
    if os.getpid() == owner:
        os.close(descriptor)
        with suppress(OSError):
            os.unlink(path)
