"""An encoder's tokens on disk, by content, so that no image is encoded twice.

An entry is named for a hash of the graph and of the very pixels that it read, so none can go
stale. Any entry may be deleted at any time. One that cannot be read or written is only encoded
again.
"""

import contextlib
import os
import secrets
import struct
import zlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np

FORMAT = 1  # part of each entry's path
_HEADER = struct.Struct("<III")  # tokens, their width, and a CRC-32 of what follows


@dataclass(frozen=True)
class FeatureCache:
    folder: Path
    most_bytes: int

    def get(self, key: str) -> np.ndarray | None:
        path = self._path(key)
        try:
            data = path.read_bytes()
            count, width, check = _HEADER.unpack_from(data)
            tokens = np.frombuffer(data, np.int8, offset=_HEADER.size).reshape(count, width)
        except (OSError, struct.error, ValueError):
            return None
        with contextlib.suppress(OSError):
            path.touch()
        return tokens if zlib.crc32(tokens.data) == check else None

    def put(self, key: str, tokens: np.ndarray) -> None:
        path, data = self._path(key), tokens.tobytes()
        draft = path.with_suffix(f".{secrets.token_hex(4)}")
        try:
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            draft.write_bytes(_HEADER.pack(*tokens.shape, zlib.crc32(data)) + data)
            draft.replace(path)
        except OSError:
            with contextlib.suppress(OSError):
                draft.unlink()

    def trim(self) -> None:
        """Delete the entries that were used longest ago, until the rest fit."""
        entries, kept = [], 0
        for path in self.folder.glob(f"features-{FORMAT}/*/*"):
            with contextlib.suppress(OSError):
                status = os.stat(path)
                entries.append((status.st_mtime, status.st_size, path))
        for _, size, path in sorted(entries, reverse=True):
            kept += size
            if kept > self.most_bytes:
                with contextlib.suppress(OSError):
                    path.unlink()

    def _path(self, key: str) -> Path:
        return self.folder / f"features-{FORMAT}" / key[:2] / key[2:]
