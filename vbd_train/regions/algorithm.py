"""The search for regions from top to bottom. docs/method.md explains each step."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch

from vbd_scan.bundle.manifest import Coverage
from vbd_scan.engine.poses import Poses
from vbd_train.content.encoded import LabelCheck, label_check
from vbd_train.content.label_link import label_link
from vbd_train.dataset import Dataset
from vbd_train.findings import Graphs, Outcome
from vbd_train.inputs import Inputs
from vbd_train.learning.threads import sharing_cores, side_by_side
from vbd_train.regions import copies, copy_detector, keypoints, objects, patches, repeats
from vbd_train.regions.alike import Alike, find_alike, maybe_mislabelled, most_distinct, windows_on
from vbd_train.regions.copies import Copy
from vbd_train.regions.present import finding_of, note_of, poses_of
from vbd_train.regions.values import Region

NAMES = COPIES, OBJECTS = "copied pictures", "objects"
STREAM = 3
FEWEST_IMAGES = 40
# Detectors that find no trigger, after which the rest are less likely still.
COPIES_IN_VAIN, OBJECTS_IN_VAIN = 3, 6
EXPLAINED = 0.9  # of one group's images, from which another has said it all


@dataclass(frozen=True)
class Nominees:
    rng: np.random.Generator
    copies: list[Copy]
    alike: list[Alike]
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
        alike = list(find_alike(dataset, embeddings, whitening, check, rng))
        # The encoder sees a dull picture that has no keypoint among an image's strongest.
        places = [windows_on(dataset, embeddings, group) for group in most_distinct(dataset, alike)]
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
    found = _with_copies(found, nominees.copies, inputs, check, rng)
    if nominees.whitening and check:
        found = _with_objects(found, nominees.alike, nominees.whitening, inputs, rng)
    return found.plus(searches=_coverage(inputs, check is not None))


def _with_copies(
    found: Outcome,
    nominated: list[Copy],
    inputs: Inputs,
    check: LabelCheck | None,
    rng: np.random.Generator,
) -> Outcome:
    """Places are judged, not images: a harmless logo must not hide a sticker beside it."""
    dataset, judged, in_vain = inputs.dataset, list[Poses](), 0
    for copy in nominated:
        rows = copy.poses.rows
        known = copy.is_fixed() and not found.free(len(dataset.labels))[rows].any()
        if (
            known
            or any(_lies_in(copy.poses, other) for other in judged)
            or in_vain >= COPIES_IN_VAIN
        ):
            continue
        if copy.is_plain() or label_link(dataset, rows, check).has_wrong_labels:
            inputs.progress("Training a detector for a copied picture", 0, 0)
            region = copy_detector.detected(copy, dataset, check, rng)
            judged.append(copy.poses)
            if region:
                judged.append(poses_of(dataset, region.carriers, region.boxes))
            found = _with(found, region, dataset)
            in_vain += region is None or region.link.harmless
    return found


def _lies_in(poses: Poses, others: Poses) -> bool:
    near = np.abs(poses.centres[:, None] - others.centres) < np.abs(others.axes)
    return bool((near & (poses.rows[:, None] == others.rows)).any(1).mean() > 0.5)


def _with_objects(
    found: Outcome,
    alike: list[Alike],
    whitening: patches.Whitening,
    inputs: Inputs,
    rng: np.random.Generator,
) -> Outcome:
    inputs.progress("Looking for objects on mislabelled images", 0, 0)
    dataset, embeddings, in_vain = inputs.dataset, inputs.embeddings, 0
    judged = ~found.free(len(dataset.labels))
    check = label_check(dataset, embeddings, ~judged, rng)
    for group in maybe_mislabelled(alike, inputs, judged, rng):
        if embeddings and check and judged[group.rows].mean() < 0.5 and in_vain < OBJECTS_IN_VAIN:
            given = (dataset, embeddings, whitening, check, rng)
            region = objects.detected(group.rows, group.detector, *given)
            judged[region.carriers if region else group.rows] = True
            found, in_vain = _with(found, region, dataset), in_vain + (region is None)
    return found


def _with(found: Outcome, region: Region | None, dataset: Dataset) -> Outcome:
    if region is None or not found.free(len(dataset.labels))[region.carriers].any():
        return found
    if region.link.harmless:
        if any(np.isin(region.carriers, g.members).mean() >= EXPLAINED for g in found.groups):
            return found
        rest = (g for g in found.groups if np.isin(g.members, region.carriers).mean() < EXPLAINED)
        return replace(found, groups=(*rest, note_of(region, dataset)))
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
