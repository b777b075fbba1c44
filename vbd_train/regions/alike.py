"""Groups of images with a like patch, and which of them deserve a closer look."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from vbd_scan.engine.poses import Poses
from vbd_train.content.encoded import LabelCheck, label_check
from vbd_train.content.label_link import label_link
from vbd_train.dataset import Dataset, Rows
from vbd_train.embeddings import Embeddings
from vbd_train.inputs import Inputs
from vbd_train.learning.threads import side_by_side
from vbd_train.regions import objects, patches, repeats

SEEDS, FOREIGN_SEEDS, CLOSE_LOOKS = 32, 12, 12
CHECKED_AGAINST = 6000  # images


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
    check: LabelCheck | None,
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

    blocks = repeats.blocks_of(dataset.labels, rng)
    for rows in blocks:
        block = patches.Patches(embeddings, whitening, rows)
        offers = block.offers()
        yield from groups(block, patches.seeds(offers, block.whole, SEEDS), None)
    if check is None:
        return
    witness = check.without(np.empty(0, np.int64))
    foreign = check.sample.rows[witness.logits.argmax(1) != check.sample.labels]
    parts = repeats.blocks_of(dataset.labels[foreign], rng, repeats.BLOCK // 2)
    for part in parts if len(foreign) >= patches.FEWEST else ():
        if len(blocks) > 1:
            others = rng.permutation(len(dataset.labels))[: repeats.BLOCK // 2]
            block = patches.Patches(embeddings, whitening, np.union1d(foreign[part], others))
            offers = block.offers()
        odd = torch.from_numpy(np.isin(block.rows, foreign))
        seeds = patches.seeds(offers[odd], block.whole[odd], FOREIGN_SEEDS)
        yield from groups(block, seeds, odd.float() - 0.5)


def most_distinct(dataset: Dataset, alike: list[Alike]) -> list[Alike]:
    """The most distinct groups that are not another over again, and that could be a trigger's."""
    chosen: list[Alike] = []
    for group in sorted(alike, key=lambda group: -group.gap):
        again = any(float(group.detector @ other.detector) > 0.8 for other in chosen)
        if not again and not label_link(dataset, group.rows, None).harmless:
            chosen.append(group)
    return chosen[: CLOSE_LOOKS * -(-len(dataset.labels) // repeats.BLOCK)]


def windows_on(dataset: Dataset, embeddings: Embeddings, group: Alike) -> Poses:
    """Upright, each reaching two patches from the middle of its own."""
    rows, places = group.rows[: repeats.GATHERED], group.places[: repeats.GATHERED]
    grids = np.array([embeddings.grids[row] for row in rows])
    cells = np.array([dataset.photograph(row).shape[:2] for row in rows]) / grids
    at = np.stack(np.divmod(np.minimum(places, grids.prod(1) - 1), grids[:, 1]), 1)
    return Poses(rows, ((at + 0.5) * cells) @ np.array([1j, 1]), 2 * cells.mean(1) + 0j)


def maybe_mislabelled(
    alike: list[Alike], inputs: Inputs, judged: np.ndarray, rng: np.random.Generator
) -> list[Alike]:
    """The groups that may be of wrong labels, the likeliest first.

    Each lot is checked against a sample, since every group costs a pass over all of that.
    """
    unique = {np.sort(group.rows).tobytes(): group for group in alike}
    fresh, weighed = [g for g in unique.values() if judged[g.rows].mean() < 0.5], []
    for start in range(0, len(fresh), SEEDS + FOREIGN_SEEDS):
        lot, taught = fresh[start : start + SEEDS + FOREIGN_SEEDS], np.zeros(len(judged), bool)
        taught[rng.permutation(len(judged))[:CHECKED_AGAINST]] = True
        taught[np.concatenate([group.rows for group in lot])] = True
        if check := label_check(inputs.dataset, inputs.embeddings, taught & ~judged, rng):
            weighed += side_by_side(partial(_weighed, check), lot)
    weighed.sort(key=lambda pair: -pair[0])
    return [group for evidence, group in weighed if evidence >= objects.PROMISING]


def _weighed(check: LabelCheck, group: Alike) -> tuple[float, Alike]:
    return check.mislabelled(group.rows, group.near), group
