"""Decoding a dataset's files in order, in the scanner's worker processes, here or on a cluster."""

import hashlib
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing
from typing import Any, TypeVar

from vbd_scan.datasets.sources import Source, Unreadable
from vbd_scan.datasets.sources.disguises import image_bytes
from vbd_scan.datasets.sources.spool import is_spooled
from vbd_scan.errors import ImageError
from vbd_scan.imaging.decode import Decoded, decode
from vbd_scan.imaging.depth import own_peak
from vbd_scan.imaging.headers import stated_size
from vbd_scan.processes import allow, current_folder, enter
from vbd_scan.workers.ordered import Workers, answers, pool_for
from vbd_scan.workers.pool import Died
from vbd_scan.workers.stream import expect_unreadable

T = TypeVar("T")
Step = Callable[[int, Decoded, bytes], T]  # a row, its image and file to what is wanted; picklable

MAX_CHUNK = 256  # images; hides the hand-over for the smallest ones
_SECONDS_AN_IMAGE = 60  # the largest allowed image takes a few


class _Unread(Unreadable):
    """A file whose bytes the worker could not get."""


class _Decoding:
    """The workers' job."""

    def __init__(self, step: Step[Any]) -> None:
        self._step, self._folder = step, current_folder()

    def start(self) -> Callable[[list[tuple[int, Source]]], list[Any]]:
        enter(self._folder)
        return lambda chunk: [self._one(*item) for item in chunk]

    def _one(self, row: int, source: Source) -> Any:
        allow(_SECONDS_AN_IMAGE)
        try:
            content = source.read()
        except ImageError as error:
            return _Unread(source.path, str(error))
        try:
            data = image_bytes(content)
            if self._step is measure and (size := stated_size(data)):
                return *size, 0  # so that no ordinary file is decoded twice
            return self._step(row, decode(data), data)
        except ImageError as error:
            return Unreadable(source.path, str(error))


def read_all(
    sources: Sequence[Source], step: Step[T], workers: Workers = None, chunk: int = MAX_CHUNK
) -> Generator[T | Unreadable, None, None]:
    """`step` of each image, in order. A file that crashes its decoder costs only itself."""
    with closing(pool_for(_Decoding(step), workers)) as pool:

        def sent(source: Source) -> Source:
            hidden = pool.remote and is_spooled(source.content)
            return source._replace(content=b"".join(source.blocks())) if hidden else source

        def results(chunks: Iterable[range]) -> Iterator[T | Unreadable]:
            for rows, answer in answers(
                pool, chunks, lambda at: [(n, sent(sources[n])) for n in at]
            ):
                if not isinstance(answer, Died):
                    for row, result in zip(rows, answer, strict=True):
                        if pool.remote and isinstance(result, _Unread):
                            expect_unreadable(sources[row], result.reason)
                        yield result
                elif len(rows) == 1:
                    yield Unreadable(sources[rows[0]].path, answer.reason)
                else:
                    yield from results(range(row, row + 1) for row in rows)

        starts = range(0, len(sources), chunk)
        yield from results(range(start, min(start + chunk, len(sources))) for start in starts)


def digest_of(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()


def size_of(row: int, decoded: Decoded, data: bytes) -> tuple[int, int]:
    return decoded.image.shape[0], decoded.image.shape[1]


def measure(row: int, decoded: Decoded, data: bytes) -> tuple[int, int, int]:
    """An image's height and width, and its peak if it has over 8 bits, or else 0."""
    peak = 0 if decoded.samples is None else own_peak(decoded.samples)
    return *size_of(row, decoded, data), peak
