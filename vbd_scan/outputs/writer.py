"""The stream of verdicts: standard output or a file, written batch by batch."""

import contextlib
import os
import stat
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import BinaryIO

from vbd_scan.errors import VbdError
from vbd_scan.outputs.formats import CSV_HEADER, Format, render
from vbd_scan.verdict import Verdict


class Writer:
    """Writes to `path`, or to standard output. A file keeps its content until the first write."""

    def __init__(self, path: Path | None, form: Format, stamp: str) -> None:
        self._path, self.form = path, form
        self.name = "standard output" if path is None else str(path)
        self.stamp = "" if path is None and form == "text" else stamp
        self.end = 0  # of the last whole record
        self._begun = False
        try:
            if path is None:
                self._descriptor = os.dup(1)
            else:
                path.parent.mkdir(parents=True, exist_ok=True)
                flags = os.O_WRONLY | os.O_CREAT | os.O_APPEND | getattr(os, "O_BINARY", 0)
                self._descriptor = os.open(path, flags, 0o666)
        except OSError as error:
            raise self._failure(error, "Choose another place.") from error
        self.status = os.fstat(self._descriptor)
        # `--output /dev/stdout` is the shell's file, and the shell decides whether to empty it.
        self._is_file = (
            path is not None
            and stat.S_ISREG(self.status.st_mode)
            and not os.path.abspath(path).startswith(("/dev/std", "/dev/fd/", "/proc/"))
        )
        if self._is_file:
            self._lock()

    def reopened(self) -> BinaryIO:
        """The file, for a resumed scan to read. Setting `end` then keeps that much of it."""
        if self._path is None or not self._is_file:
            raise VbdError("--resume continues a file. Name an ordinary one with --output.")
        return self._path.open("rb")

    def write(self, verdicts: Sequence[Verdict]) -> None:
        data = render(verdicts, self.form, self.stamp)
        if not self._begun and not self.end and self.form == "csv":
            data = CSV_HEADER + data
        try:
            if not self._begun:
                self._trim()
            self._begun = True
            rest = memoryview(data)
            while rest:
                rest = rest[os.write(self._descriptor, rest) :]
        except BrokenPipeError:
            raise
        except OSError as error:
            with contextlib.suppress(OSError):
                self._trim()
            advice = "Make room, then use --resume." if self._is_file else "Make room."
            raise self._failure(error, advice) from error
        self.end += len(data)

    def sync(self) -> None:
        """Put what was written on the disk. Some file systems only now say that they are full."""
        if self._is_file:
            try:
                os.fsync(self._descriptor)
            except OSError as error:
                raise self._failure(error, "Make room, then use --resume.") from error

    def close(self) -> None:
        os.close(self._descriptor)

    def _trim(self) -> None:
        if self._is_file and os.fstat(self._descriptor).st_size != self.end:
            os.ftruncate(self._descriptor, self.end)

    def _lock(self) -> None:
        if sys.platform == "win32":
            return
        import fcntl

        try:
            fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            self.close()
            raise VbdError(
                f"Another scan is writing {self.name}. Stop it, or choose another --output."
            ) from None
        except OSError:  # some network file systems have no locks
            pass

    def _failure(self, error: OSError, advice: str) -> VbdError:
        return VbdError(f"Cannot write {self.name}: {error.strerror}. {advice}")
