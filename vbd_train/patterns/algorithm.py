"""The search for whole-image patterns from top to bottom. The package explains each step."""

import numpy as np
import torch

from vbd_scan.bundle.manifest import Coverage
from vbd_scan.imaging.views import Image, Images, View
from vbd_train.dataset import Dataset, Rows
from vbd_train.findings import Finding, Graphs, MarkParts, Outcome, Pattern, WorthALook
from vbd_train.inputs import Inputs
from vbd_train.judge.ruling import Candidate, Ruling
from vbd_train.judge.words import DEVIATIONS, evidence_of, note_on, reason_of
from vbd_train.learning.sharing import FEWEST_IMAGES, FEWEST_SHARING, NOTABLE, sharpness_of
from vbd_train.learning.sheets import sheet_of, stretched
from vbd_train.learning.threads import sharing_cores, side_by_side
from vbd_train.learning.thresholds import class_level, common_level, rated
from vbd_train.loading.store import stores
from vbd_train.patterns.residual import VIEW, export_pattern
from vbd_train.patterns.search import Search, Shared

NAME, STREAM = "patterns", 2
AT_ONCE, SHOWN, COMPARED = 1024, 100, 8  # images
MOST_IN_VAIN = 6  # nominations in a row that come to nothing; the rest are less likely still
FALSE_ALARMS = 0.0002  # of clean images
SHARED = "have one pattern laid over the whole picture, and a clear gap parts them from all others."


@torch.no_grad()
@sharing_cores()
def run(inputs: Inputs, found: Outcome, _: None = None) -> Outcome:
    dataset, rng = inputs.dataset, np.random.default_rng([inputs.seed, STREAM])
    inputs.progress("Looking for patterns over whole images", 0, 0)
    free = found.free(len(dataset.labels))
    search, in_vain, tried = Search(_in_view(dataset, VIEW), dataset.scenes, rng), 0, list[Rows]()
    for rows in search.nominated(dataset.labels, free):
        again = any(np.isin(other, rows).sum() > 0.7 * len(rows) for other in tried)
        if free[rows].mean() < 0.5 or again or in_vain >= MOST_IN_VAIN:
            continue
        shared = search.refined(rows, free)
        tried.append(shared.carriers if shared else rows)
        in_vain = 0 if shared else in_vain + 1
        if shared is None:
            continue
        sharpness = sharpness_of(shared.depths[free], shared.floor, shared.depth / 8)
        candidate = inputs.judge.candidate(NAME, shared.carriers)
        candidate = inputs.judge(candidate, depth=shared.depth, sharpness=sharpness)
        if candidate.ruling is Ruling.TRIGGER:
            found = found.plus([_finding(dataset, search, shared, candidate, free)])
            free[shared.carriers] = False
        elif candidate.ruling is not Ruling.NOTHING:
            found = found.plus(groups=[_note(dataset, search, shared, candidate)])
    return found.plus(searches=[_coverage(dataset)])


def _in_view(dataset: Dataset, view: View) -> Images:
    if view in dataset.views:
        return dataset.views[view]
    count = len(dataset.labels)
    (store,) = stores([view], count)
    for start in range(0, count, AT_ONCE):
        rows = range(start, min(start + AT_ONCE, count))
        store.append(
            b"".join(side_by_side(lambda n: view.of(dataset.photograph(n)).tobytes(), rows))
        )
    return store.finish()


def _finding(
    dataset: Dataset, search: Search, shared: Shared, candidate: Candidate, free: np.ndarray
) -> Finding:
    marked, view, target = shared.depths[shared.carriers], VIEW, candidate.target
    plain = np.setdiff1d(np.flatnonzero(free), shared.carriers)
    own = dataset.labels == target
    clean, middle = shared.depths[plain], shared.depth
    # Its own class may hide weak carriers, and few of its images can be false alarms.
    others = clean[~own[plain]] if 4 * (~own[plain]).sum() > len(plain) else clean
    level = min(max(shared.floor, common_level(others, FALSE_ALARMS)), middle)
    own_level = class_level(level, others, own.sum(), max(shared.floor / 2, NOTABLE))
    carriers = np.flatnonzero(free & (shared.depths >= np.where(own, own_level, level)))
    tried = search.images[np.r_[carriers[:COMPARED], plain[:COMPARED]]]
    detector, heat = export_pattern(shared.templates, shared.bias, tried)
    pictures = _pictures(search, shared, plain)
    colours, mask = view.of([*pictures.values()][-1]), np.ones((view.height, view.width), np.bool_)
    return Finding(
        Pattern(target, view, colours, mask, steps=pictures),
        Graphs("mark", detector, heat),
        gradient_of=None,
        own_class=rated(own_level, clean, marked),
        any_class=rated(level, clean, marked),
        carriers=carriers,
        attack_success=None,
        evidence={"found_by": "noise residual", DEVIATIONS: middle, **evidence_of(candidate)},
        mark=MarkParts(f"These images {SHARED} {reason_of(candidate)}", None),
    )


def _note(dataset: Dataset, search: Search, shared: Shared, candidate: Candidate) -> WorthALook:
    plain = np.setdiff1d(np.arange(len(search.images)), shared.carriers)
    return note_on(candidate, dataset, SHARED, _pictures(search, shared, plain))


def _pictures(search: Search, shared: Shared, plain: Rows) -> dict[str, Image]:
    some = search.images[shared.carriers[:SHOWN]]
    change = some.mean(0) - search.images[plain[:: len(plain) // SHOWN + 1]].mean(0)
    return {
        "Some of the images": sheet_of(some),
        "What they share, with its contrast raised": stretched(change - change.mean((0, 1))),
    }


def _coverage(dataset: Dataset) -> Coverage:
    if len(dataset.labels) < 2 * FEWEST_IMAGES:
        return Coverage(NAME, "skipped", f"It needs {2 * FEWEST_IMAGES} images.")
    note = (
        f"It could see a blend, stripes or noise on {FEWEST_SHARING} or more unrelated images, if "
        f"that still shows at {VIEW.width}×{VIEW.height} pixels."
    )
    return Coverage(NAME, "ran", note)
