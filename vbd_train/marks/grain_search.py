"""Finding images that look unlike each other but share their grain. It needs no wrong label."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from vbd_scan.progress import Progress
from vbd_train.dataset import Dataset, Rows
from vbd_train.learning.features import over
from vbd_train.learning.sharing import (
    FEWEST_IMAGES,
    first_of_each_scene,
    is_isolated,
    shared_groups,
    thumbnails,
)
from vbd_train.learning.threads import side_by_side
from vbd_train.marks.forms import grain_of
from vbd_train.marks.grain import Grain

MOST_VALUES = 17_000_000  # of grain that are searched together; a larger class is cut into parts
COMPARED_GRAINS = 400  # of other images, whose matches give the deviation


@dataclass(frozen=True)
class Nomination:
    label: int  # in the dataset, or UNLABELLED
    grain: Grain
    rows: Rows
    depth: float  # the deviations by which the median one matches the others' mean grain
    isolated: bool  # a gap parts them from the rest of their class


def nominations(
    dataset: Dataset,
    free: np.ndarray,
    labels: np.ndarray,
    grains: list[Grain],
    rng: np.random.Generator,
    progress: Progress,
) -> list[Nomination]:
    """The groups among the `free` images that have one of these `labels`."""
    if not free.any():
        return []
    compared = np.sort(rng.permutation(np.flatnonzero(free))[:COMPARED_GRAINS])
    others = {grain: grain_of(grain, dataset, compared) for grain in grains}
    wanted = np.flatnonzero(free & np.isin(dataset.labels, labels))
    by_label = wanted[np.argsort(dataset.labels[wanted], kind="stable")]
    classes = np.split(by_label, np.flatnonzero(np.diff(dataset.labels[by_label])) + 1)
    jobs = [
        (grain, part)
        for grain in grains
        for rows in classes
        if len(rows) >= FEWEST_IMAGES
        for part in _parts_of(rows, grain, rng)
    ]

    def task(job: tuple[tuple[Grain, Rows], np.random.Generator]) -> list[Nomination]:
        (grain, rows), own_rng = job
        apart = dataset.labels[compared] != dataset.labels[rows[0]]
        # With no other class to compare with, the median and its deviation ignore a minority.
        usual = others[grain][torch.from_numpy(apart)] if apart.mean() > 0.2 else others[grain]
        return _nominate(grain, dataset, rows, usual, own_rng)

    seeded = zip(jobs, rng.spawn(len(jobs)), strict=True)
    return [
        n
        for found in side_by_side(task, seeded, progress, "Comparing noise residuals")
        for n in found
    ]


def _parts_of(rows: Rows, grain: Grain, rng: np.random.Generator) -> list[Rows]:
    count = len(rows) * grain.mean.numel() // MOST_VALUES + 1
    return [np.sort(part) for part in np.array_split(rng.permutation(rows), count)]


def _nominate(
    grain: Grain, dataset: Dataset, rows: Rows, others: Tensor, rng: np.random.Generator
) -> list[Nomination]:
    """The groups among `rows`, which have one label. `others` is grain to compare with."""
    looks = over(thumbnails, dataset, rows, grain.view, "cpu")
    first = first_of_each_scene(looks)
    rows, looks = rows[first], looks[first]
    if len(rows) < FEWEST_IMAGES:
        return []
    found, grains = [], grain_of(grain, dataset, rows).flatten(1)
    for group, depth in shared_groups(grains, looks, others.flatten(1), rng):
        label, middle = int(dataset.labels[rows[0]]), float(np.median(depth[group]))
        found.append(Nomination(label, grain, rows[group], middle, is_isolated(depth, middle)))
    return found
