"""Gathering decoded images into a `Dataset`."""

import hashlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from vbd_scan.imaging.views import Image, Images, View
from vbd_train.dataset import PHOTOGRAPH, Dataset, Reshaped
from vbd_train.loading.reading import MAX_CHUNK
from vbd_train.loading.store import ArrayStore, stores

CHUNK_BYTES = 8 << 20  # of pixels handed over at a time


class Shown(NamedTuple):
    """What is kept of one image."""

    views: list[bytes]
    photograph: Image | None = None  # where the first view does not show it as it is
    scale: float = 1.0  # of the photograph


def shown_in(views: Sequence[View], image: Image) -> Shown:
    pixels, size = [view.of(image).tobytes() for view in views], image.shape[:2]
    if size == (views[0].height, views[0].width):
        return Shown(pixels)
    return Shown(pixels, PHOTOGRAPH.of(image), PHOTOGRAPH.scale(*size))


class Builder:
    """Gathers each view's pixels. They are stored some at a time, in few long calls."""

    def __init__(self, views: Sequence[View], count: int) -> None:
        self._views, self._stores = views, stores(views, count)
        self._digest, self._waiting = hashlib.sha256(), list[list[bytes]]()
        self._photographs, self._scales, self._count = ArrayStore(), dict[int, float](), 0
        self.chunk = max(1, min(MAX_CHUNK, CHUNK_BYTES // sum(3 * view.pixels for view in views)))

    def add(self, shown: Shown) -> None:
        if shown.photograph is not None:
            self._photographs.append(shown.photograph)
            self._scales[self._count] = shown.scale
        self._count += 1
        self._waiting.append(shown.views)
        if len(self._waiting) == self.chunk:
            self._store()

    def finish(self, classes: Sequence[str], labels: ArrayLike, qualities: ArrayLike) -> Dataset:
        self._store()
        views = {v: store.finish() for v, store in zip(self._views, self._stores, strict=True)}
        photographs = dict(zip(self._scales, self._photographs.each(), strict=True))
        reshaped = Reshaped(photographs, self._scales)
        return dataset_of(classes, labels, views, qualities, self._digest, reshaped)

    def _store(self) -> None:
        self._digest.update(b"".join(data for pixels in self._waiting for data in pixels))
        for number, store in enumerate(self._stores):
            store.append(b"".join(pixels[number] for pixels in self._waiting))
        self._waiting.clear()


def dataset_of(
    classes: Sequence[str],
    labels: ArrayLike,
    views: dict[View, Images],
    qualities: ArrayLike,
    pixels: "hashlib._Hash",
    reshaped: Reshaped | None = None,
) -> Dataset:
    numbers, quality = np.asarray(labels, np.int64), np.array(qualities, np.uint8)
    pixels.update(numbers.astype("<i8").tobytes())
    fingerprint = pixels.hexdigest()
    return Dataset(tuple(classes), numbers, views, quality, fingerprint, reshaped or Reshaped())
