"""What the name of an array, a column or a store's file says of it."""

import os
import re
from functools import lru_cache

from vbd_scan.datasets.sources.split_names import HELD_OUT, TRAIN

PICTURES = frozenset({"image", "images", "img", "imgs", "pixel", "pixels"})
IMAGES = PICTURES | {"x", "data", "inputs"}
LABELS = frozenset({"y", "label", "labels", "lbls", "target", "targets", "class", "category"})
MASKS = frozenset({"mask", "masks", "seg", "segmentation", "segmentations"})
MAPS = MASKS | LABELS - {"class", "category"}  # a group of one class's images may be named so
LATENTS = frozenset({"latent", "latents", "embedding", "embeddings"})
STATISTICS = frozenset({"mean", "std"})
# These have a row for each image too, and are never its label.
BOOKKEEPING = STATISTICS | {"id", "ids", "index", "indices", "idx", "weight", "weights", "split"}
BOOKKEEPING |= {"file", "files", "filename", "filenames", "path", "paths", "name", "names"}
BOOKKEEPING |= {"caption", "captions", "text"}

_CLASS_LISTS = frozenset({"classes", "classnames"})
_WORD = re.compile(r"(?i:[xy](?=train|test|val))|[A-Z]?[a-z]+|[A-Z]+(?![a-z])|[0-9]+")
_OTHER_SPLITS = {"t10k": "test", "data_batch": "train"}  # MNIST's and CIFAR's
_LABEL_FILE_WORDS = ("labels", "y", "Y", "label", "Labels", "targets", "lbls")
_IMAGE_WORD = re.compile(
    rf"(?<![a-zA-Z])(?i:{'|'.join(sorted(IMAGES | {'features'}))})(?![a-z])|(?<=[a-z])X(?![a-z])"
)


@lru_cache(maxsize=1024)
def words_of(name: str) -> frozenset[str]:
    """`x` and `train`, for `X_train`, `trainX` and `train/x`."""
    return frozenset(word.lower() for word in _WORD.findall(name))


def tag_of(name: str) -> frozenset[str]:
    """What `x_train` and `y_train` have in common."""
    return words_of(name) - IMAGES - LABELS


def names_classes(name: str) -> bool:
    words = words_of(name)
    return bool(words & _CLASS_LISTS or ("names" in words and words & LABELS))


def split_of(*names: str) -> str:
    """The split that the first of these names to speak of exactly one is named for."""
    for name in names:
        found = words_of(name) & (TRAIN | HELD_OUT)
        found = found or frozenset(split for sign, split in _OTHER_SPLITS.items() if sign in name)
        if len(found) == 1:
            return min(found)
    return ""


def label_files(name: str) -> list[str]:
    """The names that a file may have which holds the labels of the images in this one."""
    name = name.replace("idx3", "idx1")
    found = list(_IMAGE_WORD.finditer(name))
    stem, suffix = os.path.splitext(name)
    shared = f"labels{suffix}"  # as CIFAR-10-C has for all its files
    if not found:
        return [f"{stem}_labels{suffix}", shared]
    before, after = name[: found[-1].start()], name[found[-1].end() :]
    return list(dict.fromkeys([*(before + word + after for word in _LABEL_FILE_WORDS), shared]))
