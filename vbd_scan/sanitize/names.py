"""File and folder names for a copy, which never collide or leave their folder."""

import posixpath
import re
from collections.abc import Sequence

_UNSAFE = re.compile(r"[/\\\0]|\A\.|\A\Z")


class Names:
    """Hands out each name once, also on disks that ignore letter case."""

    def __init__(self) -> None:
        self._taken: set[str] = set()

    def reserve(self, name: str) -> None:
        self._taken.add(name.casefold())

    def free(self, name: str) -> str:
        """`name`, or failing that `name-2` and so on, before its extension."""
        stem, suffix = posixpath.splitext(name)
        count = 1
        while name.casefold() in self._taken:
            count += 1
            name = f"{stem}-{count}{suffix}"
        self.reserve(name)
        return name


def class_folders(classes: Sequence[str]) -> list[str]:
    """A folder name for each class. A manifest's labels may be anything."""
    names = Names()
    return [names.free(_UNSAFE.sub("_", name)) for name in classes]
