"""Boxes, captions and masks as Python datasets hold them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from vbd_scan.datasets.annotations import Annotation, records
from vbd_scan.datasets.samples.names import DEPTHS, MASKS, words_in

_SMALLEST_MASK = 8  # pixels a side; a smaller array is boxes, or scores


def annotation_of(target: Any, names: Sequence[str]) -> Annotation | None:
    """Of a whole row, or of what a torch Dataset gives beside an image."""
    if isinstance(target, list | tuple) and target and all(isinstance(t, str) for t in target):
        return Annotation(captions=tuple(target))
    if isinstance(target, str):
        return Annotation(captions=(target,))
    if isinstance(target, list | tuple) and all(isinstance(item, Mapping) for item in target):
        target = {"objects": target}
    found = records.read(target, names) if isinstance(target, Mapping) else None
    return None if found == Annotation() else found


def is_mask_name(name: str) -> bool:
    return bool((MASKS - DEPTHS | {"target"}).intersection(words_in(name)))


def mask_of(target: Any) -> Any:
    """A Pillow image, a file or an array of class numbers, or None."""
    if isinstance(target, Mapping) and target.keys() != {"bytes", "path"}:
        fields = (value for key, value in target.items() if is_mask_name(str(key)))
        return next((mask for mask in map(mask_of, fields) if mask is not None), None)
    if isinstance(target, Mapping) or hasattr(target, "convert"):
        return target
    if getattr(target, "ndim", 0) not in (2, 3):
        return None
    array = np.asarray(target.detach().cpu() if hasattr(target, "detach") else target).squeeze()
    if array.ndim == 3 and array.shape[2] == 3 and array.dtype == np.uint8:
        return array
    if array.ndim == 3 and array.shape[0] < min(array.shape[1:]) and array.max(initial=0) <= 1:
        array = np.where(array.max(0) > 0.5, array.argmax(0) + 1, 0)  # a plane for each class
    if array.ndim != 2 or min(array.shape) < _SMALLEST_MASK or array.dtype.kind not in "buif":
        return None
    scaled = array.dtype.kind == "f" and bool((array % 1).any())  # as `ToTensor` leaves numbers
    return (
        np.rint(np.nan_to_num(array * 255 if scaled else array)).astype(np.int64).astype(np.uint8)
    )
