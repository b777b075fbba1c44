"""Where `vbd audit` and `vbd-train` write, and what they may replace there."""

import os
import zipfile
from collections.abc import Callable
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


@dataclass(frozen=True)
class Outputs:
    """An audit's files. Each may take the place of an earlier audit's, and of nothing else."""

    bundle: Path
    verdicts: Path
    labels: Path
    report: Path
    overlays: Path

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
        if os.path.realpath(self.labels.parent) == os.path.realpath(dataset):
            raise VbdError(
                f"{self.labels} would be taken for the labels of {dataset}. "
                "Give --out a folder of its own."
            )
        if is_within(self.overlays, dataset):  # it is not scanned, so nothing else may lie there
            folder = Path(os.path.realpath(self.overlays))
            held = {path for path in folder.rglob("*") if path.is_symlink() or path.is_file()}
            for path in sorted(held - self._earlier_overlays() - {folder / OVERLAYS_MARK}):
                raise VbdError(
                    f"{path} is not from an earlier audit, and would go unscanned. "
                    "Give --out a folder outside the dataset."
                )

    def clear(self) -> None:
        """Remove an earlier audit's results, so that none is ever taken for this one's."""
        for path in (*self._earlier_overlays(), self.verdicts, self.report, self.labels):
            Path(os.path.realpath(path)).unlink(missing_ok=True)

    def _earlier_overlays(self) -> set[Path]:
        named: set[Path] = set()
        with suppress(VbdError, OSError):
            named.update(Path(v.overlay) for v in read_verdicts(self.verdicts) if v.overlay)
        return {Path(os.path.realpath(path)) for path in named if is_within(path, self.overlays)}


def _is_verdicts(path: Path) -> bool:
    return bool(recognise(_head(path, SNIFF_BYTES)))


def _is_report(path: Path) -> bool:
    return " · VBD</title>".encode() in _head(path, _PAGE_HEAD_BYTES)


def _head(path: Path, size: int) -> bytes:
    with path.open("rb") as file:
        return file.read(size)
