"""What a pretrained encoder makes of a dataset's images."""

from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import islice

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from vbd_scan.engine.encoding import Encoding, Shape, grid_of
from vbd_scan.engine.feature_cache import FeatureCache
from vbd_scan.engine.runtime import Device
from vbd_scan.imaging.views import Image
from vbd_scan.progress import Progress
from vbd_scan.workers.encoding import encoded_on
from vbd_train.dataset import Dataset, Floats, Rows
from vbd_train.learning.threads import operation_threads, side_by_side, thread_count
from vbd_train.loading.store import ArrayStore

STEP = "Running the encoder"
AT_ONCE, TRIM_EVERY = 32, 16_384  # images for each thread; and in all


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
    whole: Floats  # (N, 2 D): `summarised` tokens

    def centred(self, rows: Rows) -> Tensor:
        """These rows of `whole`, less the mean of all."""
        return torch.from_numpy(self.whole[rows] - self._mean)

    @cached_property
    def _mean(self) -> Floats:
        return self.whole.mean(0, np.float64).astype(np.float32)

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
    scheduler: str | None = None,
) -> Embeddings:
    encoding = Encoding(encoder.graph, encoder.side, encoder.step, device, cache=cache)
    rows = range(len(dataset.labels))
    photographs = map(dataset.photograph, rows)

    def shaped(results: Iterable[np.ndarray]) -> Iterator[tuple[np.ndarray, Shape]]:
        for row, tokens in enumerate(results):
            yield tokens, grid_of(len(tokens) - 1, encoding.shape_for(dataset.photograph(row)))
            progress(STEP, row + 1, len(rows))
            if cache and (row == rows[-1] or (row + 1) % TRIM_EVERY == 0):
                cache.trim()

    encoded = partial(encoded_on, scheduler) if scheduler else _encoded_here
    with closing(encoded(encoding, photographs)) as results:
        return gathered(encoder, shaped(results))


def _encoded_here(encoding: Encoding, images: Iterator[Image]) -> Generator[np.ndarray, None, None]:
    while some := list(islice(images, AT_ONCE * thread_count())):
        yield from side_by_side(encoding.tokens, some)


def gathered(encoder: Pretrained, results: Iterable[tuple[np.ndarray, Shape]]) -> Embeddings:
    """Of each image's tokens and grid. A large set's are kept on disk."""
    store, whole, grids = ArrayStore(), ArrayStore(), list[Shape]()
    with operation_threads(1):
        for tokens, grid in results:
            store.append(tokens)
            whole.append(summarised(tokens[None]).numpy())
            grids.append(grid)
    return Embeddings(encoder, store.each(), grids, whole.stacked())
