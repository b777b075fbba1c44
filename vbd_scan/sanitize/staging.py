"""A copy of a dataset that appears whole or not at all, and never inside its source."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from vbd_scan.errors import VbdError


def check_new(out: Path, source: Path | None = None) -> Path:
    """The real place of `out`, if a copy of `source` may go there."""
    target = Path(os.path.realpath(out))
    if source and source.is_dir() and target.is_relative_to(os.path.realpath(source)):
        raise VbdError(f"{out} is inside the dataset {source}. Give --out a folder elsewhere.")
    if target.exists() and (not target.is_dir() or any(target.iterdir())):
        raise VbdError(f"{out} exists and is not an empty folder. Give --out a new one.")
    return target


@contextmanager
def new_folder(out: Path, source: Path | None = None) -> Iterator[Path]:
    """An empty folder that becomes `out` once the block ends well."""
    target = check_new(out, source)
    # An empty folder that is there already may be a mount point or someone's current folder.
    in_place = target.exists()
    stage = (target if in_place else target.parent) / f".vbd-{secrets.token_hex(6)}.tmp"
    try:
        stage.mkdir(parents=True)
        yield stage
        if in_place:
            _move_out(stage)
        else:
            stage.rename(target)
    except OSError as error:
        raise VbdError(f"Cannot write {out}: {error.strerror or error}.") from error
    finally:
        _remove(stage)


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
