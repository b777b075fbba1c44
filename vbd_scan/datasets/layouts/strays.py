"""Folders and files that are no classes: a set's parts, and its README's pictures."""

import os
import posixpath
import re
from collections.abc import Mapping

from vbd_scan.datasets.layouts import folder_names as names
from vbd_scan.datasets.layouts.levels import Level, a_few
from vbd_scan.datasets.layouts.survey import Survey
from vbd_scan.datasets.sources.split_names import HELD_OUT, TRAIN, name_words
from vbd_scan.errors import VbdError

AS_CLASSES = "Pass --layout folders if they are classes."
SMALL_SHARE = 0.25  # of the usual folder, or of the one that holds the set
_FEW_PICTURES = 5  # in a folder of any name, beside one that holds ten times as many in classes
_MIN_SAMPLE_FOLDERS = 20  # with one image each, they are no classes
_MIN_PREFIX_FOLDERS = 16  # named for a hash's first characters


def strays_among(folders: Mapping[str, Level]) -> list[str]:
    """The folders that lie beside a dataset, or among its classes, and are no part of it."""
    if len(folders) < 2:
        return []
    sizes = {name: len(folder.images) for name, folder in folders.items()}
    largest = max(sizes, key=sizes.__getitem__)
    others = [name for name in folders if name != largest]
    rest = sum(sizes[name] for name in others)
    if names.holds_images(largest) and rest < SMALL_SHARE * sizes[largest]:
        return [name for name in others if not (names.is_part(name) and names.is_part(largest))]
    divided = len(folders[largest].folders) > 1 and not any(folders[n].folders for n in others)
    if divided and 10 * rest <= sizes[largest] and all(sizes[n] <= _FEW_PICTURES for n in others):
        return others
    proper = [name for name in folders if not names.may_be_stray(name)]
    if not proper:
        return []
    usual = sorted(sizes[name] for name in proper)[len(proper) // 2]
    # Beside `data` or `train`, a cache is one whatever its size.
    sure = all(names.holds_images(name) or name.lower() in TRAIN | HELD_OUT for name in proper)
    return [
        name
        for name in folders
        if names.may_be_stray(name) and (sure or sizes[name] < SMALL_SHARE * usual)
    ]


def are_parts(survey: Survey, level: Level, folders: Mapping[str, Level]) -> bool:
    """Whether these folders only cut a set into pieces."""
    if len(folders) < 2:
        return False
    if all(map(names.is_part, folders)) or posixpath.basename(level.shown) == "upload":
        return True  # the second is Label Studio's, with a folder for each project
    if all(name_words(name) & TRAIN and len(f.folders) > 1 for name, f in folders.items()):
        return True
    if all(name.endswith("!") and survey.is_sample(f.images[0]) for name, f in folders.items()):
        return True
    hashed = len(folders) >= _MIN_PREFIX_FOLDERS and not all(map(str.isdecimal, folders))
    return all(_prefixes_its_files(name, folder, hashed) for name, folder in folders.items())


def _prefixes_its_files(name: str, folder: Level, hashed: bool) -> bool:
    """As in img2dataset's `00001/000010007.jpg`, or in `3f/3fa9c2e1d0b47a55.jpg`."""
    if not re.fullmatch("[0-9a-f]{1,3}" if hashed else "[0-9]{5}", name):
        return False
    file = re.compile(rf"{name}[0-9a-f]{{12,}}\..*" if hashed else rf"{name}[0-9]{{4}}\..*")
    return all(file.fullmatch(os.path.basename(source.path)) for source in folder.images)


def are_samples(folders: Mapping[str, Level]) -> bool:
    """Whether each image has a folder of its own."""
    return len(folders) >= _MIN_SAMPLE_FOLDERS and all(len(f.images) == 1 for f in folders.values())


def check_are_classes(level: Level, folders: Mapping[str, Level]) -> None:
    """Raise if a folder that could not be set aside is plainly no class."""
    odd = [name for name in folders if names.holds_images(name) or names.is_stray(name)]
    if odd and len(folders) > 1:
        raise VbdError(
            f"{level.shown} holds {a_few(folders)}, and '{odd[0]}' does not look like a class. "
            "Pass the folder that holds the dataset, --layout folders if all are classes, "
            "or --layout unlabelled to search them without labels."
        )
