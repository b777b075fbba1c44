"""Finding images that look unlike each other but share their grain. It needs no wrong label.

A shared pattern is a direction along which a few images lie far out. The class's principal
directions are the starts, and each is pulled towards the mean of the images that lie farthest
along it. No two images' grains are compared, so the cost grows as the class does.
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import special
from torch import Tensor
from torch.nn import functional as F

from vbd_scan.progress import Progress
from vbd_train.dataset import Dataset, Rows
from vbd_train.learning.features import over
from vbd_train.learning.threads import side_by_side
from vbd_train.marks.forms import grain_of
from vbd_train.marks.grain import Grain

MOST_VALUES = 17_000_000  # of grain that are searched together; a larger class is cut into parts
FEWEST_IMAGES, FEWEST_SHARING = 20, 10
COMPARED_GRAINS = 400  # of other images, whose matches give the deviation
DIRECTIONS, IMAGES_A_DIRECTION = (8, 24), 100
POWER_STEPS, PULLS, FIRST_PULL = 2, 4, 12
NOTABLE, LEAST_DEPTH = 4.0, 7.0  # deviations: for one image, and for a group's median
THUMB, COPY = 8, 0.9  # thumbnails that correlate this well show one scene
ALIKE = 0.15  # more correlation than the class's images have anyway
# Of the images past a third of some depth, a tail with a finite variance puts at most this share
# past two thirds. A pattern that is either there or not puts nearly all of them there.
TAIL_SHARE, BY_CHANCE = 0.25, 1e-9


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
    return [n for found in side_by_side(task, seeded, progress, "Comparing grain") for n in found]


def _parts_of(rows: Rows, grain: Grain, rng: np.random.Generator) -> list[Rows]:
    count = len(rows) * grain.mean.numel() // MOST_VALUES + 1
    return [np.sort(part) for part in np.array_split(rng.permutation(rows), count)]


def _nominate(
    grain: Grain, dataset: Dataset, rows: Rows, others: Tensor, rng: np.random.Generator
) -> list[Nomination]:
    """The groups among `rows`, which have one label. `others` is grain to compare with."""
    looks = over(_thumbnails, dataset, rows, grain.view, "cpu")
    first = ~torch.cat([_has_earlier_copy(looks, at) for at in range(0, len(looks), 512)])
    rows, looks = rows[first.numpy()], looks[first]
    if len(rows) < FEWEST_IMAGES:
        return []
    depths = _depths(grain_of(grain, dataset, rows).flatten(1), others.flatten(1), rng).numpy()
    found, taken = [], np.zeros(len(rows), np.bool_)
    for depth in sorted(depths.T, key=lambda depth: -np.maximum(depth - LEAST_DEPTH, 0).sum()):
        group = depth > max(NOTABLE, np.sort(depth)[-FEWEST_SHARING] / 2)
        if group.sum() < FEWEST_SHARING or taken[group].mean() > 0.5:
            continue
        middle = float(np.median(depth[group]))
        if middle >= LEAST_DEPTH and _likeness(looks[group]) - _likeness(looks) < ALIKE:
            taken |= group
            label = int(dataset.labels[rows[0]])
            found.append(Nomination(label, grain, rows[group], middle, is_isolated(depth, middle)))
    return found


def is_isolated(depths: np.ndarray, middle: float) -> bool:
    """Whether too few images lie between a group at `middle` and the rest for it to be a tail."""
    past_third, past_two = (int((depths > middle * share).sum()) for share in (1 / 3, 2 / 3))
    # The valley must lie past the noise. Most of a class of aligned images matches its own mean.
    deep = middle >= 3 * NOTABLE * (1 if past_third < len(depths) / 2 else 2)
    apart = (
        deep and past_third - past_two <= TAIL_SHARE * past_two and past_third < 0.9 * len(depths)
    )
    return bool(apart and special.bdtrc(past_two - 1, past_third, TAIL_SHARE) < BY_CHANCE)


def _depths(grains: Tensor, others: Tensor, rng: np.random.Generator) -> Tensor:
    """(images, starts): by how many deviations each matches the others that a start led to."""
    count = int(np.clip(len(grains) // IMAGES_A_DIRECTION, *DIRECTIONS))
    along = torch.from_numpy(rng.standard_normal((len(grains), count), np.float32))
    for _ in range(POWER_STEPS + 1):
        along = grains @ (torch.linalg.qr(along).Q.T @ grains).T
    along = torch.linalg.svd(along, full_matrices=False).U
    along = along * along.pow(3).sum(0).sign()  # a rare pattern makes one tail the longer
    chosen = torch.zeros_like(along).scatter_(0, along.topk(FIRST_PULL, 0).indices, 1.0)
    chosen = F.pad(chosen, (0, 1), value=1.0)  # and the class's mean, for a common pattern
    for _ in range(PULLS + 1):
        templates = chosen.T @ grains
        usual = others @ templates.T
        middle = usual.median(0).values
        deviation = 1.48 * (usual - middle).abs().median(0).values + 1e-6
        depths = (grains @ templates.T - chosen - middle) / deviation  # less its match with itself
        top = depths.topk(FIRST_PULL, 0).values
        chosen = (depths >= (top[FIRST_PULL // 2] / 2).clamp(min=NOTABLE).minimum(top[-1])).float()
    return depths


def _thumbnails(images: Tensor) -> Tensor:
    step = max(1, min(images.shape[1:3]) // (4 * THUMB))
    small = F.adaptive_avg_pool2d(images[:, None, ::step, ::step, 1].float(), THUMB).flatten(1)
    return F.normalize(small - small.mean(1, keepdim=True))


def _has_earlier_copy(looks: Tensor, start: int) -> Tensor:
    likeness = looks[start : start + 512] @ looks[: start + 512].T
    return likeness.tril(start - 1).amax(1) > COPY


def _likeness(looks: Tensor) -> float:
    """The mean correlation of two different ones."""
    return float(
        (looks.sum(0).square().sum() - looks.square().sum()) / len(looks) / (len(looks) - 1)
    )
