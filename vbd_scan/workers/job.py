"""What a worker does with a chunk: read, decode, cut the views, and score them."""

import hashlib
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from vbd_scan.bundle.manifest import Bundle
from vbd_scan.datasets.sources.disguises import image_bytes
from vbd_scan.datasets.sources.entries import Content, Source
from vbd_scan.engine.feature_cache import FeatureCache
from vbd_scan.engine.scoring import (
    NO_TRIGGER,
    Labels,
    Pixels,
    Scorer,
    Scores,
    blank_pixels,
    views_read,
)
from vbd_scan.engine.worst import Worst, worst_of
from vbd_scan.errors import ImageError
from vbd_scan.imaging.decode import decode
from vbd_scan.imaging.decode_messages import keep_trapped
from vbd_scan.imaging.readings import other_readings
from vbd_scan.imaging.views import AnyView, Image, View
from vbd_scan.processes import allow, enter

FILE_SECONDS = 30  # to read and decode one file, or some small ones; the largest takes about two
SCORE_SECONDS = 300  # for one batch, which may meet hundreds of gradient detectors
BATCH_BYTES = 8 << 20  # of decoded views that a worker holds at a time
BATCH_IMAGES = 256  # small images then stay in the processor's cache until they are scored
FITTED_PIXELS = 512 * 512  # allowed for a view that grows with its image
READ_BYTES = 256 << 10  # of files that are read before the first of them is decoded


class Cut(NamedTuple):
    """In place of a file with one reading that is decoded already: the views that are read."""

    views: Mapping[AnyView, Image]
    resized: bool


class Recall(NamedTuple):
    """What training has made already of the images that it is about to have scanned."""

    pixels: Callable[[Source], Cut | None]
    features: FeatureCache | None = None


class Chunk(NamedTuple):
    """Some images, in as few objects as will do: pickling them is the client's main cost."""

    folder: str  # where relative paths start
    contents: Sequence[Content | Cut]
    labels: Labels
    cleared: Sequence[bytes] | None = None  # asks for digests; a row that has its own is not scored


@dataclass
class Examined:
    """A chunk's results by row. One in `errors` or `unchanged` has no true score or pixels."""

    scores: Scores
    pixels: Pixels | None = None  # in place of scores, where the client's GPU gives those
    errors: dict[int, str] = field(default_factory=dict)
    unread: list[int] = field(default_factory=list)  # errors that came before decoding
    others: dict[int, Worst] = field(default_factory=dict)  # where loaders disagree
    digests: dict[int, bytes] = field(default_factory=dict)
    unchanged: list[int] = field(default_factory=list)
    resized: int = 0
    seconds: float = 0.0

    @classmethod
    def blank(cls, count: int) -> "Examined":
        return cls(Scores(np.full(count, np.nan), np.full(count, NO_TRIGGER)))


@dataclass(frozen=True)
class ScanJob:
    bundle: Bundle
    ignore: frozenset[str]
    score: bool = True  # if not, workers send back pixels
    file_seconds: int = FILE_SECONDS
    cache: FeatureCache | None = None

    def start(self) -> Callable[[Chunk], Examined]:
        keep_trapped()
        return _Examiner(self).examine

    def row_bytes(self) -> int:
        """The size of one image's views."""
        views = views_read(self.bundle.manifest, self.ignore)
        return max(1, sum(3 * _usual_pixels(view) for view in views))

    def batch_size(self) -> int:
        return max(1, min(BATCH_IMAGES, BATCH_BYTES // self.row_bytes()))


def _usual_pixels(view: AnyView) -> int:
    return view.pixels if isinstance(view, View) else max(view.pixels, FITTED_PIXELS)


def for_workers(bundle: Bundle) -> Bundle:
    """Without the members that scoring never reads, which are nearly all of a large bundle."""
    fused = {name for graph in bundle.manifest.fused for name in graph.triggers}
    triggers = bundle.manifest.triggers
    unread = {t.detector for t in triggers} - {t.detector for t in triggers if t.id not in fused}
    kept = (name for name in bundle.files if not name.endswith(".png") and name not in unread)
    return Bundle(bundle.manifest, {name: bundle.files[name] for name in kept})


class _Examiner:
    def __init__(self, job: ScanJob) -> None:
        manifest = job.bundle.manifest
        self._job, self._seconds, self._step = job, job.file_seconds, job.batch_size()
        if job.score:
            self._scorer  # noqa: B018 - a bad bundle fails now
        self._views = views_read(manifest, job.ignore)
        self._usual = (manifest.preprocess.height, manifest.preprocess.width, 3)
        self._scales = any(isinstance(v, View) and v.anchor == "scaled" for v in self._views)
        # Used for every batch: fresh pages would cost a fifth of a small image's decoding.
        self._stacks = blank_pixels(self._views, self._step)

    @cached_property
    def _scorer(self) -> Scorer:
        allow(SCORE_SECONDS)
        return Scorer(self._job.bundle, self._job.ignore, cache=self._job.cache)

    def examine(self, chunk: Chunk) -> Examined:
        began, count = time.perf_counter(), len(chunk.contents)
        enter(chunk.folder)
        found = Examined.blank(count)
        if not self._job.score:
            found.pixels = blank_pixels(self._views, count)
            self._load(chunk, slice(0, count), found.pixels, found)
        else:
            for start in range(0, count, self._step):
                rows = slice(start, start + self._step)
                pixels = {view: stack[: count - start] for view, stack in self._stacks.items()}
                spared = len(found.unchanged)
                self._load(chunk, rows, pixels, found)
                wanted: slice | np.ndarray = rows
                if len(found.unchanged) > spared:
                    wanted = np.setdiff1d(np.arange(count)[rows], found.unchanged[spared:])
                    pixels = {view: stack[wanted - start] for view, stack in pixels.items()}
                allow(SCORE_SECONDS)
                scores = self._scorer.score(pixels, chunk.labels[wanted])
                found.scores.margin[wanted] = scores.margin
                found.scores.trigger[wanted] = scores.trigger
                for slot, box in scores.boxes.items():
                    found.scores.boxes[int(np.arange(count)[wanted][slot])] = box
        found.seconds = time.perf_counter() - began
        return found

    def _load(self, chunk: Chunk, rows: slice, pixels: Pixels, found: Examined) -> None:
        """Fill `pixels` with the first reading of these rows, and score any other readings."""
        stacks, first = list(pixels.items()), rows.start
        for slot, data in enumerate(self._read(chunk.contents[rows])):
            if isinstance(data, str):
                found.errors[first + slot] = data
                found.unread.append(first + slot)
                continue
            if isinstance(data, Cut):
                for view, stack in stacks:
                    stack[slot] = data.views[view]
                found.resized += self._scales and data.resized
                continue
            if chunk.cleared is not None:
                digest = found.digests[first + slot] = hashlib.sha256(data).digest()
                if digest == chunk.cleared[first + slot]:
                    found.unchanged.append(first + slot)
                    continue
            try:
                decoded = decode(data)
                image = decoded.image
                for view, stack in stacks:
                    stack[slot] = view.of(image)
                if decoded.disputed:
                    self._score_others(other_readings(data, decoded), chunk, first + slot, found)
            except Exception as error:
                found.errors[first + slot] = _reason(error)
            else:
                found.resized += self._scales and image.shape != self._usual

    def _score_others(
        self, readings: Iterator[Image], chunk: Chunk, row: int, found: Examined
    ) -> None:
        """On the CPU even beside a GPU, since an animation's views could fill the memory."""

        def timed() -> Iterator[Image]:
            allow(self._seconds)
            for image in readings:
                allow(self._seconds)
                yield image

        worst = worst_of(self._scorer, timed(), chunk.labels[row])
        if worst.scored or worst.fault:
            found.others[row] = worst

    def _read(self, contents: Sequence[Content | Cut]) -> Iterator[bytes | str | Cut]:
        """Each file's bytes, or why there are none.

        Files are read some at a time. Going from the kernel to the decoder and back for each one
        empties the processor's caches, and costs a small image a tenth more.
        """
        run: list[bytes | str | Cut] = []
        size = 0
        for content in contents:
            if not run:
                allow(self._seconds)
            try:
                run.append(content if isinstance(content, Cut) else image_bytes(content))
            except Exception as error:
                run.append(_reason(error))
            size += len(run[-1])
            if size >= READ_BYTES:
                yield from run
                run, size = [], 0
        yield from run


def _reason(error: Exception) -> str:
    """Whatever one file provokes, it costs only that file."""
    if isinstance(error, ImageError):
        return str(error)
    return f"the decoder failed ({type(error).__name__}: {error})"
