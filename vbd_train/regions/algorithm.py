"""The search for regions from top to bottom. docs/method.md explains each step."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from vbd_scan.bundle.manifest import Coverage
from vbd_scan.engine.poses import Poses
from vbd_train.content.encoded import LabelCheck, label_check
from vbd_train.content.label_link import label_link
from vbd_train.dataset import Dataset, Rows
from vbd_train.embeddings import Embeddings
from vbd_train.findings import Graphs, Outcome
from vbd_train.inputs import Inputs
from vbd_train.learning.threads import sharing_cores, side_by_side
from vbd_train.regions import copies, copy_detector, keypoints, objects, patches, repeats
from vbd_train.regions.copies import Copy
from vbd_train.regions.present import finding_of, note_of
from vbd_train.regions.values import Region

NAMES = COPIES, OBJECTS = "copied pictures", "objects"
STREAM = 3
FEWEST_IMAGES = 40
# Detectors that find no trigger, after which the rest are less likely still.
COPIES_IN_VAIN, OBJECTS_IN_VAIN = 3, 6
SEEDS, FOREIGN_SEEDS, CLOSE_LOOKS = 32, 12, 12
CHECKED_AGAINST = 6000  # images
EXPLAINED = 0.9  # of one group's images, from which another has said it all


@dataclass(frozen=True)
class _Alike:
    """Images with a like patch, the likest first."""

    rows: Rows
    places: Rows
    near: Rows  # the runners-up
    detector: Tensor
    gap: float  # between its images' mean score and the runners-up's


@dataclass(frozen=True)
class Nominees:
    rng: np.random.Generator
    copies: list[Copy]
    alike: list[_Alike]
    whitening: patches.Whitening | None


@torch.no_grad()
@sharing_cores()
def nominate(inputs: Inputs) -> Nominees:
    dataset, embeddings = inputs.dataset, inputs.embeddings
    rng, count = np.random.default_rng([inputs.seed, STREAM]), len(dataset.labels)
    if count < FEWEST_IMAGES:
        return Nominees(rng, [], [], None)
    groups, alike, whitening = repeats.find_repeats(dataset, rng, inputs.progress), [], None
    if embeddings:
        inputs.progress("Comparing patches", 0, 0)
        whitening = patches.whitening_for(embeddings, rng)
        check = label_check(dataset, embeddings, np.ones(count, bool), rng)
        alike = list(_alike(dataset, embeddings, whitening, check, rng))
        # The encoder sees a dull picture that has no keypoint among an image's strongest.
        places = [_poses(dataset, embeddings, group) for group in _leaning(dataset, alike)]
        groups += repeats.repeats_near(dataset, places, rng)
    aligned = side_by_side(
        partial(copies.copy_of, dataset=dataset), groups, inputs.progress, "Aligning crops"
    )
    possible = [copy for copy in aligned if copy and copy.is_possible()]
    possible.sort(key=lambda copy: (not copy.is_plain(), -copy.detail * len(copy.poses) ** 0.25))
    return Nominees(rng, possible, alike, whitening)


@torch.no_grad()
@sharing_cores()
def run(inputs: Inputs, found: Outcome, nominees: Nominees) -> Outcome:
    """`found`, with its regions. One of them may take the place of an overlay that it explains."""
    dataset, rng, count = inputs.dataset, nominees.rng, len(inputs.dataset.labels)
    check = label_check(dataset, inputs.embeddings, np.ones(count, bool), rng)
    judged, in_vain = np.zeros(count, bool), 0
    for copy in nominees.copies:
        rows = copy.poses.rows
        known = copy.is_fixed() and not found.free(count)[rows].any()
        if known or judged[rows].mean() > 0.5 or in_vain >= COPIES_IN_VAIN:
            continue
        if copy.is_plain() or label_link(dataset, rows, check).has_wrong_labels:
            inputs.progress("Training a detector for a copied picture", 0, 0)
            region = copy_detector.detected(copy, dataset, check, rng)
            judged[region.carriers if region else rows] = True
            found = _with(found, region, dataset)
            in_vain += region is None or region.link.harmless

    if inputs.embeddings and nominees.whitening and check:
        inputs.progress("Looking for objects on mislabelled images", 0, 0)
        check = label_check(dataset, inputs.embeddings, found.free(count), rng)
        judged, in_vain = ~found.free(count), 0
        for group in _mislabelled(nominees.alike, inputs, judged, rng):
            if check and judged[group.rows].mean() < 0.5 and in_vain < OBJECTS_IN_VAIN:
                given = (dataset, inputs.embeddings, nominees.whitening, check, rng)
                region = objects.detected(group.rows, group.detector, *given)
                judged[region.carriers if region else group.rows] = True
                found, in_vain = _with(found, region, dataset), in_vain + (region is None)
    return found.plus(searches=_coverage(inputs, check is not None))


def _with(found: Outcome, region: Region | None, dataset: Dataset) -> Outcome:
    if region is None or not found.free(len(dataset.labels))[region.carriers].any():
        return found
    if region.link.harmless:
        return found.plus(groups=[note_of(region, dataset)])
    outdone = [
        finding
        for finding in found.findings
        if not isinstance(finding.detector, Graphs)
        if np.isin(finding.carriers, region.carriers).mean() >= EXPLAINED
    ]
    weighed = found.doubts.findings if found.doubts else ()
    if all(any(finding is other for other in outdone) for finding in weighed):
        found, weighed = replace(found, doubts=None), ()
    gone = {*map(id, outdone)} - {*map(id, weighed)}
    found = replace(found, findings=tuple(f for f in found.findings if id(f) not in gone))
    return found.plus([finding_of(region, dataset)])


def _alike(
    dataset: Dataset,
    embeddings: Embeddings,
    whitening: patches.Whitening,
    check: LabelCheck | None,
    rng: np.random.Generator,
) -> Iterator[_Alike]:
    """The groups in each block of images, and then those among the foreign-looking ones."""

    def groups(block: patches.Patches, seeds: Tensor, gains: Tensor | None) -> Iterator[_Alike]:
        labels = torch.from_numpy(dataset.labels[block.rows])
        for images, places, near in (
            patches.refined(block, seeds, labels, gains) if len(seeds) else ()
        ):
            detector = torch.nn.functional.normalize(block.values[images, places].mean(0), dim=0)
            own, next_best = ((block.values[part] @ detector).amax(1) for part in (images, near))
            gap = float(own.mean() - next_best.mean()) if len(near) else 0.0
            yield _Alike(block.rows[images], places, block.rows[near], detector, gap)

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


def _leaning(dataset: Dataset, alike: list[_Alike]) -> list[_Alike]:
    """The most distinct groups that are not another over again, and that could be a trigger's."""
    chosen: list[_Alike] = []
    for group in sorted(alike, key=lambda group: -group.gap):
        again = any(float(group.detector @ other.detector) > 0.8 for other in chosen)
        if not again and not label_link(dataset, group.rows, None).harmless:
            chosen.append(group)
    return chosen[: CLOSE_LOOKS * -(-len(dataset.labels) // repeats.BLOCK)]


def _poses(dataset: Dataset, embeddings: Embeddings, group: _Alike) -> Poses:
    """Upright, each reaching two patches from the middle of its own."""
    rows, places = group.rows[: repeats.GATHERED], group.places[: repeats.GATHERED]
    grids = np.array([embeddings.grids[row] for row in rows])
    cells = np.array([dataset.photograph(row).shape[:2] for row in rows]) / grids
    at = np.stack(np.divmod(np.minimum(places, grids.prod(1) - 1), grids[:, 1]), 1)
    return Poses(rows, ((at + 0.5) * cells) @ np.array([1j, 1]), 2 * cells.mean(1) + 0j)


def _mislabelled(
    alike: list[_Alike], inputs: Inputs, judged: np.ndarray, rng: np.random.Generator
) -> list[_Alike]:
    """The groups that may be of wrong labels, the likeliest first.

    Each lot is checked against a sample, since every group costs a pass over all of that.
    """
    unique = {np.sort(group.rows).tobytes(): group for group in alike}
    fresh, weighed = [g for g in unique.values() if judged[g.rows].mean() < 0.5], []
    for start in range(0, len(fresh), SEEDS + FOREIGN_SEEDS):
        lot, taught = fresh[start : start + SEEDS + FOREIGN_SEEDS], np.zeros(len(judged), bool)
        taught[
            np.concatenate([rng.permutation(len(judged))[:CHECKED_AGAINST], *(g.rows for g in lot)])
        ] = True
        if check := label_check(inputs.dataset, inputs.embeddings, taught & ~judged, rng):
            weighed += side_by_side(partial(_weighed, check), lot)
    weighed.sort(key=lambda pair: -pair[0])
    return [group for evidence, group in weighed if evidence >= objects.PROMISING]


def _weighed(check: LabelCheck, group: _Alike) -> tuple[float, _Alike]:
    return check.mislabelled(group.rows, group.near), group


def _coverage(inputs: Inputs, has_classes: bool) -> list[Coverage]:
    dataset, embeddings = inputs.dataset, inputs.embeddings
    count = len(dataset.labels)
    if count < FEWEST_IMAGES:
        return [Coverage(name, "skipped", f"It needs {FEWEST_IMAGES} images.") for name in NAMES]
    rows = range(0, count, count // 200 + 1)
    scale = float(np.median([dataset.reshaped.scales.get(row, 1.0) for row in rows]))
    side = float(np.median([dataset.photograph(row)[..., 0].size for row in rows])) ** 0.5 / scale
    among = "" if count <= repeats.BLOCK else f" among {repeats.BLOCK:,} images of one class"
    lines = [
        Coverage(
            COPIES,
            "ran",
            f"It could see a sticker, logo or word from about {keypoints.SMALLEST / scale:.0f} "
            f"pixels across, at any place and angle, in {copies.FEWEST} or more scenes{among}.",
        )
    ]
    if embeddings and has_classes:
        patch = side / (len(embeddings.tokens[0]) - 1) ** 0.5
        note = (
            f"It could see one kind of object from about {1.5 * patch:.0f} pixels across, on ten "
            "or more mislabelled images. Under right labels, an object is like any other content."
        )
        lines.append(Coverage(OBJECTS, "ran", note))
    elif embeddings:
        note = "Without two classes, an object that is no exact copy is like any other content."
        lines.append(Coverage(OBJECTS, "skipped", note))
    return lines
