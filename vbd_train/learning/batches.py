"""Choosing a dataset's rows, and reading them a batch at a time."""

import math
from collections.abc import Iterator

import numpy as np

from vbd_scan.imaging.views import Images, View
from vbd_train.dataset import Dataset, Rows

BATCH_PIXELS = 32 * 32 * 32  # a batch of this many pixels keeps its activations in a CPU's cache


def read(dataset: Dataset, rows: Rows, view: View) -> Images:
    """These rows as `view` shows them."""
    if view in dataset.views:
        return np.asarray(dataset.views[view][rows])
    return in_view(view, dataset.images[rows])


def in_view(view: View, images: Images) -> Images:
    shown = np.empty((len(images), view.height, view.width, 3), np.uint8)
    for index, image in enumerate(images):
        shown[index] = view.of(image)
    return shown


def batches(count: int, view: View, pixels: int = BATCH_PIXELS) -> Iterator[slice]:
    size = max(1, pixels // (view.height * view.width))
    return (slice(start, start + size) for start in range(0, count, size))


def row_batches(rows: Rows, images: Images) -> Iterator[Rows]:
    """`rows` in batches that suit the size of `images`."""
    return (rows[part] for part in batches(len(rows), View(*images.shape[1:3])))


def shuffled(rows: Rows, size: int, rng: np.random.Generator) -> Iterator[Rows]:
    """Epoch after epoch of batches of about `size`, each sorted for the sake of a memory map."""
    while True:
        for batch in np.array_split(rng.permutation(rows), math.ceil(len(rows) / size)):
            yield np.sort(batch)


def sample_rows(eligible: np.ndarray, most: int, rng: np.random.Generator) -> Rows:
    """The positions where `eligible` holds, in order; a random choice if there are too many."""
    rows = np.flatnonzero(eligible)
    return rows if len(rows) <= most else np.sort(rng.choice(rows, most, replace=False))
