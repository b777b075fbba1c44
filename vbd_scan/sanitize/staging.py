"""A copy of a dataset that appears whole or not at all, and never inside its source."""

import hashlib
import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from vbd_scan.errors import VbdError


def check_new(out: Path, source: Path | None = None) -> Path:
    """The real place of `out`, if a copy of `source` may go there."""
    target = Path(os.path.realpath(out))
    if source and source.is_dir() and target.is_relative_to(os.path.realpath(source)):
        raise VbdError(f"{out} is inside the dataset {source}. Give --out a folder elsewhere.")
    held = target.is_dir() and any(path != _stage_of(target) for path in target.iterdir())
    if held or (target.exists() and not target.is_dir()):
        raise VbdError(f"{out} exists and is not an empty folder. Give --out a new one.")
    return target


@contextmanager
def new_folder(out: Path, source: Path | None = None) -> Iterator[Path]:
    """An empty folder that becomes `out` once the block ends well."""
    target = check_new(out, source)
    stage = _stage_of(target)
    in_place = stage.parent == target
    with _claimed(stage, out):
        yield stage
        if in_place:
            _move_out(stage)
        else:
            stage.rename(target)


def _stage_of(target: Path) -> Path:
    """The same for each run, so that the next finds what a kill left."""
    name = f".vbd-{hashlib.sha256(os.fsencode(target.name)).hexdigest()[:12]}.tmp"
    # An empty folder that is there already may be a mount point or someone's current folder.
    return (target if target.exists() else target.parent) / name


@contextmanager
def _claimed(stage: Path, out: Path) -> Iterator[None]:
    """An empty stage, which no other process is writing and which is gone afterwards."""
    try:
        stage.mkdir(parents=True, exist_ok=True)
        with _locked(stage, out):
            try:
                for left in stage.iterdir():
                    shutil.rmtree(left) if left.is_dir() else left.unlink()
                yield
            finally:
                _remove(stage)
    except OSError as error:
        raise VbdError(f"Cannot write {out}: {error.strerror or error}.") from error


@contextmanager
def _locked(folder: Path, out: Path) -> Iterator[None]:
    if sys.platform == "win32":
        yield
        return
    import fcntl

    descriptor = os.open(folder, os.O_RDONLY | os.O_NOFOLLOW)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise VbdError(f"Another run is writing {out}. Give --out another folder.") from None
        except OSError:  # some network file systems have no locks
            pass
        yield
    finally:
        os.close(descriptor)


def _move_out(stage: Path) -> None:
    """All of the stage into the folder around it or, if that is interrupted, nothing."""
    names = os.listdir(stage)
    try:
        for name in names:
            (stage / name).rename(stage.parent / name)
    except BaseException:
        for name in set(names).difference(os.listdir(stage)):
            (stage.parent / name).rename(stage / name)
        raise


def _remove(stage: Path) -> None:
    try:
        shutil.rmtree(stage, ignore_errors=True)
    except KeyboardInterrupt:  # a large stage takes long enough for a second signal
        _remove(stage)
        raise
