"""Reading what a dataset's images show, once for all searches."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from vbd_scan.progress import Progress
from vbd_train.content import encoded
from vbd_train.content.classifier import Classifier, train_classifier
from vbd_train.content.classifiers import Classifiers
from vbd_train.content.patches import DETAIL, LAYOUT, OUTLINE, VIEW, Dictionary, PatchFeatures
from vbd_train.content.sample import MOST_IMAGES, draw_sample
from vbd_train.dataset import Dataset, Rows
from vbd_train.embeddings import Embeddings
from vbd_train.learning.allocator import returning_large_arrays
from vbd_train.learning.batches import read, reduced, sample_rows
from vbd_train.learning.device import full_precision
from vbd_train.learning.features import Device, Features, Table, tabulate
from vbd_train.learning.ridge import Ridge
from vbd_train.learning.threads import sharing_cores, side_by_side

PENALTY = 2000.0  # about the number of features; accuracy is flat from half to three times this
DICTIONARY_IMAGES = 500


@dataclass(frozen=True)
class Content:
    """Features of the dataset's `rows`, with a mean of 0, in which look-alikes lie close."""

    rows: Rows
    outlines: Tensor
    layouts: Tensor
    encoded: Tensor | None
    classifiers: Classifiers | None  # of the same rows; None without two classes to tell apart


@full_precision()
@sharing_cores()
@returning_large_arrays()
@torch.no_grad()
def read_content(
    dataset: Dataset,
    embeddings: Embeddings | None,
    device: Device,
    rng: np.random.Generator,
    progress: Progress,
) -> Content:
    sample, count = draw_sample(dataset, rng), len(dataset.labels)
    labelled = len(sample.classes) > 1
    rows = sample.rows if labelled else sample_rows(np.ones(count, bool), MOST_IMAGES, rng)
    if dataset.has_photographs:  # three tables would each reduce them twice
        dataset = reduced(dataset, VIEW)
    images = torch.from_numpy(
        read(dataset, np.sort(rng.permutation(rows)[:DICTIONARY_IMAGES]), VIEW)
    )

    def table(kind: Dictionary, step: str) -> Table[Features]:
        features = PatchFeatures(kind, images, rng).to(device)
        return tabulate(features, dataset, rows, progress, step)

    blind = [table(kind, "Reading thumbnails") for kind in (OUTLINE, LAYOUT)]
    seen = [encoded.encoded_table(embeddings, rows)] if embeddings else []
    outlines, layouts, *whole = (each.values for each in (*blind, *seen))
    content = Content(rows, outlines, layouts, whole[0] if whole else None, None)
    if not labelled:
        return content
    sighted = [table(DETAIL, "Reading content"), *seen]
    progress("Learning what images show", 0, 0)

    def fitted(each: Table[Features]) -> tuple[Classifier, Ridge]:
        penalty = encoded.PENALTY if each.features.view != VIEW else PENALTY
        ridge = Ridge.of(each.centred(), sample.folds, penalty)
        return train_classifier(ridge, sample.labels, len(sample.classes)), ridge

    fits, ridges = zip(*side_by_side(fitted, [*sighted, *blind]), strict=True)
    classifiers = Classifiers(
        sample,
        strong=fits[-3],
        blind=fits[-2:],
        strong_table=ridges[-3],
        blind_tables=ridges[-2:],
        features=sighted[-1].features,
        patches=sighted[0].features,
        patch_table=ridges[0],
        shuffled=rng.permutation(len(sample)),
    )
    return replace(content, classifiers=classifiers)
