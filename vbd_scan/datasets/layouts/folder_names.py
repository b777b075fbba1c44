"""What a folder's name says that it is, where that is no class."""

import re

from vbd_scan.datasets.samples.names import MASKS
from vbd_scan.datasets.sources.classes import class_of
from vbd_scan.datasets.sources.split_names import HELD_OUT, TRAIN, name_words

# Where tables lie that speak of the folders beside theirs.
TABLE_FOLDERS = ("annotations", "annotation", "meta", "metadata", "labels", "lists", "splits")
_SYSTEM = frozenset({"__MACOSX", "__pycache__", "@eaDir", "$RECYCLE.BIN", "lost+found"})
_IMAGE_WORDS = name_words("image images img imgs jpegimages pngimages leftimg")
_HOLDER_WORDS = _IMAGE_WORDS | {"data", "dataset", "unlabeled", "unlabelled"}
_VAGUE_WORDS = name_words(
    "all photos pictures pics frames files raw input inputs rgb jpg jpeg png media set of "
    "original originals"
)
_PART_WORDS = name_words(
    "part shard chunk batch fold split subset vol volume archive seq sequence upload"
)
_STRAYS = {*name_words("assets cache download downloads thumbnails thumbs wandb"), "vbd-audit"}
_LIKELY_STRAYS = name_words(
    "doc docs figs figures plots examples samples sample preview previews screenshots static "
    "media results runs outputs notebooks demo resources"
)
_DATE = re.compile(r"(19|20)\d\d([-_]?)[01]\d\2[0-3]\d.*")


def is_hidden(folder: str) -> bool:
    return (folder.startswith(".") and folder not in (".", "..")) or folder in _SYSTEM


def holds_images(folder: str) -> bool:
    """Named for what any folder of a dataset holds: `images`, `data`."""
    words = _words(folder)
    return bool(words & _HOLDER_WORDS) and words <= _HOLDER_WORDS | _VAGUE_WORDS | TRAIN


def names_no_class(folder: str) -> bool:
    """Whether a folder that stands alone is plainly just where the images are kept."""
    words = _words(folder)
    usual = _HOLDER_WORDS | _VAGUE_WORDS | _PART_WORDS | TRAIN | HELD_OUT
    return bool(words & usual) or is_part(folder)


def is_part(folder: str) -> bool:
    """`images_part_1`, `shard-00`, `00003.tar`, a date: a piece of a set that was cut for size."""
    name, words = class_of(folder), _words(folder)
    if _DATE.fullmatch(name) or re.search(r"\d-of-\d", name):
        return True
    if folder.endswith("!") and re.search(r"(\A|[-_.])0\d{2,}\Z", name):
        return True
    numbered = bool(re.search(r"\d|[-_ ][a-zA-Z]\Z", name))
    if words & _PART_WORDS and numbered:
        return True
    words = {word for word in words if len(word) > 1}
    return numbered and bool(words) and words <= _HOLDER_WORDS | _VAGUE_WORDS | TRAIN


def is_companion(folder: str) -> bool:
    """Named for pictures that describe other images: `masks`, `train_labels`."""
    words = _words(folder) - {"ground"}
    return bool(words & MASKS) and words <= MASKS | TRAIN | HELD_OUT


def is_stray(folder: str) -> bool:
    return folder.lower() in _STRAYS or folder.lower().endswith(("_cache", "-cache"))


def may_be_stray(folder: str) -> bool:
    """A repository's folder, which is a class only if it is as large as one."""
    return is_stray(folder) or folder.lower() in _LIKELY_STRAYS


def _words(folder: str) -> set[str]:
    return name_words(class_of(folder))
