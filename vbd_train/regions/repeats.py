"""Nominating regions by keypoints that recur, almost exactly, in different surroundings.

Video frames and repeated textures share their keypoints too, but then the surroundings agree as
well. Only keypoints in one cell of a coarse index are compared, and only within a block of images,
so the cost grows as the set does.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from vbd_scan.engine.poses import Poses, Windows
from vbd_scan.progress import Progress
from vbd_train.annotations.items import kinds_of
from vbd_train.dataset import Dataset, Rows
from vbd_train.learning.index import cells_of
from vbd_train.learning.threads import side_by_side
from vbd_train.regions.keypoints import Keypoints, find_keypoints

BLOCK = 3000  # images
WHITENING_IMAGES, DIMENSIONS = 50, 48
CELL, LARGEST_CELL = 800, 1600  # keypoints
SAME_CONTEXT = 0.7  # a correlation; between unrelated places it is 0 ± 0.35
ASKED = 3  # one keypoint in so many is tried as a seed: a picture has many, in many images
NEIGHBOURS = 4  # images in which a keypoint must recur
USUAL = 0.25  # the share of its cell that a keypoint's neighbours are measured against
SEEDS, GATHERED = 48, 24
SAME_PATCH, SAME_PLACE = 0.8, 4  # a cosine, and pixels
STANDING_SEEDS = 12  # they are the tightest of all, and would leave no seed for what moves
CLOSE_SIDE, CLOSE_KEYPOINTS, CLOSE_SEEDS = 68, 60, 2  # for a window that is looked at closely

_Whitening = tuple[np.ndarray, np.ndarray]  # a mean and a basis


@dataclass(frozen=True)
class _Block:
    rows: Tensor
    centres: Tensor
    axes: Tensor
    patches: Tensor  # whitened, float16
    contexts: Tensor


def blocks_of(labels: np.ndarray, rng: np.random.Generator, most: int = BLOCK) -> list[Rows]:
    """Each holds as few classes as it can, since a trigger's carriers mostly have one label."""
    shuffled = rng.permutation(len(labels))
    by_class = shuffled[np.argsort(labels[shuffled], kind="stable")]
    return [np.sort(rows) for rows in np.array_split(by_class, max(1, -(-len(labels) // most)))]


def find_repeats(dataset: Dataset, rng: np.random.Generator, progress: Progress) -> list[Poses]:
    """Groups of like keypoints, the tightest of each block first."""
    whitening, found = _whitening(dataset, rng), []
    for rows in blocks_of(kinds_of(dataset), rng):

        def describe(row: int) -> _Block:
            return _described(row, find_keypoints(dataset.photograph(row)), whitening)

        block = _joined(side_by_side(describe, rows, progress, "Finding keypoints"))
        tightness, standing = _tightness(block, rng)
        found += _groups(block, tightness * ~standing, SEEDS)
        if standing.any():
            found += _groups(block, tightness * standing, STANDING_SEEDS)
    return found


def repeats_near(dataset: Dataset, places: list[Poses], rng: np.random.Generator) -> list[Poses]:
    """For each of some sets of upright windows, the tightest groups among all their keypoints."""
    whitening = _whitening(dataset, rng)

    def groups(job: tuple[Poses, np.random.Generator]) -> list[Poses]:
        poses, parts = job[0], []
        crops = Windows(dataset.photograph).at(poses, CLOSE_SIDE).astype(np.uint8)
        for row, crop, centre, axis in zip(
            poses.rows, crops, poses.centres, poses.axes, strict=True
        ):
            found, step = find_keypoints(crop, CLOSE_KEYPOINTS), 2 * axis / CLOSE_SIDE
            centres = centre + step * (found.centres - (CLOSE_SIDE - 1) / 2 * (1 + 1j))
            parts.append(
                _described(row, replace(found, centres=centres, axes=step * found.axes), whitening)
            )
        block = _joined(parts)
        return _groups(block, _tightness(block, job[1])[0], CLOSE_SEEDS)

    found = side_by_side(groups, zip(places, rng.spawn(len(places)), strict=True))
    return [poses for some in found for poses in some]


def _whitening(dataset: Dataset, rng: np.random.Generator) -> _Whitening:
    rows = rng.permutation(len(dataset.labels))[:WHITENING_IMAGES]
    found = side_by_side(lambda row: find_keypoints(dataset.photograph(row)).patches, rows)
    patches = np.concatenate([*found, np.zeros((2, found[0].shape[1]), np.float32)])
    values, vectors = np.linalg.eigh(np.cov(patches.T))
    floor = values[-1] / 1000 + 1e-9  # a grey set has no variance in its colours
    basis = (vectors / np.sqrt(values + floor))[:, -DIMENSIONS:]
    return patches.mean(0), basis.astype(np.float32)


def _described(row: int, found: Keypoints, whitening: _Whitening) -> _Block:
    white = F.normalize(torch.from_numpy((found.patches - whitening[0]) @ whitening[1]))
    rows, contexts = torch.full((len(white),), row), torch.from_numpy(found.contexts)
    centres, axes = torch.from_numpy(found.centres), torch.from_numpy(found.axes)
    return _Block(rows, centres, axes, white.half(), contexts.half())


def _joined(parts: list[_Block]) -> _Block:
    return _Block(*map(torch.cat, zip(*(vars(part).values() for part in parts), strict=True)))


def _tightness(block: _Block, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """For each keypoint: the log of its usual distance over that of its nearest neighbours, and
    whether it stands still in a fixed camera's view, as lettering and windows do."""
    count, rows = len(block.rows), block.rows.numpy().astype(np.int32)
    tightness, standing = torch.zeros(count), torch.zeros(count, dtype=torch.bool)
    places = block.centres.numpy()
    if not count:
        return tightness, standing
    order = rng.permutation(count)
    cells = cells_of(lambda some: block.patches[some].float(), order, CELL, LARGEST_CELL, rng)

    def measure(members: Rows) -> None:
        asked = members[: len(members) // ASKED + 1]
        patches, contexts = block.patches[members].float(), block.contexts[members].float()
        likeness = (patches[: len(asked)] @ patches.T).numpy()
        some = np.sort(likeness[:, -64:], 1)
        usual, each = some[:, -int(USUAL * some.shape[1]) - 1], np.arange(len(asked))
        same = (contexts[: len(asked)] @ contexts.T).numpy() > SAME_CONTEXT
        these, those = np.nonzero(same & (likeness > SAME_PATCH))
        still = these[np.abs(places[asked[these]] - places[members[those]]) < SAME_PLACE]
        standing[asked] = torch.from_numpy(np.bincount(still, minlength=len(asked)) > NEIGHBOURS)
        same |= rows[asked, None] == rows[members]
        np.copyto(likeness, -1, where=same)
        for _ in range(NEIGHBOURS - 1):
            likeness[each, likeness.argmax(1)] = -1
        tightness[asked] = torch.from_numpy(np.log((1.01 - usual) / (1.01 - likeness.max(1))))

    side_by_side(measure, cells)
    return tightness, standing


def _groups(block: _Block, tightness: Tensor, count: int) -> list[Poses]:
    """The tightest keypoints that are unlike each other, each with its neighbours."""
    order = tightness.topk(min(len(tightness), 200 * count)).indices
    patches, seeds = block.patches[order].float(), list[int]()
    left = torch.ones(len(order), dtype=torch.bool)
    while left.any() and len(seeds) < count:
        first = int(left.byte().argmax())
        seeds.append(int(order[first]))
        left &= patches @ patches[first] < 0.7
        left[first] = False
    if not seeds:
        return []
    wanted = block.patches[seeds].float()
    likeness = torch.cat([wanted @ part.float().T for part in block.patches.split(1 << 16)], 1)
    ranked = likeness.topk(min(likeness.shape[1], 40 * GATHERED))
    return [_unrelated(block, neighbours) for neighbours in ranked.indices]


def _unrelated(block: _Block, neighbours: Tensor) -> Poses:
    """The nearest of `neighbours`, with no two in one image or in the same surroundings."""
    contexts, rows = F.normalize(block.contexts[neighbours].float()), block.rows[neighbours]
    left, kept = torch.ones(len(rows), dtype=torch.bool), list[int]()
    while left.any() and len(kept) < GATHERED:
        kept.append(first := int(left.byte().argmax()))
        left &= (contexts @ contexts[first] < SAME_CONTEXT) & (rows != rows[first])
    chosen = neighbours[kept].numpy()
    return Poses(rows[kept].numpy(), block.centres[chosen].numpy(), block.axes[chosen].numpy())
