"""Encoding images on a cluster. The cache stays here, so workers get only what it lacks."""

import itertools
from collections.abc import Callable, Generator, Iterable
from contextlib import closing
from dataclasses import dataclass

import numpy as np

from vbd_scan.engine.encoding import Encoding
from vbd_scan.errors import VbdError
from vbd_scan.imaging.views import Image
from vbd_scan.processes import allow
from vbd_scan.workers.ordered import Workers, answers, pool_for
from vbd_scan.workers.pool import Died

CHUNK = 24  # images: about a second's work, against Dask's few milliseconds a task
_SECONDS_AN_IMAGE = 60


@dataclass(frozen=True)
class _Job:
    graph: bytes
    side: int
    step: int

    def start(self) -> Callable[[list[Image]], list[np.ndarray]]:
        encoding = Encoding(self.graph, self.side, self.step)

        def one(pixels: Image) -> np.ndarray:
            allow(_SECONDS_AN_IMAGE)
            return encoding.run(pixels)

        return lambda chunk: [one(pixels) for pixels in chunk]


def encoded_on(
    workers: Workers, encoding: Encoding, images: Iterable[Image]
) -> Generator[np.ndarray, None, None]:
    """`encoding.tokens` of each image, in order."""
    looked_up = ((pixels, *encoding.look_up(pixels)) for pixels in map(encoding.resized, images))
    chunks = iter(lambda: list(itertools.islice(looked_up, CHUNK)), [])
    with closing(pool_for(_Job(encoding.graph, encoding.side, encoding.step), workers)) as pool:
        for chunk, answer in answers(
            pool, chunks, lambda some: [pixels for pixels, _, known in some if known is None]
        ):
            if isinstance(answer, Died):
                raise VbdError("A worker ended as it ran the encoder. Check its free memory.")
            for _, key, known in chunk:
                yield encoding.keep(key, answer.pop(0)) if known is None else known
