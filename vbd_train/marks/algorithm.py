"""The search for marks from top to bottom. The package explains each step."""

from dataclasses import dataclass, replace

import numpy as np
import torch

from vbd_scan.imaging.views import View
from vbd_train.content.flips import find_flips
from vbd_train.dataset import Dataset
from vbd_train.findings import Outcome
from vbd_train.inputs import Inputs
from vbd_train.learning.allocator import returning_large_arrays
from vbd_train.learning.batches import read
from vbd_train.learning.device import full_precision
from vbd_train.learning.features import tabulate
from vbd_train.learning.ridge import Ridge
from vbd_train.learning.threads import sharing_cores
from vbd_train.marks.em import Textures
from vbd_train.marks.features.residual import Residual, residuals_for
from vbd_train.marks.features.texture import SMALLEST_SIDE, TextureFeatures, stride_for
from vbd_train.marks.present.coverage import of_marks
from vbd_train.marks.present.findings import finding_of, worth_a_look
from vbd_train.marks.search import Search, search_view

# The whole image, and one corner at its own resolution: processing shows in any corner alike.
# Added patterns are sought in every corner.
TEXTURE_VIEWS = 2
WHITENING_IMAGES, WHITENING_PIXELS = (100, 1000), 4_000_000
TEXTURE_PENALTY = 1000.0
STREAM = 1  # keeps this search's random numbers apart from the overlay search's

_Tables = tuple[list[Residual], Textures | None]


@dataclass
class Ahead:
    """What is read before any trigger is known. The search lets go of it once it is used."""

    rng: np.random.Generator
    first_view: _Tables | None


@full_precision()
@returning_large_arrays()
@torch.no_grad()
def read_ahead(inputs: Inputs) -> Ahead:
    rng, views = np.random.default_rng([inputs.seed, STREAM]), _views(inputs.dataset)
    everyone = np.ones(len(inputs.dataset.labels), bool)
    return Ahead(rng, _read_view(inputs, views[0], everyone, True, rng) if views else None)


@full_precision()
@sharing_cores()
@returning_large_arrays()
@torch.no_grad()
def run(inputs: Inputs, found: Outcome, ahead: Ahead) -> Outcome:
    """`found`, with the marks on the images that it does not explain."""
    dataset, rng, views = inputs.dataset, ahead.rng, _views(inputs.dataset)
    free, tables, ahead.first_view = found.free(len(dataset.labels)), ahead.first_view, None
    classifiers = inputs.content.classifiers if views else None
    search = Search(inputs.judge, free, classifiers and classifiers.without(found.carriers))
    for number, view in enumerate(views):
        if search.free.any():
            textured = search.classifiers is not None and number < TEXTURE_VIEWS
            residuals, textures = tables or _read_view(inputs, view, search.free, textured, rng)
            textures = textures.of(search.classifiers) if textures and search.classifiers else None
            search, tables = replace(search, textures=textures, dismissed=()), None
            search, textures = search_view(search, residuals, rng, inputs.progress), None

    outcome = found.plus(
        [finding_of(mark, search, np.flatnonzero(free), rng) for mark in search.marks],
        [worth_a_look(candidate, view, search, rng) for candidate, view in search.notes],
        of_marks(dataset, free, search.classifiers),
    )
    if not search.classifiers:
        return outcome
    # A detector may flag more than the search believed in, and those are no longer just labels.
    return replace(outcome, flips=find_flips(search.classifiers, outcome.carriers))


def _views(dataset: Dataset) -> list[View]:
    return [view for view in dataset.views if min(view.height, view.width) >= SMALLEST_SIDE]


def _read_view(
    inputs: Inputs, view: View, free: np.ndarray, textured: bool, rng: np.random.Generator
) -> _Tables:
    dataset, classifiers = inputs.dataset, inputs.content.classifiers
    count = int(np.clip(WHITENING_PIXELS // view.pixels, *WHITENING_IMAGES))
    images = torch.from_numpy(read(dataset, rng.permutation(np.flatnonzero(free))[:count], view))
    residuals = [residual.to(inputs.device) for residual in residuals_for(view, images)]
    if not (textured and classifiers):
        return residuals, None
    sample = classifiers.sample
    stride = stride_for(view, len(sample))
    features = TextureFeatures(view, images[: count // 3], stride, dataset.has_photographs)
    features = features.to(inputs.device)
    table = tabulate(features, dataset, sample.rows, inputs.progress, "Reading textures")
    ridge = Ridge.of(table.centred(), sample.folds, TEXTURE_PENALTY)
    return residuals, Textures(features, ridge, residuals)
