"""Tar files, plain or compressed, read once from front to back."""

import bz2
import gzip
import io
import lzma
import tarfile
import zlib
from collections.abc import Callable, Iterator
from typing import Any, BinaryIO, cast

from vbd_scan.errors import ImageError

STREAM_ERRORS = (tarfile.TarError, EOFError, zlib.error, lzma.LZMAError, OSError, RecursionError)
_MAX_READ_BYTES = 4 << 20  # `tarfile` reads a long name or a PAX header whole, whatever its size
_CODECS: dict[bytes, Callable[[BinaryIO], Any]] = {
    b"\x1f\x8b\x08": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7z": lzma.open,
}


def is_tar(head: bytes) -> bool:
    return head[257:262] == b"ustar"


def is_compressed(head: bytes) -> bool:
    return head.startswith((b"\x1f\x8b\x08", b"\xfd7zXZ\0")) or (
        head.startswith(b"BZh") and head[4:10] == b"1AY&SY"
    )


def decompressed(file: BinaryIO, head: bytes) -> BinaryIO:
    return cast(BinaryIO, _CODECS[head[:3]](file))


class _Metered(io.RawIOBase):
    """A stream that reports how far it is about to go, so that a bomb is stopped beforehand."""

    def __init__(self, file: BinaryIO, spend: Callable[[int], None]) -> None:
        self._file, self._spend, self._at = file, spend, 0

    def read(self, size: int = -1) -> bytes:
        if not 0 <= size <= _MAX_READ_BYTES:
            raise ImageError("damaged tar: a header is too long")
        data = self._file.read(size)
        self._spend(len(data))
        self._at += len(data)
        return data

    def seek(self, offset: int, whence: int = 0) -> int:
        if offset < self._at:
            raise ImageError("damaged tar: a member has a negative size")
        self._spend(offset - self._at)
        self._at = self._file.seek(offset)
        return self._at

    def tell(self) -> int:
        return self._at

    def seekable(self) -> bool:
        return True


def tar_members(
    file: BinaryIO, spend: Callable[[int], None]
) -> Iterator[tuple[tarfile.TarInfo, BinaryIO]]:
    """Each member, and the stream placed at its bytes. `spend` hears of every byte passed."""
    stream = cast(BinaryIO, _Metered(file, spend))
    closed = False

    class Header(tarfile.TarInfo):
        """`tarfile` takes a broken or missing header for the archive's end, and says nothing."""

        __slots__ = ()

        @classmethod
        def fromtarfile(cls, archive: tarfile.TarFile) -> Any:
            nonlocal closed
            try:
                header = super().fromtarfile(archive)
            except tarfile.HeaderError as error:
                kind = type(error).__name__
                if kind == "EOFHeaderError":
                    closed = True
                elif kind == "InvalidHeaderError":
                    raise ImageError("damaged tar: a header is broken") from None
                elif not closed:
                    raise ImageError("truncated tar") from None
                raise
            except (ValueError, IndexError):
                raise ImageError("damaged tar: a header is broken") from None
            closed = False
            return header

    # Reading past blocks of zeros finds the members of tars that were joined end to end.
    with tarfile.TarFile(
        fileobj=stream, tarinfo=Header, ignore_zeros=True, encoding="utf-8"
    ) as archive:
        while member := archive.next():
            cast(Any, archive).members.clear()  # or memory would grow with the archive
            yield member, stream
