"""The witnesses of one dataset, and the tables that they learn from."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch

from vbd_scan.progress import Progress
from vbd_train.content import encoded
from vbd_train.content.patches import DETAIL, LAYOUT, OUTLINE, VIEW, PatchFeatures
from vbd_train.content.sample import Sample
from vbd_train.content.witness import Witness, train_witness
from vbd_train.dataset import Dataset, Rows
from vbd_train.embeddings import Embeddings
from vbd_train.learning.batches import read
from vbd_train.learning.features import Device, Features, Kind, Table, tabulate
from vbd_train.learning.ridge import Ridge
from vbd_train.learning.threads import side_by_side

PENALTY = 2000.0  # about the number of features; accuracy is flat from half to three times this
DICTIONARY_IMAGES = 500
ORDINARY_IMAGES = 6000


@dataclass(frozen=True)
class Witnesses:
    """The strong witness learns any mark, unless the carriers are hidden from it. The two blind
    ones are weaker, but few marks show in both."""

    sample: Sample
    strong: Witness
    blind: tuple[Witness, ...]  # of outlines, and of colour layout
    strong_table: Ridge
    blind_tables: tuple[Ridge, ...]
    features: Features  # of `strong_table`
    patches: PatchFeatures
    patch_table: Ridge  # for images that are made up here: `strong_table` but for an encoder
    shuffled: Rows

    @property
    def active(self) -> Rows:
        """The images that no trigger has explained yet."""
        return np.flatnonzero(self.strong_table.taught)

    @property
    def ordinary(self) -> Rows:
        """Some of them, in a random order."""
        return self.shuffled[self.strong_table.taught[self.shuffled]][:ORDINARY_IMAGES]

    def members(self, label: int | None) -> Rows:
        wanted = True if label is None else self.sample.labels == label
        return np.flatnonzero(self.strong_table.taught & wanted)

    def trained_on(self, table: Ridge) -> Witness:
        return train_witness(table, self.sample.labels, len(self.sample.classes))

    def without(self, rows: Rows) -> "Witnesses":
        strong = self.strong_table.without(rows)
        blind = tuple(table.without(rows) for table in self.blind_tables)
        shared = self.patch_table is self.strong_table
        return replace(
            self,
            blind=tuple(map(self.trained_on, blind)),
            strong=self.trained_on(strong),
            blind_tables=blind,
            strong_table=strong,
            patch_table=strong if shared else self.patch_table.without(rows),
        )


@dataclass(frozen=True)
class ContentTables:
    """What the witnesses will learn from. Reading them needs no label."""

    detail: Table[PatchFeatures]
    blind: tuple[Table[PatchFeatures], ...]
    encoded: Table[Features] | None


def read_content(
    dataset: Dataset,
    rows: Rows,
    embeddings: Embeddings | None,
    device: Device,
    rng: np.random.Generator,
    progress: Progress,
) -> ContentTables:
    if dataset.has_photographs:  # three tables would each reduce them twice
        parts = np.array_split(np.arange(len(dataset.labels)), len(dataset.labels) // 256 + 1)
        small = np.concatenate(side_by_side(partial(read, dataset, view=VIEW), parts))
        dataset = replace(dataset, views={VIEW: small})
    images = read(dataset, np.sort(rng.permutation(rows)[:DICTIONARY_IMAGES]), VIEW)
    kinds = (DETAIL, OUTLINE, LAYOUT)
    detail, *coarse = (PatchFeatures(kind, torch.from_numpy(images), rng) for kind in kinds)

    def table(features: Kind, step: str) -> Table[Kind]:
        return tabulate(features.to(device), dataset, rows, progress, step)

    return ContentTables(
        table(detail, "Reading content"),
        tuple(table(features, "Reading thumbnails") for features in coarse),
        None if embeddings is None else encoded.encoded_table(embeddings, rows),
    )


def train_witnesses(tables: ContentTables, sample: Sample, rng: np.random.Generator) -> Witnesses:
    """On the part of the tables that `sample` names."""

    def fitted(table: Table[Features]) -> tuple[Witness, Ridge]:
        penalty = encoded.PENALTY if table is tables.encoded else PENALTY
        ridge = Ridge.of(table.narrow(sample.rows), sample.folds, penalty)
        return train_witness(ridge, sample.labels, len(sample.classes)), ridge

    sighted = [tables.detail, *filter(None, [tables.encoded])]
    fits = side_by_side(fitted, [*sighted, *tables.blind])
    (_, patch_table), (strong, strong_table) = fits[0], fits[len(sighted) - 1]
    blind, blind_tables = zip(*fits[len(sighted) :], strict=True)
    patches, shuffled = tables.detail.features, rng.permutation(len(sample))
    return Witnesses(
        sample,
        strong,
        blind,
        strong_table,
        blind_tables,
        sighted[-1].features,
        patches,
        patch_table,
        shuffled,
    )
