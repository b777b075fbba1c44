"""Catching what native decoders write straight to standard error.

libjpeg reports damage in no other way, and the rest is noise among the verdicts.
"""

import os
import re
import tempfile
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

T = TypeVar("T")

_STDERR = 2
_MAX_MESSAGE_BYTES = 1 << 16  # a decoder may complain once a row; the first lines say it all
_NATIVE = re.compile(
    rb"(?:libpng |Corrupt JPEG|Premature end|Invalid SOS|Inconsistent progression|Unknown Adobe"
    rb"|Warning: unknown JFIF|Application transferred|\[ ?(?:WARN|ERROR):\d"
    rb"|(?:TIFF|LZW|ZIP|ZSTD|LZMA|PackBits|Fax|O?JPEG|tempfile\.tif|_TIFF)\w*: ).*\n*"
)


class _Trap:
    """One process's scratch file. Descriptor 2 is shared by threads, hence the lock."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.descriptor = -1
        self.kept = False  # descriptor 2 is the scratch file for good

    def open(self) -> int:
        try:
            os.fstat(_STDERR)
        except OSError:  # started with standard error closed
            os.dup2(os.open(os.devnull, os.O_WRONLY), _STDERR)
        if hasattr(os, "memfd_create"):  # needs no disk, which may be full or read-only
            self.descriptor = os.memfd_create("vbd-decoder")
        else:
            with tempfile.TemporaryFile() as file:
                self.descriptor = os.dup(file.fileno())
        return self.descriptor

    def drain(self) -> str:
        """The decoders' lines. Whatever another thread wrote meanwhile is passed on."""
        os.lseek(self.descriptor, 0, os.SEEK_SET)
        text = os.read(self.descriptor, _MAX_MESSAGE_BYTES)
        os.lseek(self.descriptor, 0, os.SEEK_SET)
        os.ftruncate(self.descriptor, 0)
        pass_on = not self.kept and len(text) < _MAX_MESSAGE_BYTES
        if pass_on and (others := _NATIVE.sub(b"", text)).strip():
            with suppress(OSError):
                os.write(_STDERR, others)
        return b"".join(_NATIVE.findall(text)).decode(errors="replace")

    def forget(self) -> None:
        self.lock, self.descriptor, self.kept = threading.Lock(), -1, False


_trap = _Trap()
if hasattr(os, "register_at_fork"):
    # Never fork while descriptor 2 points at the scratch file, and never share that file.
    os.register_at_fork(
        before=lambda: _trap.lock.acquire(),
        after_in_parent=lambda: _trap.lock.release(),
        after_in_child=_trap.forget,
    )


def keep_trapped() -> None:
    """Give up standard error for good, which spares a one-thread worker four calls an image."""
    os.dup2(_trap.open(), _STDERR)
    _trap.kept = True


def overheard(call: Callable[..., T], *arguments: object) -> tuple[T, str]:
    """What `call` returns, and what native decoders said while it ran."""
    if _trap.kept:
        try:
            result = call(*arguments)
        finally:
            said = _trap.drain() if os.lseek(_STDERR, 0, os.SEEK_CUR) else ""
        return result, said
    with _trap.lock:
        scratch = _trap.descriptor if _trap.descriptor >= 0 else _trap.open()
        saved = os.dup(_STDERR)
        try:
            os.dup2(scratch, _STDERR)
            result = call(*arguments)
        finally:
            os.dup2(saved, _STDERR)
            os.close(saved)
            said = _trap.drain() if os.lseek(scratch, 0, os.SEEK_CUR) else ""
    return result, said
