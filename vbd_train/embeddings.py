"""What a pretrained encoder makes of a dataset's images."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from vbd_scan.engine.encoding import Encoding, Shape, grid_of
from vbd_scan.engine.feature_cache import FeatureCache
from vbd_scan.engine.runtime import Device
from vbd_scan.progress import Progress
from vbd_train.dataset import Dataset
from vbd_train.learning.threads import side_by_side
from vbd_train.loading.store import RaggedStore

AT_ONCE = 4096  # images between two trims of the cache


@dataclass(frozen=True)
class Pretrained:
    """An encoder's graph, as `manifest.Encoder` describes it."""

    name: str
    graph: bytes
    side: int
    step: int


@dataclass(frozen=True)
class Embeddings:
    """For each row: the graph's very output, so that a scan scores an image as training did."""

    encoder: Pretrained
    tokens: Sequence[np.ndarray]  # (1 + patches, D) int8
    grids: Sequence[Shape]  # the patches' rows and columns
    whole: Tensor  # (N, 2 D) float32: `summarised` tokens

    def patches(self, row: int) -> np.ndarray:
        """(rows, columns, D)"""
        return self.tokens[row][1:].reshape(*self.grids[row], -1)


def directions(tokens: np.ndarray | Tensor) -> Tensor:
    """int8 tokens (..., D) as float32 of unit length."""
    values = tokens if isinstance(tokens, Tensor) else torch.from_numpy(tokens.astype(np.float32))
    return F.normalize(values.float(), dim=-1)


def summarised(tokens: np.ndarray | Tensor) -> Tensor:
    """(..., 2 D): the whole image's token, and the mean of its patches'."""
    units = directions(tokens)
    return torch.cat([units[..., 0, :], units[..., 1:, :].mean(-2)], -1)


def embed(
    dataset: Dataset,
    encoder: Pretrained,
    device: Device,
    cache: FeatureCache | None,
    progress: Progress,
) -> Embeddings:
    encoding = Encoding(encoder.graph, encoder.side, encoder.step, device, cache=cache)
    count, store, grids, whole = len(dataset.labels), RaggedStore(), list[Shape](), []

    def encode(row: int) -> tuple[np.ndarray, Shape, Tensor]:
        tokens = encoding.tokens(image := dataset.photograph(row))
        return tokens, grid_of(len(tokens) - 1, encoding.shape_for(image)), summarised(tokens)

    def report(step: str, done: int, _: int) -> None:
        progress(step, len(grids) + done, count)

    for start in range(0, count, AT_ONCE):
        rows = range(start, min(start + AT_ONCE, count))
        for tokens, grid, summary in side_by_side(encode, rows, report, "Running the encoder"):
            store.append(tokens)
            grids.append(grid)
            whole.append(summary)
        if cache:
            cache.trim()
    return Embeddings(encoder, store.finish(), grids, torch.stack(whole))
