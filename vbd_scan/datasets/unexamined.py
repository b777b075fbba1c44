"""The files that a scan did not examine, and which of them stand in the way of exit code 0."""

import os
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase

from vbd_scan.datasets.sources.entries import Skipped
from vbd_scan.datasets.sources.others import NOTE, SYSTEM
from vbd_scan.text import counted

ACCEPTED = "accepted by --skip"
_NEED_NO_FLAG = ("", NOTE, SYSTEM)  # the first is another way to files that are examined
_MOST_NAMED = 5  # of the files that --strict refuses


@dataclass
class Unexamined:
    """Counts by kind. `skip` only ever accepts: an image that can be read is examined anyway."""

    strict: bool = False
    skip: Sequence[str] = ()  # globs
    listing: Callable[[str], None] | None = None  # is given a line for each file
    kinds: Counter[str] = field(default_factory=Counter)
    refused: int = 0  # by `strict`
    _first_refused: list[str] = field(default_factory=list)

    def add(self, file: Skipped) -> None:
        kind = file.kind or file.reason
        self._count(file.path, kind, kind)
        if self.strict and file.kind not in _NEED_NO_FLAG and not self.accepts(file.path):
            self.refused += 1
            if self.refused <= _MOST_NAMED:
                self._first_refused.append(f"Not examined: {file.path}: {kind}")

    def accepts(self, path: str) -> bool:
        """Whether a glob matches the path, its last parts, or a folder or archive around it."""
        return bool(self.skip) and any(_matches(path, glob) for glob in self.skip)

    def add_accepted(self, path: str, reason: str) -> None:
        """Count what would be an error, had `accepts` not said otherwise."""
        self._count(path, ACCEPTED, f"{reason} ({ACCEPTED})")

    def lines(self) -> list[str]:
        if not self.kinds:
            return []
        kinds = ", ".join(f"{kind}: {count:,}" for kind, count in self.kinds.most_common())
        hint = "" if self.listing else " --list-skipped names them."
        lines = [f"Skipped {counted(self.kinds.total(), 'file')} ({kinds}).{hint}"]
        if self.refused:
            way_out = "Accept those that you know with --skip GLOB."
            lines.append(f"--strict refuses {counted(self.refused, 'file')}. {way_out}")
        return lines + self._first_refused

    def _count(self, path: str, kind: str, why: str) -> None:
        self.kinds[kind] += 1
        if self.listing:
            self.listing(f"Skipped {path}: {why}")


def _matches(path: str, glob: str) -> bool:
    """As in `.gitignore`, `*` stays within one name and `**` crosses folders."""
    names, wanted = _names(path), _names(glob)
    return bool(wanted) and any(_begins(names[at:], wanted) for at in range(len(names)))


def _begins(names: list[str], wanted: list[str]) -> bool:
    if not wanted:
        return True
    if wanted[0] == "**":
        return any(_begins(names[at:], wanted[1:]) for at in range(len(names) + 1))
    fits = bool(names) and (names[0] == wanted[0] or fnmatchcase(names[0], wanted[0]))
    return fits and _begins(names[1:], wanted[1:])


def _names(path: str) -> list[str]:
    return [name for name in re.split("!?/", path.replace(os.sep, "/")) if name not in ("", ".")]
