"""Writing a file whole or not at all."""

import errno
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from vbd_scan.errors import VbdError


def check_writable(path: Path) -> None:
    """Fail now, not after the work, if `replacing(path)` would. It leaves nothing behind."""
    with _explained(path):
        target = _target(path)
        folder = next(parent for parent in target.parents if parent.exists())
        for part in target.relative_to(folder).parts:
            with suppress(FileNotFoundError):
                (folder / part).lstat()  # fails otherwise for a name that the disk cannot hold
        probe = _temporary(folder)
        try:
            with probe.open("xb") as file:
                file.write(b"\0")  # a full disk still lets an empty file be made
        finally:
            with suppress(OSError):
                probe.unlink()


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` once the block ends well. Missing folders are made."""
    with _explained(path):
        target = _target(path)
        target.parent.mkdir(parents=True, exist_ok=True)
        temporary = _temporary(target.parent)
        try:
            with temporary.open("xb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                temporary.chmod(target.stat().st_mode & 0o777)
            temporary.replace(target)
        finally:
            with suppress(OSError):
                temporary.unlink()


def move(source: Path, path: Path) -> None:
    """Put a file in the place of `path`, on any disk. Missing folders are made."""
    with _explained(path):
        target = _target(path)
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            source.replace(target)
        except OSError as error:
            if error.errno != errno.EXDEV:
                raise
            with source.open("rb") as old, replacing(target) as new:
                shutil.copyfileobj(old, new)
            source.unlink()


def _target(path: Path) -> Path:
    target = Path(os.path.realpath(path))  # write through a link, as a shell would
    if target.is_dir():
        raise VbdError(f"Cannot write {path}: it is a folder. Give a file name.")
    if path.exists() and not path.is_file():
        raise VbdError(f"Cannot write {path}: it is a device or a pipe. Give an ordinary file.")
    return target


def _temporary(folder: Path) -> Path:
    return folder / f".vbd-{secrets.token_hex(6)}.tmp"


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = error.strerror or error
        raise VbdError(f"Cannot write {path}: {cause}. Choose another place.") from error
