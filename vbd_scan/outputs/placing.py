"""Putting a file into an output folder: inside it, whole, and over nothing."""

import contextlib
import hashlib
import itertools
import os
import re
from collections.abc import Iterator
from pathlib import Path

MAX_NAME_BYTES = 230  # file systems take 255; the rest is room for a number and a suffix
MAX_PATH_BYTES = 2048  # half of what Linux takes, since the folder's own path comes first

_SEPARATORS = re.compile(r"[/\\]" if os.name == "nt" else "/")
_FORBIDDEN = re.compile(r'[\x00-\x1f<>:"|?*]' if os.name == "nt" else r"\x00")


def places(folder: Path, relative: str) -> Iterator[Path]:
    """Where `relative` may go under `folder`, best first: `a/b.png`, `a/b.2.png`, and so on.

    The folders on the way are made. No name in `relative` and no link leads out of `folder`.
    """
    parts = [_fit(part) for part in _SEPARATORS.split(relative) if part not in ("", ".")] or ["_"]
    while len(os.fsencode("/".join(parts))) > MAX_PATH_BYTES:
        del parts[0]
    for part in parts[:-1]:
        folder = next(path for path in _numbered(folder / part) if _is_own_folder(path))
    return _numbered(folder / parts[-1])


def rename_new(source: Path, target: Path) -> None:
    """Rename within a file system, and raise FileExistsError rather than overwrite.

    A kill in the middle leaves both names, never neither.
    """
    try:
        os.link(source, target, follow_symlinks=False)
    except FileExistsError:
        raise
    except (OSError, NotImplementedError):  # no hard links here, as on FAT
        if os.path.lexists(target):
            raise FileExistsError(target) from None
        os.rename(source, target)
        return
    try:
        os.unlink(source)
    except OSError:
        os.unlink(target)
        raise


@contextlib.contextmanager
def draft(target: Path) -> Iterator[Path]:
    """A hidden path to write, which becomes `target` if all goes well and is removed if not."""
    path = clear_draft(target)
    try:
        yield path
        rename_new(path, target)
    finally:
        path.unlink(missing_ok=True)


def clear_draft(target: Path) -> Path:
    """Remove the draft of `target` that a kill may have left, and give its path."""
    digest = hashlib.sha256(os.fsencode(target.name)).hexdigest()[:16]
    path = target.with_name(f".vbd-{digest}.part")
    if os.path.lexists(path):
        path.unlink()
    return path


def _fit(name: str) -> str:
    """A name that any file system takes, and that stays in its folder."""
    name = "__" if name == ".." else _FORBIDDEN.sub("_", name)
    try:
        raw = os.fsencode(name)
    except UnicodeEncodeError:
        name = name.encode("ascii", "backslashreplace").decode().replace("\\", "_")
        raw = name.encode()
    if len(raw) <= MAX_NAME_BYTES:
        return name
    ending = f"-{hashlib.sha256(raw).hexdigest()[:8]}{os.path.splitext(name)[1][:8]}"
    name = name[:MAX_NAME_BYTES]
    while len(os.fsencode(name + ending)) > MAX_NAME_BYTES:
        name = name[:-1]
    return name + ending


def _numbered(path: Path) -> Iterator[Path]:
    yield path
    for number in itertools.count(2):
        yield path.with_name(f"{path.stem}.{number}{path.suffix}")


def _is_own_folder(path: Path) -> bool:
    """Make `path` a folder if nothing is there. A link does not count: it could lead anywhere."""
    if not os.path.lexists(path):
        path.mkdir(exist_ok=True)
    return path.is_dir() and not path.is_symlink()
