"""Whether a dataset's folders are splits or classes."""

from collections.abc import Iterable, Mapping

from vbd_scan.datasets.layouts.folder_names import holds_images
from vbd_scan.datasets.layouts.levels import Level, a_few
from vbd_scan.datasets.layouts.survey import Survey
from vbd_scan.datasets.sources.classes import class_of
from vbd_scan.datasets.sources.split_names import HELD_OUT, TRAIN, name_words
from vbd_scan.errors import VbdError

_MOST_SPLIT_FOLDERS = 5  # among more, `train` and `test` may both be classes


def training_rows(survey: Survey, level: Level) -> Level:
    """Without the rows that a store says are held out, if it has training rows too."""
    splits = {source.split for source in level.images}
    held_out = {split for split in splits if is_held_out(split)}
    if not held_out or not any(name_words(split) & TRAIN for split in splits):
        return level
    survey.narrowed(f"Using the training split only, and not the rows of {a_few(held_out)}.")
    return Level(level.path, [source for source in level.images if source.split not in held_out])


def is_held_out(name: str) -> bool:
    return bool(name_words(name) & HELD_OUT) and not name_words(name) & TRAIN


def training_split(survey: Survey, level: Level, folders: Mapping[str, Level]) -> Level | None:
    """The training part, if these folders are splits rather than classes."""
    train = [f for name, f in folders.items() if name_words(name) & {*TRAIN, "trainval"}]
    held_out = [folder for name, folder in folders.items() if is_held_out(name)]
    others = {name: f for name, f in folders.items() if not any(f is g for g in train + held_out)}
    if len(folders) < 2 or len(train) == len(folders) or not (train or held_out):
        return None
    if not train:
        if len(held_out) == len(folders) and not all(f.states_labels for f in held_out):
            raise _unclear(level, folders, held_out[0])
        if not others or not all(holds_images(n) or f.states_labels for n, f in others.items()):
            return None  # a class that is named "test"
        train = list(others.values())
    elif others and not all(folder.states_labels for folder in train):
        exact = {class_of(name).lower() for name in folders}
        paired = exact & TRAIN and exact & HELD_OUT and len(folders) <= _MOST_SPLIT_FOLDERS
        divided = any(len(_unwrapped(f).folders) > 1 or survey.tables_at(f) for f in train)
        if not paired and (not divided or _divided_unalike(folders.values())):
            return None  # a class that is named "train"
        if not held_out:
            raise _unclear(level, folders, train[0])
    sure = train[0].folders or train[0].states_labels or survey.tables
    advice = "" if sure else " Pass --layout folders if the folders are classes."
    survey.narrowed(f"Using the training split only: {a_few(f.shown for f in train)}.{advice}")
    return train[0] if len(train) == 1 else level.only(train)


def _unwrapped(level: Level) -> Level:
    while len(level.folders) == 1:
        (level,) = level.folders.values()
    return level


def _unclear(level: Level, folders: Iterable[str], likeliest: Level) -> VbdError:
    return VbdError(
        f"{level.shown} holds {a_few(folders)}, which may be splits or classes. "
        f"Pass the folder or manifest to train on, such as {likeliest.shown}, "
        "or --layout folders if they are classes."
    )


def _divided_unalike(folders: Iterable[Level]) -> bool:
    """Whether each holds several folders, all of other names. Splits would share their classes."""
    inner = [list(_unwrapped(folder).folders) for folder in folders]
    names = [name for some in inner for name in some]
    return min(map(len, inner)) > 1 and len(set(names)) == len(names)
