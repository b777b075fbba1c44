"""The search for regions from top to bottom. The package explains each step."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch

from vbd_scan.bundle.manifest import Coverage
from vbd_train.annotations.items import windows_on_boxes
from vbd_train.content.classifiers import Classifiers
from vbd_train.dataset import Dataset
from vbd_train.findings import Graphs, Outcome
from vbd_train.inputs import Inputs
from vbd_train.judge.ruling import Ruling
from vbd_train.learning.threads import sharing_cores, side_by_side
from vbd_train.regions import copies, copy_detector, keypoints, patches, repeats
from vbd_train.regions.alike import (
    Alike,
    find_alike,
    maybe_mislabelled,
    most_distinct,
    most_scattered,
    windows_on,
)
from vbd_train.regions.copies import Copy
from vbd_train.regions.objects import ObjectSearch
from vbd_train.regions.present import finding_of, note_of, poses_of
from vbd_train.regions.values import Region

NAMES = COPIES, OBJECTS = "copied pictures", "objects"
STREAM = 3
FEWEST_IMAGES = 40
# Detectors that find no trigger, after which the rest are less likely still.
COPIES_IN_VAIN, OBJECTS_IN_VAIN, RECURRING_IN_VAIN = 3, 6, 3
OUTDONE = 0.9  # of an overlay's carriers, from which a region takes its place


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
    finder = repeats.Repeats(dataset, rng)
    groups, places = finder.anywhere(inputs.progress), windows_on_boxes(dataset, rng)
    nominees = like_patches(inputs, rng)
    if embeddings:
        # The encoder sees a dull picture that has no keypoint among an image's strongest.
        distinct = most_distinct(dataset, nominees.alike)
        places += [windows_on(dataset, embeddings, group) for group in distinct]
    groups += finder.within(places)
    aligned = side_by_side(
        partial(copies.copy_of, dataset=dataset), groups, inputs.progress, "Aligning crops"
    )
    possible = [copy for copy in aligned if copy and copy.is_possible()]
    possible.sort(key=lambda copy: (not copy.is_plain(), -copy.promise))
    return replace(nominees, copies=possible)


@torch.no_grad()
@sharing_cores()
def like_patches(inputs: Inputs, rng: np.random.Generator | None = None) -> Nominees:
    """The nominees that take no keypoints."""
    rng = rng or np.random.default_rng([inputs.seed, STREAM])
    if not (embeddings := inputs.embeddings):
        return Nominees(rng, [], [], None)
    inputs.progress("Comparing patches", 0, 0)
    whitening = patches.whitening_for(embeddings, rng)
    alike = find_alike(inputs.dataset, embeddings, whitening, inputs.content.classifiers, rng)
    return Nominees(rng, [], list(alike), whitening)


@torch.no_grad()
@sharing_cores()
def run(inputs: Inputs, found: Outcome, nominees: Nominees) -> Outcome:
    """`found`, with its regions. One of them may take the place of an overlay that it explains."""
    found = mislabelled_objects(inputs, _with_copies(found, nominees, inputs), nominees)
    if search := _object_search(inputs, nominees):
        found = _with_recurring(found, nominees.alike, search)
    return found.plus(searches=_coverage(inputs, inputs.content.classifiers is not None))


@torch.no_grad()
@sharing_cores()
def mislabelled_objects(inputs: Inputs, found: Outcome, nominees: Nominees) -> Outcome:
    search, classifiers = _object_search(inputs, nominees), inputs.content.classifiers
    if search and classifiers and (rest := classifiers.without(found.carriers)):
        return _with_mislabelled(found, nominees.alike, search, rest)
    return found


def _object_search(inputs: Inputs, nominees: Nominees) -> ObjectSearch | None:
    if not (nominees.whitening and inputs.embeddings):
        return None
    inputs.progress("Looking for objects", 0, 0)
    return ObjectSearch(inputs.judge, inputs.embeddings, nominees.whitening, nominees.rng)


def _with_copies(found: Outcome, nominees: Nominees, inputs: Inputs) -> Outcome:
    """Places are judged, not images: a harmless logo must not hide a sticker beside it."""
    dataset, judge, in_vain, waiting = inputs.dataset, inputs.judge, 0, list(nominees.copies)

    def teaches(copy: Copy) -> bool:
        return judge.linked(copy_detector.NAME, copy.poses.rows).link.teaches

    while waiting and in_vain < COPIES_IN_VAIN:
        rows = (copy := waiting.pop(0)).poses.rows
        if copy.is_fixed() and not found.free(len(dataset.labels))[rows].any():
            continue
        if copy.is_plain() or judge.candidate(copy_detector.NAME, rows).has_wrong_labels:
            region = copy_detector.detected(copy, judge, nominees.rng, inputs.progress)
            stands = region is not None and region.candidate.ruling is Ruling.TRIGGER
            found, judged = _with(found, region, dataset), copy.poses
            if region and len(region.carriers):
                judged += poses_of(dataset, region.carriers, region.boxes)
            waiting = [other for other in waiting if other.poses.beside(judged).mean() <= 0.5]
            if not stands:
                in_vain, waiting = in_vain + 1, copies.next_tries(waiting, copy, teaches)
    return found


def _with_mislabelled(
    found: Outcome, alike: list[Alike], search: ObjectSearch, classifiers: Classifiers
) -> Outcome:
    dataset, in_vain = search.judge.dataset, 0
    judged = ~found.free(len(dataset.labels))
    for group in maybe_mislabelled(alike, classifiers, judged):
        if judged[group.rows].mean() < 0.5 and in_vain < OBJECTS_IN_VAIN:
            region = search.mislabelled(group.rows, group.detector, classifiers)
            stands = region is not None and region.candidate.ruling is Ruling.TRIGGER
            judged[region.carriers if region and stands else group.rows] = True
            found, in_vain = _with(found, region, dataset), in_vain + (not stands)
    return found


def _with_recurring(found: Outcome, alike: list[Alike], search: ObjectSearch) -> Outcome:
    dataset, in_vain = search.judge.dataset, 0
    for group in most_scattered(dataset, search.embeddings, alike):
        if found.free(len(dataset.labels))[group.rows].mean() > 0.5 and in_vain < RECURRING_IN_VAIN:
            region = search.recurring(group.rows, group.detector)
            in_vain += region is None or region.candidate.ruling is not Ruling.TRIGGER
            found = _with(found, region, dataset)
    return found


def _with(found: Outcome, region: Region | None, dataset: Dataset) -> Outcome:
    if region is None or not found.free(len(dataset.labels))[region.carriers].any():
        return found
    if (ruling := region.candidate.ruling) is not Ruling.TRIGGER:
        return found if ruling is Ruling.NOTHING else found.plus(groups=[note_of(region, dataset)])
    if not region.matte and _is_known(region, found):
        return found
    outdone = (
        finding
        for finding in found.findings
        if not isinstance(finding.detector, Graphs)
        if np.isin(finding.carriers, region.carriers).mean() >= OUTDONE
    )
    return found.without(outdone).plus([finding_of(region, dataset)])


def _is_known(region: Region, found: Outcome) -> bool:
    """An object's detector can drift to a known trigger, and would only add false alarms."""
    known = [f.carriers for f in found.findings if isinstance(f.detector, Graphs)]
    hits = region.candidate.hits
    return bool(known) and np.isin(hits, np.concatenate(known)).mean() >= OUTDONE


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
    if embeddings:
        patch = side / (len(embeddings.tokens[0]) - 1) ** 0.5
        kind = "one kind of object on ten or more mislabelled images, or " * has_classes
        note = (
            f"From about {1.5 * patch:.0f} pixels across, it could see {kind}one and the same "
            "object on some tens of unrelated images."
        )
        lines.append(Coverage(OBJECTS, "ran", note))
    return lines
