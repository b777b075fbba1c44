"""A dataset's folders, and what their names say."""

import os
from collections.abc import Iterable
from dataclasses import dataclass

from vbd_scan.datasets.sources.entries import Source

_SYSTEM_FOLDERS = frozenset({"__MACOSX", "__pycache__", "@eaDir", "$RECYCLE.BIN", "lost+found"})


@dataclass(frozen=True)
class Level:
    """What lies at or below one folder of the dataset."""

    path: str  # ending in "/"
    images: list[Source]

    def folders(self) -> dict[str, "Level"]:
        """Those that hold images. An archive counts as a folder."""
        groups: dict[str, list[Source]] = {}
        for source in self.images:
            name, slash, _ = source.path[len(self.path) :].replace(os.sep, "/").partition("/")
            if slash:
                groups.setdefault(name, []).append(source)
        return {name: Level(f"{self.path}{name}/", group) for name, group in groups.items()}

    @property
    def shown(self) -> str:
        return self.path.removesuffix("/").removesuffix("!")


def is_hidden(folder: str) -> bool:
    return (folder.startswith(".") and folder not in (".", "..")) or folder in _SYSTEM_FOLDERS


def a_few(names: Iterable[str]) -> str:
    ordered = sorted(names)
    return ", ".join(ordered[:5]) + (", ..." if len(ordered) > 5 else "")
