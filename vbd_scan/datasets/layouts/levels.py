"""A dataset's folders, each with the images at or below it."""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

from vbd_scan.datasets.sources.entries import Source


@dataclass(frozen=True)
class Level:
    """What lies at or below one folder of the dataset."""

    path: str  # ending in "/"
    images: list[Source]

    @cached_property
    def folders(self) -> dict[str, "Level"]:
        """Those that hold images. An archive or a store counts as a folder."""
        groups: dict[str, list[Source]] = {}
        for source in self.images:
            name, slash, _ = source.path[len(self.path) :].replace(os.sep, "/").partition("/")
            if slash:
                groups.setdefault(name, []).append(source)
        return {name: Level(f"{self.path}{name}/", group) for name, group in groups.items()}

    @cached_property
    def states_labels(self) -> bool:
        """Whether images here bring labels of their own, from a store or a shard."""
        return any(source.label or source.also for source in self.images)

    @property
    def shown(self) -> str:
        return self.path.removesuffix("/").removesuffix("!")

    def only(self, folders: Iterable["Level"]) -> "Level":
        return Level(self.path, [source for folder in folders for source in folder.images])


def a_few(names: Iterable[str]) -> str:
    ordered = sorted(names)
    return ", ".join(ordered[:5]) + (", ..." if len(ordered) > 5 else "")
