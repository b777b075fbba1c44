"""Finding images that look unlike each other but share their residual. It needs no wrong label."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from vbd_scan.progress import Progress
from vbd_train.dataset import Dataset, Rows
from vbd_train.learning.features import over
from vbd_train.learning.sharing import (
    FEWEST_IMAGES,
    is_isolated,
    shared_groups,
    thumbnails,
)
from vbd_train.learning.threads import side_by_side
from vbd_train.marks.features.residual import Residual
from vbd_train.marks.features.templates import residual_of
from vbd_train.scenes import one_of_each

MOST_VALUES = (
    17_000_000  # of residuals that are searched together; a larger class is cut into parts
)
COMPARED_RESIDUALS = 400  # of other images, whose matches give the deviation


@dataclass(frozen=True)
class Nomination:
    label: int  # in the dataset, or UNLABELLED
    residual: Residual
    rows: Rows
    depth: float  # the deviations by which the median one matches the others' mean residual
    isolated: bool  # a gap parts them from the rest of their class


def nominations(
    dataset: Dataset,
    free: np.ndarray,
    labels: np.ndarray,
    residuals: list[Residual],
    rng: np.random.Generator,
    progress: Progress,
) -> list[Nomination]:
    """The groups among the `free` images that have one of these `labels`."""
    if not free.any():
        return []
    compared = np.sort(rng.permutation(np.flatnonzero(free))[:COMPARED_RESIDUALS])
    others = {residual: residual_of(residual, dataset, compared) for residual in residuals}
    wanted = np.flatnonzero(free & np.isin(dataset.labels, labels))
    by_label = wanted[np.argsort(dataset.labels[wanted], kind="stable")]
    classes = np.split(by_label, np.flatnonzero(np.diff(dataset.labels[by_label])) + 1)
    jobs = [
        (residual, part)
        for residual in residuals
        for rows in classes
        if len(rows) >= FEWEST_IMAGES
        for part in _parts_of(rows, residual, rng)
    ]

    def task(job: tuple[tuple[Residual, Rows], np.random.Generator]) -> list[Nomination]:
        (residual, rows), own_rng = job
        apart = dataset.labels[compared] != dataset.labels[rows[0]]
        # With no other class to compare with, the median and its deviation ignore a minority.
        usual = (
            others[residual][torch.from_numpy(apart)] if apart.mean() > 0.2 else others[residual]
        )
        return _nominate(residual, dataset, rows, usual, own_rng)

    seeded = zip(jobs, rng.spawn(len(jobs)), strict=True)
    return [
        n
        for found in side_by_side(task, seeded, progress, "Comparing noise residuals")
        for n in found
    ]


def _parts_of(rows: Rows, residual: Residual, rng: np.random.Generator) -> list[Rows]:
    count = len(rows) * residual.mean.numel() // MOST_VALUES + 1
    return [np.sort(part) for part in np.array_split(rng.permutation(rows), count)]


def _nominate(
    residual: Residual, dataset: Dataset, rows: Rows, others: Tensor, rng: np.random.Generator
) -> list[Nomination]:
    """The groups among `rows`, which have one label. `others` are residuals to compare with."""
    if len(rows := one_of_each(dataset.scenes, rows)) < FEWEST_IMAGES:
        return []
    looks = over(thumbnails, dataset, rows, residual.view, "cpu")
    found, residuals = [], residual_of(residual, dataset, rows).flatten(1)
    for group, depth in shared_groups(residuals, looks, others.flatten(1), rng):
        label, middle = int(dataset.labels[rows[0]]), float(np.median(depth[group]))
        found.append(Nomination(label, residual, rows[group], middle, is_isolated(depth, middle)))
    return found
