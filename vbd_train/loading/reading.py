"""Decoding a dataset's files in order, in the scanner's worker processes."""

import hashlib
import pickle
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Future
from contextlib import closing
from typing import Any, TypeVar

from vbd_scan.datasets.sources import Source, Unreadable
from vbd_scan.datasets.sources.disguises import image_bytes
from vbd_scan.errors import ImageError, VbdError
from vbd_scan.imaging.decode import Decoded, decode
from vbd_scan.imaging.depth import own_peak
from vbd_scan.imaging.headers import stated_size
from vbd_scan.processes import allow
from vbd_scan.workers.pool import Died, LocalPool, default_workers

T = TypeVar("T")
Step = Callable[[int, Decoded, bytes], T]  # a row, its image and file to what is wanted; picklable

MAX_CHUNK = 256  # images; hides the hand-over for the smallest ones
_SECONDS_AN_IMAGE = 60  # the largest allowed image takes a few


class _Decoding:
    """The workers' job."""

    def __init__(self, step: Step[Any]) -> None:
        self._step = step

    def start(self) -> Callable[[list[tuple[int, Source]]], list[Any]]:
        return lambda chunk: [self._one(*item) for item in chunk]

    def _one(self, row: int, source: Source) -> Any:
        allow(_SECONDS_AN_IMAGE)
        try:
            data = image_bytes(source.content)
            if self._step is measure and (size := stated_size(data)):
                return *size, 0  # so that no ordinary file is decoded twice
            return self._step(row, decode(data), data)
        except ImageError as error:
            return Unreadable(source.path, str(error))


def read_all(
    sources: Sequence[Source], step: Step[T], workers: int | None = None, chunk: int = MAX_CHUNK
) -> Generator[T | Unreadable, None, None]:
    """`step` of each image, in order. A file that crashes its decoder costs only itself."""
    workers = workers or default_workers()
    with closing(LocalPool(_Decoding(step), workers)) as pool:

        def submit(rows: range) -> tuple[range, Future[bytes]]:
            return rows, pool.submit(pickle.dumps([(row, sources[row]) for row in rows]))

        def collect(rows: range, future: Future[bytes]) -> Iterator[T | Unreadable]:
            answer = pickle.loads(pool.result(future))
            if isinstance(answer, VbdError):
                raise answer
            if not isinstance(answer, Died):
                yield from answer
            elif len(rows) == 1:
                yield Unreadable(sources[rows[0]].path, answer.reason)
            else:
                for row in rows:
                    yield from collect(*submit(range(row, row + 1)))

        waiting: deque[tuple[range, Future[bytes]]] = deque()
        for start in range(0, len(sources), chunk):
            waiting.append(submit(range(start, min(start + chunk, len(sources)))))
            if len(waiting) >= pool.room():
                yield from collect(*waiting.popleft())
        while waiting:
            yield from collect(*waiting.popleft())


def digest_of(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()


def size_of(row: int, decoded: Decoded, data: bytes) -> tuple[int, int]:
    return decoded.image.shape[0], decoded.image.shape[1]


def measure(row: int, decoded: Decoded, data: bytes) -> tuple[int, int, int]:
    """An image's height and width, and its peak if it has over 8 bits, or else 0."""
    peak = 0 if decoded.samples is None else own_peak(decoded.samples)
    return *size_of(row, decoded, data), peak
