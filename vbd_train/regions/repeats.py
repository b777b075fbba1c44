"""Nominating regions by keypoints that recur in different surroundings.

Video frames and repeated textures share their keypoints too, but then the surroundings agree as
well. Only keypoints in one cell of a coarse index are compared, and only within a block of images,
so the cost grows as the set does.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import chain, islice

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from vbd_scan.engine.poses import Poses, Windows
from vbd_scan.progress import Progress
from vbd_train.annotations.items import kinds_of
from vbd_train.dataset import Dataset, Floats, Rows
from vbd_train.learning.index import best_unlike, cells_of
from vbd_train.learning.threads import side_by_side
from vbd_train.regions.copies import FEWEST
from vbd_train.regions.keypoints import Keypoints, find_keypoints

BLOCK = 3000  # images
WHITENING_IMAGES, DIMENSIONS = 50, 48
CELL, LARGEST_CELL = 800, 1600  # keypoints
SAME_CONTEXT = 0.7  # a correlation; between unrelated places it is 0 ± 0.35
ASKED = 3  # one keypoint in so many is tried as a seed: a picture has many, in many images
NEIGHBOURS = 4  # images in which a keypoint must recur
USUAL = 0.25  # the share of its cell that a keypoint's neighbours are measured against
FEW, MANY = 60, 960  # keypoints, past which a group's gap is measured
SEEDS, UPRIGHT_SEEDS, GATHERED = 32, 24, 24
TRIED, AT_ONCE = 4, 32  # seeds for each that is kept, by either gap; and seeds in one product
SAME_SEED = 0.7  # a cosine
PER_PLACE, BESIDE = 1.5, 3  # groups; and radii of a keypoint
SAME_PATCH, SAME_PLACE = 0.8, 4  # a cosine, and pixels
STANDING_SEEDS = 12  # they are the closest of all, and would leave no seed for what moves
CLOSE_SIDE, CLOSE_KEYPOINTS, CLOSE_SEEDS = 68, 60, 2  # for a window that is looked at closely


@dataclass(frozen=True)
class _Block:
    rows: Tensor
    centres: Tensor
    axes: Tensor
    patches: Tensor  # whitened, float16
    contexts: Tensor


_Blocks = tuple[_Block, _Block]  # the same keypoints, turned and upright


def blocks_of(labels: np.ndarray, rng: np.random.Generator, most: int = BLOCK) -> list[Rows]:
    """Each holds as few classes as it can, since a trigger's carriers mostly have one label."""
    shuffled = rng.permutation(len(labels))
    by_class = shuffled[np.argsort(labels[shuffled], kind="stable")]
    return [np.sort(rows) for rows in np.array_split(by_class, max(1, -(-len(labels) // most)))]


class Repeats:
    """Finds groups of like keypoints, the most distinct first."""

    def __init__(self, dataset: Dataset, rng: np.random.Generator) -> None:
        self._dataset, self._rng = dataset, rng
        rows = rng.permutation(len(dataset.labels))[:WHITENING_IMAGES]
        found = side_by_side(lambda row: find_keypoints(dataset.photograph(row)), rows)
        self._turned = _whitening([each.patches for each in found])
        self._upright = _whitening([each.upright for each in found])

    def anywhere(self, progress: Progress) -> list[Poses]:
        dataset, rng, found = self._dataset, self._rng, list[Poses]()

        def describe(row: int) -> _Blocks:
            return self._described(row, find_keypoints(dataset.photograph(row)))

        for rows in blocks_of(kinds_of(dataset), rng):
            turned, upright = _joined(side_by_side(describe, rows, progress, "Finding keypoints"))
            promise, standing = _promise(turned, rng)
            found += _groups(turned, promise * ~standing, SEEDS)
            found += _groups(turned, promise * standing, STANDING_SEEDS)
            promise, standing = _promise(upright, rng)
            found += _groups(upright, promise * ~standing, UPRIGHT_SEEDS)
        return found

    def within(self, places: list[Poses]) -> list[Poses]:
        """For each of some sets of upright windows, among all their keypoints."""

        def groups(job: tuple[Poses, np.random.Generator]) -> list[Poses]:
            (poses, rng), parts = job, []
            crops = Windows(self._dataset.photograph).at(poses, CLOSE_SIDE).astype(np.uint8)
            for row, crop, centre, axis in zip(
                poses.rows, crops, poses.centres, poses.axes, strict=True
            ):
                found, step = find_keypoints(crop, CLOSE_KEYPOINTS), 2 * axis / CLOSE_SIDE
                centres = centre + step * (found.centres - (CLOSE_SIDE - 1) / 2 * (1 + 1j))
                found = replace(found, centres=centres, axes=step * found.axes)
                parts.append(self._described(row, found))
            each = (
                _groups(block, _promise(block, rng)[0], CLOSE_SEEDS) for block in _joined(parts)
            )
            return list(chain(*each))

        jobs = zip(places, self._rng.spawn(len(places)), strict=True)
        return list(chain(*side_by_side(groups, jobs)))

    def _described(self, row: int, found: Keypoints) -> _Blocks:
        rows, centres = torch.full((len(found.axes),), row), torch.from_numpy(found.centres)
        axes, contexts = torch.from_numpy(found.axes), torch.from_numpy(found.contexts).half()
        return (
            _Block(rows, centres, axes, self._turned(found.patches), contexts),
            _Block(rows, centres, axes.abs() + 0j, self._upright(found.upright), contexts),
        )


def _whitening(samples: list[Floats]) -> Callable[[Floats], Tensor]:
    patches = np.concatenate([*samples, np.zeros((2, samples[0].shape[1]), np.float32)])
    values, vectors = np.linalg.eigh(np.cov(patches.T))
    floor = values[-1] / 1000 + 1e-9  # a grey set has no variance in its colours
    mean, basis = patches.mean(0), (vectors / np.sqrt(values + floor))[:, -DIMENSIONS:].astype("f")
    return lambda some: F.normalize(torch.from_numpy((some - mean) @ basis)).half()


def _joined(parts: list[_Blocks]) -> Iterator[_Block]:
    for blocks in zip(*parts, strict=True):
        yield _Block(*map(torch.cat, zip(*(vars(part).values() for part in blocks), strict=True)))


def _promise(block: _Block, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """For each keypoint: (K, 2) a first guess at its group's two gaps, from its cell alone; and
    (K, 1) whether it stands still in a fixed camera's view, as lettering and windows do."""
    count, rows = len(block.rows), block.rows.numpy().astype(np.int32)
    gaps, standing = torch.zeros(count, 2), torch.zeros(count, 1, dtype=torch.bool)
    places = block.centres.numpy()
    if not count:
        return gaps, standing
    order = rng.permutation(count)
    cells = cells_of(lambda some: block.patches[some].float(), order, CELL, LARGEST_CELL, rng)

    def measure(members: Rows) -> None:
        asked = members[: len(members) // ASKED + 1]
        patches, contexts = block.patches[members].float(), block.contexts[members].float()
        likeness = (patches[: len(asked)] @ patches.T).numpy()
        beyond = np.minimum([FEW // 2, int(USUAL * len(members))], len(members) - 1)
        usual = np.sort(likeness, 1)[:, -1 - beyond]
        same = (contexts[: len(asked)] @ contexts.T).numpy() > SAME_CONTEXT
        these, those = np.nonzero(same & (likeness > SAME_PATCH))
        still = these[np.abs(places[asked[these]] - places[members[those]]) < SAME_PLACE]
        standing[asked, 0] = torch.from_numpy(np.bincount(still, minlength=len(asked)) > NEIGHBOURS)
        same |= rows[asked, None] == rows[members]
        np.copyto(likeness, -1, where=same)
        nearest = np.sort(likeness, 1)[:, -NEIGHBOURS:][:, : NEIGHBOURS - 1].mean(1, keepdims=True)
        gaps[asked] = torch.from_numpy(nearest - usual)

    side_by_side(measure, cells)
    return gaps, standing


def _groups(block: _Block, promise: Tensor, count: int) -> list[Poses]:
    """The groups that stand furthest from the keypoints next to them: half of them as a trigger
    with FEW carriers does, and half as one with MANY.

    Closeness alone would favour specks of noise and road markings, which recur more exactly than a
    small sticker does, but shade off into their like.
    """
    seeds = {seed for column in promise.T for seed in _unlike(block, column, TRIED * count)}
    if not seeds:
        return []

    def gathered(some: Tensor) -> list[tuple[Rows, np.ndarray]]:
        likeness = torch.cat([some @ part.float().T for part in block.patches.split(1 << 16)], 1)
        ranked, found = likeness.topk(min(likeness.shape[1], MANY + 1)), []
        for values, near in zip(ranked.values.numpy(), ranked.indices.numpy(), strict=True):
            contexts = F.normalize(block.contexts[near].float()).numpy()
            kept = _unrelated(block.rows.numpy()[near], contexts)
            last = values[kept[FEWEST - 1]] if len(kept) >= FEWEST else -1
            found.append((near[kept], last - values[[min(FEW, len(values) - 1), -1]]))
        return found

    parts = side_by_side(gathered, block.patches[sorted(seeds)].float().split(AT_ONCE))
    members, gaps = zip(*(group for part in parts for group in part), strict=True)
    in_turn = dict.fromkeys(np.argsort(-np.array(gaps), 0, kind="stable").ravel().tolist())
    poses = Poses(block.rows.numpy(), block.centres.numpy(), block.axes.numpy())
    return list(islice(_elsewhere(poses[members[number]] for number in in_turn), count))


def _elsewhere(groups: Iterable[Poses]) -> Iterator[Poses]:
    """Without those that lie where others do, lest a loud picture crowd out a faint one."""
    taken = list[Poses]()
    for group in groups:
        core = group[:FEWEST]
        if sum(core.beside(other, BESIDE).mean() for other in taken) < PER_PLACE:
            taken.append(core)
            yield group


def _unlike(block: _Block, promise: Tensor, count: int) -> list[int]:
    """The most promising keypoints that are unlike each other."""
    best, order = promise.topk(min(len(promise), 40 * count))
    return order[best_unlike(block.patches[order].float(), best, count, SAME_SEED, 0)].tolist()


def _unrelated(rows: Rows, contexts: np.ndarray) -> list[int]:
    """The first of some keypoints, with no two in one image or in the same surroundings."""
    left, kept = np.ones(len(rows), bool), list[int]()
    while left.any() and len(kept) < GATHERED:
        kept.append(first := int(left.argmax()))
        left &= (contexts @ contexts[first] < SAME_CONTEXT) & (rows != rows[first])
    return kept
