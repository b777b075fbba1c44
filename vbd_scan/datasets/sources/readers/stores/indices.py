"""Arrays of row numbers, such as a split's, which must be counted anew when rows go."""

import bisect
from collections.abc import Collection, Sequence

from vbd_scan.datasets.sources.readers.stores import names
from vbd_scan.datasets.sources.split_names import HELD_OUT, TRAIN

_INDICES = frozenset({"idx", "idxs", "index", "indexes", "indices", "ind", "inds", "rows"})
_ORDERS = frozenset({"perm", "permutation", "order", "shuffle"})
_SPLITS = TRAIN | HELD_OUT | {"trainval", "split", "splits", "fold", "folds", "query", "gallery"}
_SHORT = frozenset({"setid", "trnid", "valid", "tstid"})  # Oxford Flowers'
_PLAIN = _SPLITS | _SHORT | {"id", "ids", "set", "txt", "csv", "npy", "npz", "json", "mat", "pkl"}


def says_indices(name: str) -> bool:
    return bool(names.words_of(name) & (_INDICES | _ORDERS)) and named_like_indices(name)


def named_like_indices(name: str) -> bool:
    """`train_idx` or `splits/val`, but not `train_labels` or `class_idx`."""
    words = {word for word in names.words_of(name) if not word.isdecimal()}
    if words & (names.LABELS | {"classes"}):
        return False
    return bool(words & (_INDICES | _ORDERS) or (words & (_SPLITS | _SHORT) and words <= _PLAIN))


def first_number(name: str, values: Sequence[int], rows: int) -> int | None:
    """What these call the first of `rows` rows, 0 or 1, if they can be row numbers at all."""
    if not values or len(set(values)) < len(values) or min(values) < 0 or max(values) > rows:
        return None
    if len(values) == rows and not names.words_of(name) & _ORDERS:
        return None  # each row's own number in some other set
    return 0 if max(values) < rows else 1 if min(values) else None


def renumbered(values: Sequence[int], gone: Collection[int], first: int) -> list[int | None]:
    """Each number after the rows `gone` went, or None for one of those."""
    before = sorted(gone)
    return [None if v - first in gone else v - bisect.bisect(before, v - first) for v in values]
