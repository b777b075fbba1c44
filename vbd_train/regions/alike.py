"""Groups of images with a like patch, and which of them deserve a closer look."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from vbd_scan.engine.poses import Poses
from vbd_train.annotations.items import kinds_of
from vbd_train.content.classifiers import Classifiers
from vbd_train.dataset import Dataset, Rows
from vbd_train.embeddings import Embeddings
from vbd_train.judge.labels import label_link
from vbd_train.judge.neighbours import neighbour_purity
from vbd_train.learning.threads import side_by_side
from vbd_train.regions import objects, patches, repeats
from vbd_train.scenes import one_of_each

SEEDS, FOREIGN_SEEDS, CLOSE_LOOKS = 32, 12, 12
SUSPECT_LABELS, SUSPECTS, COMPARED = 3, 40, 80  # labels, images of each, and other images


@dataclass(frozen=True)
class Alike:
    """Images with a like patch, the likest first."""

    rows: Rows
    places: Rows
    near: Rows  # the runners-up
    detector: Tensor
    gap: float  # between its images' mean score and the runners-up's


def find_alike(
    dataset: Dataset,
    embeddings: Embeddings,
    whitening: patches.Whitening,
    classifiers: Classifiers | None,
    rng: np.random.Generator,
) -> Iterator[Alike]:
    """The groups in each block of images, and then those among the foreign-looking ones."""

    def groups(block: patches.Patches, seeds: Tensor, gains: Tensor | None) -> Iterator[Alike]:
        labels = torch.from_numpy(dataset.labels[block.rows])
        for images, places, near in (
            patches.refined(block, seeds, labels, gains) if len(seeds) else ()
        ):
            detector = torch.nn.functional.normalize(block.values[images, places].mean(0), dim=0)
            own, next_best = ((block.values[part] @ detector).amax(1) for part in (images, near))
            gap = float(own.mean() - next_best.mean()) if len(near) else 0.0
            yield Alike(block.rows[images], places, block.rows[near], detector, gap)

    blocks = repeats.blocks_of(kinds_of(dataset), rng)
    for rows in blocks:
        block = patches.Patches(dataset, embeddings, whitening, rows)
        offers = block.offers()
        yield from groups(block, patches.seeds(offers, block.scenes, SEEDS), None)
    if classifiers is None:
        return
    sample = classifiers.sample
    worst_first = np.argsort(classifiers.strong.logits[np.arange(len(sample)), sample.labels])
    wrong = classifiers.strong.logits.argmax(1) != sample.labels
    foreign = sample.rows[worst_first[wrong[worst_first]]]
    parts = repeats.blocks_of(dataset.labels[foreign], rng, repeats.BLOCK // 2)
    for part in parts if len(foreign) >= patches.FEWEST else ():
        if len(blocks) > 1:
            others = rng.permutation(len(dataset.labels))[: repeats.BLOCK // 2]
            block = patches.Patches(
                dataset, embeddings, whitening, np.union1d(foreign[part], others)
            )
            offers = block.offers()
        odd = torch.from_numpy(np.isin(block.rows, foreign))
        seeds = [patches.seeds(offers[odd], block.scenes[odd], FOREIGN_SEEDS)]
        usual = rng.permutation(np.flatnonzero(~odd.numpy()))[:COMPARED]
        for suspects in _suspects(dataset, block.rows, foreign) if len(usual) else ():
            seeds.append(patches.shared_by(block, suspects, usual))
        yield from groups(block, torch.cat(seeds), odd.float() - 0.5)


def _suspects(dataset: Dataset, rows: Rows, foreign: Rows) -> Iterator[Rows]:
    """For the labels with most `foreign` scenes among `rows`: where the first of those lie."""
    foreign = one_of_each(dataset.scenes, foreign[np.isin(foreign, rows)])
    counts = np.bincount(dataset.labels[foreign])
    for label in np.argsort(-counts, kind="stable")[:SUSPECT_LABELS]:
        if counts[label] >= patches.FEWEST:
            yield np.searchsorted(rows, foreign[dataset.labels[foreign] == label][:SUSPECTS])


def most_distinct(dataset: Dataset, alike: list[Alike]) -> list[Alike]:
    """The most distinct groups that are not another over again, and that could be a trigger's."""
    chosen: list[Alike] = []
    for group in sorted(alike, key=lambda group: -group.gap):
        again = any(float(group.detector @ other.detector) > 0.8 for other in chosen)
        if not again and label_link(dataset, group.rows).teaches:
            chosen.append(group)
    return chosen[: CLOSE_LOOKS * -(-len(dataset.labels) // repeats.BLOCK)]


def most_scattered(dataset: Dataset, embeddings: Embeddings, alike: list[Alike]) -> list[Alike]:
    """The most distinct groups, and first those whose images are otherwise unlike each other."""
    distinct = most_distinct(dataset, alike)
    drawn = np.random.default_rng(0).permutation(len(dataset.labels))[: repeats.BLOCK]

    def promise(group: Alike) -> float:
        rows = np.union1d(drawn, group.rows)
        about = dataset.labels[rows], dataset.scenes[rows], np.searchsorted(rows, group.rows)
        return group.gap * (1 - max(0, neighbour_purity(embeddings.centred(rows), *about))) ** 2

    promises = np.array(side_by_side(promise, distinct))
    return [distinct[number] for number in np.argsort(-promises, kind="stable")]


def windows_on(dataset: Dataset, embeddings: Embeddings, group: Alike) -> Poses:
    """Upright, each reaching two patches from the middle of its own."""
    rows, places = group.rows[: repeats.GATHERED], group.places[: repeats.GATHERED]
    grids = np.array([embeddings.grids[row] for row in rows])
    cells = np.array([dataset.photograph(row).shape[:2] for row in rows]) / grids
    at = np.stack(np.divmod(np.minimum(places, grids.prod(1) - 1), grids[:, 1]), 1)
    return Poses(rows, ((at + 0.5) * cells) @ np.array([1j, 1]), 2 * cells.mean(1) + 0j)


def maybe_mislabelled(
    alike: list[Alike], classifiers: Classifiers, judged: np.ndarray
) -> list[Alike]:
    """The groups that may be of wrong labels, the likeliest first, without `judged` images."""
    unique = {np.sort(group.rows).tobytes(): group for group in alike}
    fresh = [
        replace(group, rows=group.rows[left], places=group.places[left])
        for group in unique.values()
        if (left := ~judged[group.rows]).mean() > 0.5
    ]
    evidence = np.array(side_by_side(lambda g: classifiers.mislabelled(g.rows, g.near), fresh))
    return [
        fresh[n] for n in np.argsort(-evidence, kind="stable") if evidence[n] >= objects.PROMISING
    ]
