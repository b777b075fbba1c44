"""Moving flagged files aside, and back.

A move is logged before it starts, and the original goes only once its copy is on the disk. After
a kill the file is in one place or in both, and doing the move again finishes it.
"""

import errno
import filecmp
import json
import os
import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal

from vbd_scan.errors import VbdError
from vbd_scan.outputs.placing import draft, places, rename_new
from vbd_scan.verdict import Verdict

LOG_NAME = "vbd-quarantine.jsonl"


@dataclass(frozen=True)
class Move:
    """One line of the log."""

    origin: Path  # absolute
    held: Path
    link: str | None  # where the original pointed, if it was a link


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
        self._log = folder / LOG_NAME
        self._log.touch()
        # Files still in both places: a kill stopped their moves.
        self._unfinished = {
            move.origin: move.held
            for move in _read_log(folder)
            if os.path.lexists(move.origin) and os.path.lexists(move.held)
        }

    def take(self, file: str, relative: str, verdict: Verdict) -> None:
        """Move `file`. A link is moved itself, and what it points to is left alone."""
        origin = Path(os.path.realpath(os.path.dirname(file) or "."), os.path.basename(file))
        link = os.readlink(origin) if origin.is_symlink() else None
        begun = self._unfinished.pop(origin, None)
        if begun and _is_copy(origin, begun):
            origin.unlink()
            return
        held = next(path for path in places(self.folder, relative) if not os.path.lexists(path))
        self._append(
            {
                "from": str(origin),
                "to": held.relative_to(self.folder).as_posix(),
                "link": link,
                "trigger": verdict.trigger,
                "score": verdict.score,
                "time": datetime.now(UTC).isoformat(timespec="seconds"),
            }
        )
        # A relative link would dangle in its new place.
        _move(origin, held, None if link is None else os.path.realpath(origin))

    def _append(self, entry: dict[str, object]) -> None:
        with self._log.open("a+b") as log:
            torn = False
            if log.tell():
                log.seek(-1, os.SEEK_END)
                torn = log.read(1) != b"\n"
            log.write(b"\n" * torn + json.dumps(entry).encode() + b"\n")
            log.flush()
            os.fsync(log.fileno())


def restore(folder: Path) -> Iterator[Restored]:
    """Put back every file that `folder` still holds. Nothing is overwritten."""
    if not (folder / LOG_NAME).is_file():
        raise VbdError(f"{folder} has no {LOG_NAME}. Give the folder that --quarantine was given.")
    # A name in the quarantine is used again once it is free, so its last entry is the true one.
    for move in {move.held: move for move in _read_log(folder)}.values():
        if not os.path.lexists(move.held):
            continue
        try:
            if not os.path.lexists(move.origin):
                move.origin.parent.mkdir(parents=True, exist_ok=True)
                _move(move.held, move.origin, move.link)
                yield Restored(move.origin, "restored")
            elif _is_copy(move.origin, move.held):
                move.held.unlink()
                yield Restored(move.origin, "already back")
            else:
                yield Restored(move.origin, "failed", f"another file is there; kept {move.held}")
        except OSError as error:
            yield Restored(move.origin, "failed", error.strerror or str(error))


def _read_log(folder: Path) -> Iterator[Move]:
    """The moves that were begun. A torn line is passed over: its move never started."""
    root = folder.resolve()
    with (folder / LOG_NAME).open("rb") as log:
        for line in log:
            try:
                entry = json.loads(line)
                origin, held, link = Path(entry["from"]), folder / entry["to"], entry["link"]
                inside = held.parent.resolve().is_relative_to(root) and held.name != ".."
            except (ValueError, TypeError, KeyError, RecursionError):
                continue
            if inside and origin.is_absolute() and isinstance(link, str | None):
                yield Move(origin, held, link)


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
    except PermissionError:
        target.unlink()  # the original stays, so hold no second copy of it
        raise


def _is_copy(one: Path, other: Path) -> bool:
    """Whether either name can go with nothing lost."""
    if one.parent.samefile(other.parent) and one.name == other.name:
        return False
    if one.is_symlink() or other.is_symlink():
        return one.is_symlink() and other.is_symlink() and one.resolve() == other.resolve()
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
