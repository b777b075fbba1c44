"""Whether a dataset's folders are splits or classes."""

from collections.abc import Iterable

from vbd_scan.datasets.layouts.levels import Level, a_few
from vbd_scan.datasets.layouts.survey import Survey
from vbd_scan.datasets.sources.split_names import HELD_OUT, TRAIN, name_words
from vbd_scan.errors import VbdError


def training_split(survey: Survey, level: Level, folders: dict[str, Level]) -> Level | None:
    """The training part, if these folders are splits rather than classes."""
    train = [folders[name] for name in folders if name_words(name) & TRAIN]
    held_out = [folders[name] for name in folders if name_words(name) & HELD_OUT]
    if len(folders) < 2 or not (train or held_out):
        return None
    only_splits = len(train) + len(held_out) >= len(folders)
    if train and all(folder.images[0].label for folder in train):
        images = [source for folder in train for source in folder.images]
        chosen = train[0] if len(train) == 1 else Level(level.path, images)
        if len(images) == len(level.images):
            return None
    else:
        divided = [f for f in train if len(f.folders()) > 1 or survey.tables_at(f)]
        wrapped = [f for f in train if only_splits and f.folders()]
        if not only_splits and (not divided or _divided_unalike(folders.values())):
            return None  # a class that is named "train" or "test"
        if len(train) != 1 or not (divided or wrapped) or not held_out:
            if all(folder.images[0].label for folder in folders.values()):
                return None
            raise VbdError(
                f"{level.shown} holds {a_few(folders)}, which may be splits or classes. "
                "Pass the folder or manifest to train on, such as "
                f"{(train or held_out)[0].shown}, or --layout folders if they are classes."
            )
        chosen = train[0]
    survey.notes.append(f"Using the training split only: {a_few(f.shown for f in train)}.")
    return chosen


def _divided_unalike(folders: Iterable[Level]) -> bool:
    """Whether each holds several folders, all of other names. Splits would share their classes."""
    inner = [list(folder.folders()) for folder in folders]
    names = [name for some in inner for name in some]
    return min(map(len, inner)) > 1 and len(set(names)) == len(names)
