"""An audit's results appear together or not at all, and cost nobody an earlier file.

What is in their way moves into one folder before the work starts, so that no stale result looks
current after a kill. The new results are written into a hidden one, and renamed at the end.
"""

import hashlib
import itertools
import json
import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from vbd_scan.atomic import move
from vbd_scan.bundle import Bundle
from vbd_scan.errors import VbdError
from vbd_scan.imaging.views import Image
from vbd_scan.outputs.overlays import Overlays
from vbd_scan.station.results import EARLIER, SUPERSEDED, WORK, read_record
from vbd_scan.verdict import Box
from vbd_train.auditing.folder import Outputs, is_within, way_to

_MARK = ".vbd-earlier.json"  # in a folder of earlier results


@dataclass
class Publication:
    """Write to `draft`, then call `publish`."""

    files: Outputs
    dataset: str  # its real path
    draft: Outputs
    tell: Callable[[str], None]
    is_published: bool = False
    _moved: list[tuple[Path, Path]] = field(default_factory=list)

    @property
    def folder(self) -> Path:
        return self.files.summary.parent

    def own_folders(self) -> list[Path]:
        """Those that audits made here. One that only came with a dataset is not among them."""
        earlier = (path for path in self.folder.glob("vbd-*") if _mark_of(path))
        return [self.folder / WORK, *earlier]

    def record(self) -> dict[str, Any]:
        """By which the next audit knows these results for its own."""
        bundle = (self.files if self.is_published else self.draft).bundle
        names = [way_to(path, self.folder) for path in vars(self.files).values()]
        return {"dataset": self.dataset, "bundle_sha256": _digest(bundle), "files": names}

    def overlays(self, bundle: Bundle) -> Overlays:
        return _DraftOverlays(self.draft.overlays, bundle, self.files.overlays)

    def set_aside(self) -> None:
        record, aside = read_record(self.files.summary), self.folder / SUPERSEDED
        recorded = {Path(os.path.realpath(self.folder / name)) for name in record.get("files", ())}
        earlier = self.files.earlier(recorded)
        if not earlier:
            return
        if os.path.lexists(aside):
            self._keep(aside)
        bundle = self.files.bundle
        own = (
            record.get("dataset") == self.dataset
            and (not bundle.exists() or _digest(bundle) == record.get("bundle_sha256"))
            and all(not recorded.isdisjoint([path, *path.parents]) for path in earlier)
        )
        _make_marked(aside, self.dataset if own else None, bool(record.get("triggers")))
        for path, name in earlier.items():
            move(path, aside / name)
            self._moved.append((aside / name, path))
        for folder, _, _ in os.walk(self.files.overlays, topdown=False):
            with suppress(OSError):
                if folder != str(self.files.overlays):
                    os.rmdir(folder)

    def put_back(self) -> None:
        for now, before in reversed(self._moved):
            move(now, before)
        if self._moved:
            shutil.rmtree(self.folder / SUPERSEDED)

    def publish(self, has_triggers: bool) -> None:
        drafts, places = vars(self.draft), vars(self.files)
        self.files.overlays.mkdir(parents=True, exist_ok=True)
        for path in [path for path in self.draft.overlays.rglob("*") if path.is_file()]:
            move(path, self.files.overlays / path.relative_to(self.draft.overlays))
        for name in sorted(drafts, key=lambda name: name == "summary"):  # it stands for them all
            if drafts[name].is_file():
                move(drafts[name], places[name])
        self.is_published = True
        if mark := _mark_of(aside := self.folder / SUPERSEDED):
            # Once poison is taken out of a set, only the earlier bundle can still find it.
            if mark.get("dataset") == self.dataset and (has_triggers or not mark.get("triggers")):
                shutil.rmtree(aside)
            else:
                self._keep(aside)

    def _keep(self, aside: Path) -> None:
        names = (self.folder / f"{EARLIER}{number}" for number in itertools.count(1))
        kept = next(name for name in names if not os.path.lexists(name))
        aside.rename(kept)
        self.tell(f"The earlier files in {self.folder} were not replaced. They are now in {kept}.")


@contextmanager
def publishing(files: Outputs, dataset: str, tell: Callable[[str], None]) -> Iterator[Publication]:
    """Bad input leaves all as it was. Raises `VbdError` if another audit is writing there."""
    folder = files.summary.parent
    work = folder / WORK
    draft = Outputs(**{name: work / "draft" / name for name in vars(files)})
    publication = Publication(files, os.path.realpath(dataset), draft, tell)
    with _alone_in(work):
        shutil.rmtree(work / "draft", ignore_errors=True)
        try:
            publication.set_aside()
            yield publication
        except BaseException as error:
            if not publication.is_published and isinstance(error, VbdError):
                publication.put_back()
            elif _mark_of(folder / SUPERSEDED):
                tell(f"The earlier results are in {folder / SUPERSEDED}.")
            raise


@contextmanager
def _alone_in(work: Path) -> Iterator[None]:
    """A folder that lasts as long as the block. The system frees its lock after any kill."""
    import filelock

    made = [folder for folder in work.parents if not folder.exists()]
    work.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        try:
            stack.enter_context(filelock.FileLock(work / "lock", timeout=0))
        except filelock.Timeout:
            raise VbdError(
                f"Another audit is writing to {work.parent}. Wait for it, or give another --out."
            ) from None
        except NotImplementedError:  # some network file systems have no locks
            pass
        try:
            yield
        finally:
            shutil.rmtree(work, ignore_errors=True)
            with suppress(OSError):
                for folder in made:
                    folder.rmdir()


class _DraftOverlays(Overlays):
    """Each is named by the place that it will have, which no other file has."""

    def __init__(self, folder: Path, bundle: Bundle, final: Path) -> None:
        super().__init__(folder, bundle)
        self._final = final

    def draw(self, image: Image, trigger: str, relative: str, box: Box | None = None) -> str:
        drawn = Path(super().draw(image, trigger, relative, box))
        while True:
            final = self._final / drawn.relative_to(self._folder)
            if not is_within(final, self._final):  # a link leads out of the folder
                drawn = drawn.rename(self._folder / f"{os.urandom(4).hex()}-{drawn.name}")
            elif os.path.lexists(final):
                drawn = drawn.rename(drawn.with_suffix(f".{os.urandom(2).hex()}.png"))
            else:
                return str(final)


def _make_marked(folder: Path, dataset: str | None, triggers: bool) -> None:
    """`dataset` is that whose next audit may delete what the folder is to hold."""
    folder.mkdir()
    mark = {"inode": folder.stat().st_ino, "dataset": dataset, "triggers": triggers}
    (folder / _MARK).write_text(json.dumps(mark), "ascii")


def _mark_of(folder: Path) -> dict[str, Any]:
    """Empty unless the folder was made here: a copy of it has another inode."""
    with suppress(OSError, ValueError, TypeError, KeyError):
        mark = dict(json.loads((folder / _MARK).read_bytes()))
        return mark if mark["inode"] == folder.lstat().st_ino else {}
    return {}


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
