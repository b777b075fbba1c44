"""Moving flagged files aside, and back.

A move is logged before it starts, and the original goes only once its copy is on the disk. After
a kill the file is in one place or in both, and doing the move again finishes it.
"""

import errno
import filecmp
import os
import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from vbd_scan.errors import VbdError
from vbd_scan.outputs.placing import clear_draft, draft, places, rename_new
from vbd_scan.station.quarantine_log import LOG_NAME, Move, append, moves
from vbd_scan.verdict import Verdict


@dataclass(frozen=True)
class Restored:
    origin: Path
    outcome: Literal["restored", "already back", "failed"]
    reason: str = ""


class Quarantine:
    """A folder that takes flagged files under their relative paths."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        folder.mkdir(parents=True, exist_ok=True)
        (folder / LOG_NAME).touch()
        # Files still in both places: a kill stopped their moves.
        self._unfinished = {
            move.origin: move.held
            for move in moves(folder)
            if os.path.lexists(move.origin) and os.path.lexists(move.held)
        }

    def take(self, file: str, relative: str, verdict: Verdict) -> None:
        """Move `file`. A link is moved itself, and what it points to is left alone."""
        origin = Path(os.path.realpath(os.path.dirname(file) or "."), os.path.basename(file))
        link = os.readlink(origin) if origin.is_symlink() else None
        begun = self._unfinished.pop(origin, None)
        if begun and _is_copy(origin, begun):
            clear_draft(begun)
            origin.unlink()
            return
        held = next(path for path in places(self.folder, relative) if not os.path.lexists(path))
        append(self.folder, Move(origin, held, link), verdict)
        # A relative link would dangle in its new place.
        _move(origin, held, None if link is None else os.path.realpath(origin))


def restore(folder: Path) -> Iterator[Restored]:
    """Put back every file that `folder` still holds. Nothing is overwritten."""
    if not (folder / LOG_NAME).is_file():
        raise VbdError(f"{folder} has no {LOG_NAME}. Give the folder that --quarantine was given.")
    # A name in the quarantine is used again once it is free, so its last entry is the true one.
    for move in {move.held: move for move in moves(folder)}.values():
        is_link = os.path.islink(move.held)
        try:
            clear_draft(move.held)
            if not is_link and not os.path.isfile(move.held):
                continue
            if is_link != (move.link is not None):
                yield Restored(move.origin, "failed", f"{move.held} is not what was put there")
            elif not os.path.lexists(move.origin):
                move.origin.parent.mkdir(parents=True, exist_ok=True)
                _move(move.held, move.origin, move.link)
                yield Restored(move.origin, "restored")
            elif _is_copy(move.origin, move.held):
                clear_draft(move.origin)
                move.held.unlink()
                yield Restored(move.origin, "already back")
            else:
                yield Restored(move.origin, "failed", f"another file is there; kept {move.held}")
        except OSError as error:
            yield Restored(move.origin, "failed", error.strerror or str(error))


def strays(folder: Path) -> list[Path]:
    """What `folder` holds that its log does not explain."""
    known = {folder / LOG_NAME, *(move.held for move in moves(folder))}
    found = (path for path in folder.rglob("*") if path.is_symlink() or not path.is_dir())
    return sorted(path for path in found if path not in known)


def _move(source: Path, target: Path, link: str | None) -> None:
    """Move a file, or replace a link by one that points to `link`."""
    if link is not None:
        target.symlink_to(link)
    else:
        try:
            rename_new(source, target)
            return
        except OSError as error:
            if error.errno != errno.EXDEV:
                raise
        with draft(target) as copy:
            shutil.copy2(source, copy)
            _sync(copy)
    _sync(target.parent)
    try:
        source.unlink()
    except OSError:
        if os.path.lexists(source):
            target.unlink()  # the original stays, so hold no second copy of it
        raise


def _is_copy(one: Path, other: Path) -> bool:
    """Whether either name can go with nothing lost."""
    if one.parent.samefile(other.parent) and one.name == other.name:
        return False
    if one.is_symlink() or other.is_symlink():
        same = os.path.realpath(one) == os.path.realpath(other)
        return one.is_symlink() and other.is_symlink() and same
    filecmp.clear_cache()
    return filecmp.cmp(one, other, shallow=False)


def _sync(path: Path) -> None:
    if os.name == "nt":  # it syncs neither folders nor read-only files
        return
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
