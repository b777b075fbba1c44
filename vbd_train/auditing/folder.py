"""Where `vbd audit` and `vbd-train` write, and what they may replace there."""

import os
import zipfile
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from vbd_scan.atomic import check_writable
from vbd_scan.bundle.archive import MANIFEST
from vbd_scan.errors import VbdError
from vbd_scan.imaging.headers import SNIFF_BYTES
from vbd_scan.outputs.formats import read_verdicts, recognise
from vbd_scan.outputs.labels import HEADER
from vbd_scan.station.destinations import OVERLAYS_MARK

_PAGE_HEAD_BYTES = 1024  # the title comes within these


def is_bundle(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive, archive.open(MANIFEST) as manifest:
            return b'"format_version"' in manifest.read(64)
    except (zipfile.BadZipFile, KeyError, RuntimeError):
        return False


def is_labels(path: Path) -> bool:
    return _head(path, len(HEADER)) == HEADER.encode()


def is_within(path: Path, folder: Path | str) -> bool:
    return Path(os.path.realpath(path)).is_relative_to(os.path.realpath(folder))


def way_to(path: Path, folder: Path) -> str:
    """A relative path with `/`, unless the two lie on different drives."""
    with suppress(ValueError):
        return Path(os.path.relpath(path, folder)).as_posix()
    return path.absolute().as_posix()


@dataclass(frozen=True)
class Outputs:
    """An audit's files. `publishing` sets aside those that are in their places."""

    bundle: Path
    verdicts: Path
    labels: Path
    report: Path
    overlays: Path
    summary: Path
    groups: Path
    review: Path

    def check(self, dataset: str) -> None:
        """Raise now, before any work, if one cannot be written or would destroy another file."""
        kinds: list[tuple[Path, Callable[[Path], bool]]] = [
            (self.bundle, is_bundle),
            (self.verdicts, _is_verdicts),
            (self.labels, is_labels),
            (self.report, _is_report),
        ]
        if len({os.path.realpath(path) for path in vars(self).values()}) < len(vars(self)):
            raise VbdError("Two of the outputs are in one place. Give each its own name.")
        for path, is_ours in kinds:
            check_writable(path)
            if path.exists() and path.stat().st_size and not is_ours(path):
                raise VbdError(f"{path} is not from an earlier audit. Move it, or choose another.")
        for path in (self.summary, self.groups, self.review):
            check_writable(path)
        if os.path.realpath(self.labels.parent) == os.path.realpath(dataset):
            raise VbdError(
                f"{self.labels} would be taken for the labels of {dataset}. "
                "Give --out a folder of its own."
            )
        if is_within(self.overlays, dataset):  # it is not scanned, so nothing else may lie there
            folder = Path(os.path.realpath(self.overlays))
            held = {path for path in folder.rglob("*") if path.is_symlink() or path.is_file()}
            for path in sorted(held - self._overlays_in(self.verdicts) - {folder / OVERLAYS_MARK}):
                raise VbdError(
                    f"{path} is not from an earlier audit, and would go unscanned. "
                    "Give --out a folder outside the dataset."
                )

    def earlier(self, recorded: Collection[Path]) -> dict[Path, str]:
        """The real paths of the files in their way, the summary first, each with a name for it.

        `recorded` are those that the last audit wrote, which may have had another --format.
        """
        found = {path: name + path.suffix for name, path in vars(self).items() if path.is_file()}
        for path in self.summary.parent.glob("verdicts.*"):
            if Path(os.path.realpath(path)) in recorded and path.is_file() and _is_verdicts(path):
                found.setdefault(path, path.name)
        real = {Path(os.path.realpath(path)): name for path, name in found.items()}
        folder = os.path.realpath(self.overlays)
        for verdicts in [path for path, name in found.items() if name.startswith("verdicts")]:
            for path in self._overlays_in(verdicts):
                real[path] = os.path.join("overlays", path.relative_to(folder))
        return dict(sorted(real.items(), key=lambda item: not item[1].startswith("summary")))

    def _overlays_in(self, verdicts: Path) -> set[Path]:
        """Those that are still there. The audit may have been run from another folder."""
        named: set[Path] = set()
        with suppress(VbdError, OSError):
            for path in (Path(v.overlay) for v in read_verdicts(verdicts) if v.overlay):
                if self.overlays.name in path.parts and not is_within(path, self.overlays):
                    path = self.overlays.joinpath(
                        *path.parts[path.parts.index(self.overlays.name) + 1 :]
                    )
                named.add(Path(os.path.realpath(path)))
        return {path for path in named if is_within(path, self.overlays) and path.is_file()}


def _is_verdicts(path: Path) -> bool:
    return bool(recognise(_head(path, SNIFF_BYTES)))


def _is_report(path: Path) -> bool:
    return " · VBD</title>".encode() in _head(path, _PAGE_HEAD_BYTES)


def _head(path: Path, size: int) -> bytes:
    with path.open("rb") as file:
        return file.read(size)
