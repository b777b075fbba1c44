"""Where a scan writes, checked against what it reads before anything is written."""

import itertools
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import get_args

from vbd_scan.atomic import check_writable
from vbd_scan.datasets.sources.kinds import kind_of
from vbd_scan.errors import VbdError
from vbd_scan.imaging.headers import SNIFF_BYTES
from vbd_scan.outputs.formats import Format, is_torn_opening, recognise
from vbd_scan.station.quarantine_log import LOG_NAME, moves

# An output folder is left out of the scan. Inside the scanned tree, one of these files is what
# shows that its images are ours, and not images that still need a verdict.
OVERLAYS_MARK = ".vbd-overlays"
_MARKS = {"--overlays": OVERLAYS_MARK, "--quarantine": LOG_NAME}


@dataclass(frozen=True)
class Destinations:
    output: Path | None = None
    report: Path | None = None
    overlays: Path | None = None
    quarantine: Path | None = None

    def paths(self) -> list[Path]:
        return [path for path in vars(self).values() if path is not None]

    def shared(self) -> list[Path]:
        """The output folders that hold images which no scan put there.

        A link, a manifest or a listed path can lead into one, and only the walk finds that out.
        """
        folders = []
        if self.overlays and not (self.overlays / OVERLAYS_MARK).exists():
            folders += [self.overlays] if any(self._images(self.overlays)) else []
        if self.quarantine:
            logged = (self.quarantine / LOG_NAME).is_file()
            held = {move.held for move in moves(self.quarantine)} if logged else set()
            if any(path not in held for path in self._images(self.quarantine)):
                folders.append(self.quarantine)
        return folders

    def _images(self, folder: Path) -> Iterator[Path]:
        """The images, archives and links to folders in an output folder, but not in the other."""
        for parent, inner, files in os.walk(folder):
            inner[:] = [name for name in inner if Path(parent, name) not in self.paths()]
            names = [name for name in files if kind_of(name).holds_images]
            names += [name for name in inner if Path(parent, name).is_symlink()]
            yield from (Path(parent, name) for name in names)

    def prepare(self, scanned: Sequence[str], read: Sequence[Path], listed: bool = False) -> None:
        """Refuse any place that would harm or hide an input: `scanned` paths or files `read`.

        With `listed`, more paths are to come, and may lie anywhere.
        """
        inputs = [_real(path) for path in scanned]
        named = {f"--{name}": path for name, path in vars(self).items() if path is not None}
        claimed = {flag: _real(path) for flag, path in named.items()}
        if self.quarantine:
            claimed["the quarantine's log"] = _real(self.quarantine / LOG_NAME)
        for (flag, one), (other_flag, other) in itertools.combinations(claimed.items(), 2):
            if one == other or _same_file(one, other):
                raise VbdError(f"{flag} and {other_flag} are both {one}. Give each its own place.")
        for flag, path in named.items():
            if flag in _MARKS:
                _check_folder(flag, path, inputs)
            elif path.is_file() and _is_input(flag, path, [*inputs, *read]):
                raise VbdError(f"{flag} {path} would overwrite an input. Choose another name.")
        if self.report:
            check_writable(self.report)
        for folder in filter(None, (self.overlays, self.quarantine)):
            check_writable(folder / OVERLAYS_MARK)
        if self.overlays and (
            _is_within(self.overlays, inputs) or (listed and not any(self._images(self.overlays)))
        ):
            self.overlays.mkdir(parents=True, exist_ok=True)
            (self.overlays / OVERLAYS_MARK).touch()


def _check_folder(flag: str, path: Path, inputs: list[Path]) -> None:
    real = _real(path)
    if path.exists() and not path.is_dir():
        raise VbdError(f"{flag} {path} is a file. Give a folder.")
    for given in inputs:
        if given.is_relative_to(real):
            raise VbdError(f"{flag} {path} holds {given}, which is to be scanned. Choose another.")
    ours = (path / _MARKS[flag]).exists()
    if not ours and _is_within(path, inputs) and path.is_dir() and any(path.iterdir()):
        raise VbdError(
            f"{flag} {path} is among the images to scan, and its files would go unscanned. "
            "Choose a new or empty folder."
        )


def _is_input(flag: str, path: Path, inputs: list[Path]) -> bool:
    """Whether an existing file is more than an earlier output. A link may lead to any image."""
    if any(_same_file(path, given) for given in inputs):
        return True
    with path.open("rb") as file:
        head = file.read(SNIFF_BYTES)
    if kind_of(path.name, head).holds_images:
        return True
    if flag == "--report":
        ours = not head or head.lstrip().lower().startswith(b"<!doctype html")
    else:
        ours = bool(recognise(head)) or any(is_torn_opening(head, f) for f in get_args(Format))
    return not ours and _is_within(path, inputs)


def _is_within(path: Path, inputs: list[Path]) -> bool:
    """Whether a walk of `inputs` comes to `path`, be it through a link."""
    ways = (_real(path), *map(_real, Path(os.path.abspath(path)).parents))
    return any(way.is_relative_to(given) for given in inputs for way in ways)


def _same_file(one: Path, other: Path) -> bool:
    return one.is_file() and other.is_file() and one.samefile(other)


def _real(path: str | Path) -> Path:
    return Path(os.path.realpath(path))
