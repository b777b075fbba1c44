"""A file beside the verdicts that says which bytes were found clean, and under which labels.

A name, a size or a time can be made to match, and on Windows, FAT and many shares no time is out
of a sender's hands. So only the SHA-256 of the bytes that were decoded spares a file a second
examination. Losing this file, or any part of it, costs only time.
"""

import hashlib
import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import numpy as np

from vbd_scan.datasets.sources import Source

_OPENING = b"vbd digests "
_EDITION = 2  # raise it when the same bytes could get another verdict, as from a new reading
_KEY_BYTES = 16  # too many for anyone to craft two names with one key
_ENTRY = np.dtype([("key", f"S{_KEY_BYTES}"), ("digest", "V32")])
_FLAGS = os.O_RDWR | os.O_CREAT | os.O_APPEND
_FLAGS |= sum(getattr(os, name, 0) for name in ("O_NOFOLLOW", "O_NONBLOCK", "O_BINARY"))


class Digests:
    """The digests that go with `output`. Unless `keep`, those that are there are dropped.

    `path` is None where the file cannot be made, or where another has its name.
    """

    def __init__(self, output: Path, stamp: str, keep: bool) -> None:
        self.path: Path | None = None
        self._descriptor: int | None = None
        self._entries = np.empty(0, _ENTRY)
        with suppress(OSError):
            header = _OPENING + f"{_EDITION} {stamp}\n".encode()
            self._open(output.with_name(f".{output.name}.digests"), header, keep)
        if self.path is None:
            self.close()
        self._keys = np.ascontiguousarray(self._entries["key"])
        self._order = self._keys.argsort(kind="stable")
        self._taken = bytearray(len(self._keys))

    def take(self, source: Source) -> bytes:
        """The digest with which `source` was last found clean, if any. Each is given out once."""
        key = _key(source)
        at = int(self._keys.searchsorted(key, "right", self._order)) - 1
        if at < 0 or self._taken[at] or self._keys[self._order[at]] != key.rstrip(b"\0"):
            return b""
        self._taken[at] = True
        return bytes(self._entries["digest"][self._order[at]])

    def add(self, clean: Iterable[tuple[Source, bytes]]) -> None:
        data = b"".join([_key(source) + digest for source, digest in clean])
        if data and self._descriptor is not None:
            with suppress(OSError):
                if os.write(self._descriptor, data) == len(data):
                    return
            self.close()  # later entries would be out of step

    def close(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None

    def _open(self, path: Path, header: bytes, keep: bool) -> None:
        self._descriptor = os.open(path, _FLAGS, 0o666)
        with open(self._descriptor, "rb", closefd=False) as file:
            size, start = file.seek(0, os.SEEK_END), b""
            if size:
                file.seek(0)
                start = file.read(len(header))
            if not _OPENING.startswith(start[: len(_OPENING)]):
                return
            if keep and start == header:
                whole = (size - len(header)) // _ENTRY.itemsize
                self._entries = np.frombuffer(file.read(whole * _ENTRY.itemsize), _ENTRY)
                os.ftruncate(self._descriptor, len(header) + self._entries.nbytes)
            else:
                os.ftruncate(self._descriptor, 0)
                os.write(self._descriptor, header)
        self.path = path


def _key(source: Source) -> bytes:
    named = ascii((source.path, source.label, source.also)).encode()
    return hashlib.blake2b(named, digest_size=_KEY_BYTES).digest()
