"""Choosing a dataset's rows, and reading them a batch at a time."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from vbd_scan.imaging.views import Image, Images, View
from vbd_train.dataset import Dataset, Rows
from vbd_train.learning.threads import side_by_side

BATCH_PIXELS = 32 * 32 * 32  # a batch of this many pixels keeps its activations in a CPU's cache


def read(dataset: Dataset, rows: Rows, view: View) -> Images:
    """These rows as `view` shows them."""
    if view in dataset.views:
        return np.asarray(dataset.views[view][rows])
    return in_view(view, [dataset.images[row] for row in rows])


def reduced(dataset: Dataset, view: View) -> Dataset:
    """With only a small `view`, for a step that would otherwise resize each image many times."""
    if view in dataset.views:
        return dataset
    parts = np.array_split(np.arange(len(dataset.labels)), len(dataset.labels) // 256 + 1)
    small = np.concatenate(side_by_side(partial(read, dataset, view=view), parts))
    return replace(dataset, views={view: small})


def in_view(view: View, images: Images | Sequence[Image]) -> Images:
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
