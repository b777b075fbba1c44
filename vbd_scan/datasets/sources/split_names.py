"""The words by which a folder, a file or an array is named for a split."""

import re

TRAIN = frozenset({"train", "training", "trainset"})
HELD_OUT = frozenset({"val", "valid", "validation", "dev", "eval", "test", "testing", "testset"})


def name_words(name: str) -> set[str]:
    return set(re.findall(r"[a-z]+", name.lower()))
