"""The search for marks from top to bottom. docs/method.md explains each step."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch

from vbd_scan.imaging.views import View
from vbd_scan.progress import Progress, silent
from vbd_train.content.flips import find_flips
from vbd_train.content.sample import Sample, draw_sample
from vbd_train.content.witnesses import ContentTables, read_content, train_witnesses
from vbd_train.dataset import Dataset
from vbd_train.findings import Outcome
from vbd_train.learning.allocator import returning_large_arrays
from vbd_train.learning.batches import read
from vbd_train.learning.device import full_precision
from vbd_train.learning.features import Device, Features, Table, tabulate
from vbd_train.learning.ridge import Ridge
from vbd_train.learning.threads import behind, sharing_cores
from vbd_train.marks.coverage import of_marks
from vbd_train.marks.finish import Textures
from vbd_train.marks.grain import Grain, grains_for
from vbd_train.marks.present import finding_of, worth_a_look
from vbd_train.marks.search import Search, search_view
from vbd_train.marks.texture import SMALLEST_SIDE, TextureFeatures, stride_for

VIEWS = 2  # the whole image, and one corner at its own resolution if there is such a view
WHITENING_IMAGES, WHITENING_PIXELS = (100, 1000), 4_000_000
TEXTURE_PENALTY = 1000.0
MOST_GROUPS = 8
STREAM = 1  # keeps this search's random numbers apart from the overlay search's


@dataclass(frozen=True)
class _ViewTables:
    grains: list[Grain]
    textures: Table[TextureFeatures] | None  # None for a set with too few labelled images


@full_precision()
@sharing_cores()
@returning_large_arrays()
def run(
    dataset: Dataset,
    find_overlays: Callable[[], Outcome],
    seed: int = 0,
    device: Device = "cpu",
    encoder: Features | None = None,
    progress: Progress = silent,
) -> Outcome:
    """The overlays, with what is found among the images that they do not explain.

    The search for overlays often uses only one core, so this one's tables are read meanwhile.
    """
    rng, everyone = np.random.default_rng([seed, STREAM]), np.ones(len(dataset.labels), bool)
    views = [v for v in list(dataset.views)[:VIEWS] if min(v.height, v.width) >= SMALLEST_SIDE]
    drawn = draw_sample(dataset, everyone, rng)

    @torch.no_grad()
    def read_tables(progress: Progress) -> tuple[ContentTables | None, _ViewTables | None]:
        if not views or len(drawn.classes) < 2:
            return None, None
        content = read_content(dataset, drawn.rows, encoder, device, rng, progress)
        return content, _read_view(dataset, views[0], everyone, drawn, device, rng, progress)

    overlays, ahead = behind(find_overlays, read_tables, progress)
    content, tables = ahead
    del ahead  # a view's table must be gone before the next is read
    with torch.no_grad(), returning_large_arrays():
        free = ~np.isin(np.arange(len(everyone)), overlays.carriers)
        sample = draw_sample(dataset, free & np.isin(np.arange(len(free)), drawn.rows), rng)
        progress("Learning what images show", 0, 0)
        taught = (
            train_witnesses(content, sample, rng) if content and len(sample.classes) > 1 else None
        )
        search = Search(dataset, free, taught)
        del taught  # its regressions are replaced as carriers are set aside
        for view in views:
            if search.free.any():
                labelled = sample if search.witnesses else None
                tables = tables or _read_view(
                    dataset, view, search.free, labelled, device, rng, progress
                )
                search = replace(search, textures=_textures(search, tables), dismissed=())
                search, tables = search_view(search, tables.grains, rng, progress), None
        return _concluded(overlays, search, free, rng)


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
    features = TextureFeatures(view, images[: count // 3], stride_for(view, len(sample))).to(device)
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
    overlays: Outcome, search: Search, searched: np.ndarray, rng: np.random.Generator
) -> Outcome:
    unseen = np.flatnonzero(searched)
    if search.witnesses:
        unseen = np.setdiff1d(unseen, search.witnesses.sample.rows)
    outcome = replace(
        overlays,
        findings=overlays.findings
        + tuple(finding_of(m, search, unseen, rng) for m in search.marks),
        groups=tuple(worth_a_look(group, search, rng) for group in search.groups[:MOST_GROUPS]),
        searches=overlays.searches + of_marks(search.dataset, searched, search.witnesses),
    )
    return replace(outcome, flips=find_flips(search.witnesses)) if search.witnesses else outcome
