"""The class that a path gives: one rule, for training and scanning."""

from collections.abc import Container

from vbd_scan.datasets.sources.kinds import container_stem
from vbd_scan.datasets.sources.split_names import HELD_OUT, TRAIN


def classes_along(folders: str, classes: Container[str], top: str = "") -> tuple[str, ...]:
    """The classes that a path's folders name, its label first. An archive counts as a folder.

    The outermost gives the label, as in torchvision. Those that may well be no class yield to the
    others: one that is named like a split, and `top`, the folder that the path starts from.
    """
    names = [name for name in map(class_of, folders.split("/")) if name in classes]
    names.sort(key=lambda name: name.lower() in TRAIN or name.lower() in HELD_OUT)
    return tuple(dict.fromkeys([*names, top] if top in classes else names))


def class_of(folder: str) -> str:
    return container_stem(folder[:-1]) if folder.endswith("!") else folder
