"""Images and labels that a caller hands over as Python objects."""

import itertools
from collections.abc import Iterable, Iterator, Sequence, Sized
from typing import Any

import numpy as np

from vbd_scan.errors import ImageError, VbdError
from vbd_scan.imaging.readings import array_readings, orientation_of
from vbd_scan.imaging.views import Image
from vbd_scan.verdict import UNLABELLED

_CHANNELS = (1, 3, 4)
_END = object()
_UNEVEN = "The images and the labels differ in number. Give one label for each image."


def as_readings(given: Any) -> tuple[Image, Iterator[Image]]:
    """RGB uint8 from an array or a Pillow image, and what else a trainer may make of it."""
    samples = as_samples(given)
    return array_readings(samples, orientation_of(given) if hasattr(given, "getexif") else 1)


def as_samples(given: Any) -> np.ndarray:
    """(H, W) or (H, W, C), with any alpha, at the depth that it came in."""
    try:
        if hasattr(given, "convert") and not given.mode.startswith(("I", "F")):
            given = given.convert("RGBA" if given.has_transparency_data else "RGB")
        array = np.asarray(given)
    except (ValueError, TypeError, OSError, RuntimeError) as error:
        raise ImageError(f"not an array of pixels: {error}") from None
    if array.ndim == 3 and array.shape[2] not in _CHANNELS and array.shape[0] in _CHANNELS:
        array = array.transpose(1, 2, 0)
    shaped = array.ndim == 2 or (array.ndim == 3 and array.shape[2] in _CHANNELS)
    if not shaped or not array.size or array.dtype.kind not in "buif":
        raise ImageError(f"not an image: {array.dtype} of shape {array.shape}")
    return array


def with_labels(
    images: Iterable[Any], labels: Iterable[Any] | None, classes: Sequence[str]
) -> Iterator[tuple[Any, int]]:
    """Each image with its class's position in `classes`, or UNLABELLED."""
    shape: Sequence[int] = getattr(images, "shape", [])
    if len(shape) == 2 or (len(shape) == 3 and shape[2] in _CHANNELS):
        raise VbdError(f"An array of shape {tuple(shape)} is one image. Put it in a list.")
    if labels is None:
        yield from zip(images, itertools.repeat(UNLABELLED))
        return
    if isinstance(images, Sized) and isinstance(labels, Sized) and len(images) != len(labels):
        raise VbdError(_UNEVEN)
    numbers = {name: number for number, name in enumerate(classes)}
    # Where the classes are named 0, 1, 10, 2 and so on, the label 2 means the class named 2.
    numeric = all(name.isdecimal() and name == str(int(name)) for name in classes)
    for image, given in itertools.zip_longest(images, labels, fillvalue=_END):
        if image is _END or given is _END:
            raise VbdError(_UNEVEN)
        label = given.tolist() if hasattr(given, "tolist") else given
        if label is None or isinstance(label, str) or (numeric and isinstance(label, int)):
            yield image, UNLABELLED if label is None else numbers.get(str(label), UNLABELLED)
        elif isinstance(label, int) and UNLABELLED <= label < len(classes):
            yield image, label
        else:
            raise VbdError(
                f"The label {label!r} is no class. Give a name, None, or 0 to {len(classes) - 1}."
            )
