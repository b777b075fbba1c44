"""The quarantine's log: one JSON line for each move that was begun."""

import json
import os
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from vbd_scan.errors import VbdError
from vbd_scan.verdict import Verdict

LOG_NAME = "vbd-quarantine.jsonl"
LOG_VERSION = 1
MAX_LINE_BYTES = 1 << 20  # far past three of the longest paths, once escaped


@dataclass(frozen=True)
class Move:
    """One line of the log."""

    origin: Path  # absolute
    held: Path
    link: str | None  # where the original pointed, if it was a link


def append(folder: Path, move: Move, verdict: Verdict) -> None:
    """Put a line on the disk, after whatever a kill left of the last one."""
    entry = {
        "version": LOG_VERSION,
        "from": str(move.origin),
        "to": move.held.relative_to(folder).as_posix(),
        "link": move.link,
        "trigger": verdict.trigger,
        "score": verdict.score,
        "time": datetime.now(UTC).isoformat(timespec="seconds"),
    }
    with (folder / LOG_NAME).open("a+b") as log:
        torn = False
        if log.tell():
            log.seek(-1, os.SEEK_END)
            torn = log.read(1) != b"\n"
        log.write(b"\n" * torn + json.dumps(entry).encode() + b"\n")
        log.flush()
        os.fsync(log.fileno())


def moves(folder: Path) -> Iterator[Move]:
    """The log's moves, oldest first. A torn line is passed over: its move never started."""
    root = Path(os.path.realpath(folder))
    with (folder / LOG_NAME).open("rb") as log:
        while line := log.readline(MAX_LINE_BYTES):
            try:
                entry = json.loads(line)
                if entry["version"] > LOG_VERSION:
                    raise VbdError(
                        f"{folder / LOG_NAME} is format {entry['version']}; "
                        f"this vbd reads up to {LOG_VERSION}. Upgrade vbd."
                    )
                move = Move(Path(entry["from"]), folder / entry["to"], entry["link"])
                if not _is_sound(move, root):
                    continue
            except (ValueError, TypeError, KeyError, RecursionError):
                continue
            yield move


def _is_sound(move: Move, root: Path) -> bool:
    """Whether a move names real paths, and holds something of the quarantine's other than a log."""
    names: list[Path | str] = [move.origin, move.held, "" if move.link is None else move.link]
    if any(b"\0" in os.fsencode(name) for name in names) or not move.origin.is_absolute():
        return False
    held = Path(os.path.realpath(move.held.parent), move.held.name)
    return root in held.parents and held.name != ".." and held != root / LOG_NAME
