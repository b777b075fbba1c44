"""The search for marks from top to bottom. docs/method.md explains each step."""

from dataclasses import dataclass, replace

import numpy as np
import torch

from vbd_scan.imaging.views import View
from vbd_scan.progress import Progress
from vbd_train.content.flips import find_flips
from vbd_train.content.sample import Sample, draw_sample
from vbd_train.content.witnesses import ContentTables, read_content, train_witnesses
from vbd_train.dataset import Dataset
from vbd_train.findings import Outcome
from vbd_train.inputs import Inputs
from vbd_train.learning.allocator import returning_large_arrays
from vbd_train.learning.batches import read
from vbd_train.learning.device import full_precision
from vbd_train.learning.features import Device, Table, tabulate
from vbd_train.learning.ridge import Ridge
from vbd_train.learning.threads import sharing_cores
from vbd_train.marks.coverage import of_marks
from vbd_train.marks.finish import Textures
from vbd_train.marks.grain import Grain, grains_for
from vbd_train.marks.present import finding_of, worth_a_look
from vbd_train.marks.search import Search, search_view
from vbd_train.marks.texture import SMALLEST_SIDE, TextureFeatures, stride_for

# The whole image, and one corner at its own resolution: processing shows in any corner alike.
# Added patterns are sought in every corner.
TEXTURE_VIEWS = 2
WHITENING_IMAGES, WHITENING_PIXELS = (100, 1000), 4_000_000
TEXTURE_PENALTY = 1000.0
MOST_GROUPS = 8
STREAM = 1  # keeps this search's random numbers apart from the overlay search's


@dataclass(frozen=True)
class _ViewTables:
    grains: list[Grain]
    textures: Table[TextureFeatures] | None  # None for a set with too few labelled images


@dataclass
class Tables:
    """What is read before any trigger is known. The search lets go of each as it uses it up."""

    rng: np.random.Generator
    drawn: Sample
    content: ContentTables | None = None
    first_view: _ViewTables | None = None


@full_precision()
@returning_large_arrays()
@torch.no_grad()
def read_tables(inputs: Inputs) -> Tables:
    dataset, rng = inputs.dataset, np.random.default_rng([inputs.seed, STREAM])
    everyone, views = np.ones(len(dataset.labels), bool), _views(dataset)
    drawn = draw_sample(dataset, everyone, rng)
    if not views or len(drawn.classes) < 2:
        return Tables(rng, drawn)
    where = (inputs.device, rng, inputs.progress)
    content = read_content(dataset, drawn.rows, inputs.embeddings, *where)
    return Tables(rng, drawn, content, _read_view(dataset, views[0], everyone, drawn, *where))


@full_precision()
@sharing_cores()
@returning_large_arrays()
@torch.no_grad()
def run(inputs: Inputs, found: Outcome, ahead: Tables) -> Outcome:
    """`found`, with the marks on the images that it does not explain."""
    dataset, progress, rng = inputs.dataset, inputs.progress, ahead.rng
    free, tables = found.free(len(dataset.labels)), ahead.first_view
    sample = draw_sample(dataset, free & np.isin(np.arange(len(free)), ahead.drawn.rows), rng)
    progress("Learning what images show", 0, 0)
    search = Search(dataset, free, None)
    if ahead.content and len(sample.classes) > 1:
        search = replace(search, witnesses=train_witnesses(ahead.content, sample, rng))
    ahead.content = ahead.first_view = None
    for number, view in enumerate(_views(dataset)):
        if search.free.any():
            labelled = sample if search.witnesses and number < TEXTURE_VIEWS else None
            tables = tables or _read_view(
                dataset, view, search.free, labelled, inputs.device, rng, progress
            )
            search = replace(search, textures=_textures(search, tables), dismissed=())
            search, tables = search_view(search, tables.grains, rng, progress), None
    return _concluded(found, search, free, rng)


def _views(dataset: Dataset) -> list[View]:
    return [view for view in dataset.views if min(view.height, view.width) >= SMALLEST_SIDE]


def _read_view(
    dataset: Dataset,
    view: View,
    free: np.ndarray,
    sample: Sample | None,
    device: Device,
    rng: np.random.Generator,
    progress: Progress,
) -> _ViewTables:
    count = int(np.clip(WHITENING_PIXELS // (view.height * view.width), *WHITENING_IMAGES))
    images = torch.from_numpy(read(dataset, rng.permutation(np.flatnonzero(free))[:count], view))
    grains = [grain.to(device) for grain in grains_for(view, images)]
    if sample is None:
        return _ViewTables(grains, None)
    stride = stride_for(view, len(sample))
    features = TextureFeatures(view, images[: count // 3], stride, dataset.has_photographs).to(
        device
    )
    return _ViewTables(
        grains, tabulate(features, dataset, sample.rows, progress, "Reading textures")
    )


def _textures(search: Search, tables: _ViewTables) -> Textures | None:
    if not (search.witnesses and tables.textures):
        return None
    sample, active = search.witnesses.sample, search.witnesses.active
    ridge = Ridge.of(tables.textures.narrow(sample.rows), sample.folds, TEXTURE_PENALTY)
    if len(active) < len(sample):
        ridge = ridge.without(np.setdiff1d(np.arange(len(sample)), active))
    return Textures(tables.textures.features, ridge, tables.grains)


def _concluded(
    found: Outcome, search: Search, searched: np.ndarray, rng: np.random.Generator
) -> Outcome:
    unseen = np.flatnonzero(searched)
    if search.witnesses:
        unseen = np.setdiff1d(unseen, search.witnesses.sample.rows)
    outcome = found.plus(
        [finding_of(mark, search, unseen, rng) for mark in search.marks],
        [worth_a_look(group, search, rng) for group in search.groups[:MOST_GROUPS]],
        of_marks(search.dataset, searched, search.witnesses),
    )
    if not search.witnesses:
        return outcome
    # A detector may flag more than the search believed in, and those are no longer just labels.
    return replace(outcome, flips=find_flips(search.witnesses, outcome.carriers))
