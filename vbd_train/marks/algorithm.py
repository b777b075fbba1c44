"""The search for marks from top to bottom. docs/method.md explains each step."""

from dataclasses import replace

import numpy as np
import torch

from vbd_scan.imaging.views import View
from vbd_scan.progress import Progress, silent
from vbd_train.content.flips import find_flips
from vbd_train.content.sample import draw_sample
from vbd_train.content.witnesses import Witnesses, train_witnesses
from vbd_train.dataset import Dataset
from vbd_train.findings import Outcome
from vbd_train.learning.allocator import returning_large_arrays
from vbd_train.learning.batches import read
from vbd_train.learning.device import full_precision
from vbd_train.learning.features import Device, Features, tabulate
from vbd_train.learning.ridge import Ridge
from vbd_train.learning.threads import sharing_cores
from vbd_train.marks.coverage import of_marks
from vbd_train.marks.finish import Textures
from vbd_train.marks.grain import Grain, grains_for
from vbd_train.marks.present import finding_of, worth_a_look
from vbd_train.marks.search import Search, search_grain, search_textures
from vbd_train.marks.texture import SMALLEST_SIDE, TextureFeatures, stride_for

VIEWS = 2  # the whole image, and one corner at its own resolution if there is such a view
WHITENING_IMAGES, WHITENING_PIXELS = (100, 1000), 4_000_000
TEXTURE_PENALTY = 1000.0
MOST_GROUPS = 8
STREAM = 1  # keeps this search's random numbers apart from the overlay search's


@full_precision()
@sharing_cores()
@returning_large_arrays()
@torch.no_grad()
def run(
    dataset: Dataset,
    overlays: Outcome,
    seed: int = 0,
    device: Device = "cpu",
    encoder: Features | None = None,
    progress: Progress = silent,
) -> Outcome:
    """`overlays`, with what is found among the images that they do not explain."""
    rng = np.random.default_rng([seed, STREAM])
    free = ~np.isin(np.arange(len(dataset.labels)), overlays.carriers)
    views = [v for v in list(dataset.views)[:VIEWS] if min(v.height, v.width) >= SMALLEST_SIDE]
    sample, witnesses = draw_sample(dataset, free, rng), None
    if views and len(sample.classes) > 1:
        witnesses = train_witnesses(dataset, sample, encoder, device, rng, progress)

    search = Search(dataset, free, witnesses)
    del witnesses  # its tables are replaced as carriers are set aside
    for view in views:
        if search.free.any():
            search = _search_view(search, view, device, rng, progress)

    unseen = np.setdiff1d(np.flatnonzero(free), sample.rows)
    marks = tuple(finding_of(mark, search, unseen, rng) for mark in search.marks)
    outcome = replace(
        overlays,
        findings=overlays.findings + marks,
        groups=tuple(worth_a_look(group, search, rng) for group in search.groups[:MOST_GROUPS]),
        searches=overlays.searches + of_marks(dataset, free, search.witnesses),
    )
    return replace(outcome, flips=find_flips(search.witnesses)) if search.witnesses else outcome


def _search_view(
    search: Search, view: View, device: Device, rng: np.random.Generator, progress: Progress
) -> Search:
    count = int(np.clip(WHITENING_PIXELS // (view.height * view.width), *WHITENING_IMAGES))
    rows = rng.permutation(np.flatnonzero(search.free))[:count]
    images = torch.from_numpy(read(search.dataset, rows, view))
    grains = [grain.to(device) for grain in grains_for(view, images)]
    if search.witnesses:
        stride = stride_for(view, len(search.witnesses.sample))
        features = TextureFeatures(view, images[: count // 3], stride).to(device)
        textures = _textures(search.dataset, search.witnesses, features, grains, progress)
        search = replace(search, textures=textures, dismissed=())
        del textures
        search = search_textures(search, rng, progress)
    return replace(search_grain(search, grains, rng, progress), textures=None)


def _textures(
    dataset: Dataset,
    witnesses: Witnesses,
    features: TextureFeatures,
    grains: list[Grain],
    progress: Progress,
) -> Textures:
    sample = witnesses.sample
    table = tabulate(features, dataset, sample.rows, progress, "Reading textures")
    ridge = Ridge.of(table, sample.folds, TEXTURE_PENALTY)
    if len(witnesses.active) < len(sample):
        ridge = ridge.without(np.setdiff1d(np.arange(len(sample)), witnesses.active))
    return Textures(features, ridge, grains)
