"""Finding a direction along which a few unrelated images lie far out: a pattern that they share.

The principal directions are the starts, and each is pulled towards the mean of the images that lie
farthest along it. No two images are compared, so the cost grows as their number does.
"""

import numpy as np
import torch
from scipy import special
from torch import Tensor
from torch.nn import functional as F

FEWEST_IMAGES, FEWEST_SHARING = 20, 10
DIRECTIONS, IMAGES_A_DIRECTION = (8, 24), 100
POWER_STEPS, PULLS, FIRST_PULL = 2, 4, 12
NOTABLE, LEAST_DEPTH = 4.0, 7.0  # deviations: for one image, and for a group's median
THUMB = 8  # pixels a side
ALIKE = 0.15  # more correlation than the class's images have anyway
# Of the images past a third of some depth, a tail with a finite variance puts at most this share
# past two thirds. A pattern that is either there or not puts nearly all of them there.
TAIL_SHARE, BY_CHANCE = 0.25, 1e-9


def shared_groups(
    features: Tensor, looks: Tensor, others: Tensor, rng: np.random.Generator
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Groups among images whose `features` are of unit length: who is in each, and all depths.

    `looks` are their `thumbnails`, and `others` the features of images to compare with.
    """
    depths = shared_depths(features, others, rng).numpy()
    found, taken = [], np.zeros(len(features), np.bool_)
    for depth in sorted(depths.T, key=lambda depth: -np.maximum(depth - LEAST_DEPTH, 0).sum()):
        group = depth > max(NOTABLE, np.sort(depth)[-FEWEST_SHARING] / 2)
        if group.sum() < FEWEST_SHARING or taken[group].mean() > 0.5:
            continue
        unrelated = mean_likeness(looks[group]) - mean_likeness(looks) < ALIKE
        if np.median(depth[group]) >= LEAST_DEPTH and unrelated:
            taken |= group
            found.append((group, depth))
    return found


def is_isolated(depths: np.ndarray, middle: float, least: float = 3 * NOTABLE) -> bool:
    """Whether too few images lie between a group at `middle` and the rest for it to be a tail."""
    past_third, past_two = (int((depths > middle * share).sum()) for share in (1 / 3, 2 / 3))
    # The valley must lie past the noise. Most of a class of aligned images matches its own mean.
    deep = middle >= least * (1 if past_third < len(depths) / 2 else 2)
    apart = (
        deep and past_third - past_two <= TAIL_SHARE * past_two and past_third < 0.9 * len(depths)
    )
    return bool(apart and special.bdtrc(past_two - 1, past_third, TAIL_SHARE) < BY_CHANCE)


def sharpness_of(scores: np.ndarray, floor: float, reach: float) -> float:
    """Of the images above or within `reach` of a valley's `floor`, the share that are above."""
    return float((scores >= floor + reach).sum() / max((scores > floor - reach).sum(), 1))


def shared_depths(features: Tensor, others: Tensor, rng: np.random.Generator) -> Tensor:
    """(images, starts): by how many deviations each matches the others that a start led to."""
    count = int(np.clip(len(features) // IMAGES_A_DIRECTION, *DIRECTIONS))
    along = torch.from_numpy(rng.standard_normal((len(features), count), np.float32))
    for _ in range(POWER_STEPS + 1):
        along = features @ (torch.linalg.qr(along).Q.T @ features).T
    along = torch.linalg.svd(along, full_matrices=False).U
    along = along * along.pow(3).sum(0).sign()  # a rare pattern makes one tail the longer
    chosen = torch.zeros_like(along).scatter_(0, along.topk(FIRST_PULL, 0).indices, 1.0)
    chosen = F.pad(chosen, (0, 1), value=1.0)  # and the class's mean, for a common pattern
    for _ in range(PULLS + 1):
        templates = chosen.T @ features
        usual = others @ templates.T
        middle = usual.median(0).values
        deviation = 1.48 * (usual - middle).abs().median(0).values + 1e-6
        depths = (
            features @ templates.T - chosen - middle
        ) / deviation  # less its match with itself
        top = depths.topk(FIRST_PULL, 0).values
        chosen = (depths >= (top[FIRST_PULL // 2] / 2).clamp(min=NOTABLE).minimum(top[-1])).float()
    return depths


def thumbnails(images: Tensor) -> Tensor:
    step = max(1, min(images.shape[1:3]) // (4 * THUMB))
    small = F.adaptive_avg_pool2d(images[:, None, ::step, ::step, 1].float(), THUMB).flatten(1)
    return F.normalize(small - small.mean(1, keepdim=True))


def mean_likeness(looks: Tensor) -> float:
    """The mean correlation of two different ones."""
    return float(
        (looks.sum(0).square().sum() - looks.square().sum()) / len(looks) / (len(looks) - 1)
    )
