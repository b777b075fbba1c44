"""A dataset's folders, and what their names say."""

import os
import re
from collections.abc import Iterable
from dataclasses import dataclass

from vbd_scan.datasets.sources.archives import archive_stem
from vbd_scan.datasets.sources.entries import Source

TRAIN = frozenset({"train", "training", "trainset"})
HELD_OUT = frozenset({"val", "valid", "validation", "dev", "eval", "test", "testing", "testset"})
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


def class_of(folder: str) -> str:
    return archive_stem(folder[:-1]) if folder.endswith("!") else folder


def name_words(name: str) -> set[str]:
    return set(re.findall(r"[a-z]+", name.lower()))


def a_few(names: Iterable[str]) -> str:
    ordered = sorted(names)
    return ", ".join(ordered[:5]) + (", ..." if len(ordered) > 5 else "")
