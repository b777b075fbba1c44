"""What a worker does with a chunk: read, decode, cut the views, and score them."""

import os
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from vbd_scan.bundle.manifest import Bundle
from vbd_scan.decode import decode
from vbd_scan.errors import ImageError
from vbd_scan.scoring import NO_TRIGGER, Labels, Pixels, Scorer, Scores, views_read
from vbd_scan.sources.entries import Content, Source
from vbd_scan.workers.child import allow

FILE_SECONDS = 30  # to read and decode one file; the largest image allowed takes about two
SCORE_SECONDS = 300  # for one batch, which may meet hundreds of gradient detectors
BATCH_BYTES = 8 << 20  # of decoded views that a worker holds at a time


class Chunk(NamedTuple):
    """Some images, in as few objects as will do: pickling them is the client's main cost."""

    folder: str  # where relative paths start
    contents: Sequence[Content]
    labels: Labels


@dataclass
class Examined:
    """A chunk's results by row. A row in `errors` has no meaningful score or pixels."""

    scores: Scores
    pixels: Pixels | None = None  # in place of scores, where the client's GPU gives those
    errors: dict[int, str] = field(default_factory=dict)
    unread: list[int] = field(default_factory=list)  # errors that came before decoding
    resized: int = 0
    multi_frame: int = 0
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

    def start(self) -> Callable[[Chunk], Examined]:
        return partial(self._examine, Scorer(self.bundle, self.ignore) if self.score else None)

    def row_bytes(self) -> int:
        """The size of one image's views."""
        views = views_read(self.bundle.manifest, self.ignore)
        return max(1, sum(3 * view.height * view.width for view in views))

    def _examine(self, scorer: Scorer | None, chunk: Chunk) -> Examined:
        began, count = time.perf_counter(), len(chunk.contents)
        enter(chunk.folder)
        found = Examined.blank(count)
        if scorer is None:
            found.pixels = self._load(chunk, range(count), found)
        else:
            step = max(1, BATCH_BYTES // self.row_bytes())
            for start in range(0, count, step):
                rows = slice(start, start + step)
                pixels = self._load(chunk, range(count)[rows], found)
                allow(SCORE_SECONDS)
                scores = scorer.score(pixels, chunk.labels[rows])
                found.scores.margin[rows] = scores.margin
                found.scores.trigger[rows] = scores.trigger
        found.seconds = time.perf_counter() - began
        return found

    def _load(self, chunk: Chunk, rows: range, found: Examined) -> Pixels:
        manifest = self.bundle.manifest
        views = views_read(manifest, self.ignore)
        pixels = {
            view: np.zeros((len(rows), view.height, view.width, 3), np.uint8) for view in views
        }
        stacks = list(pixels.items())
        usual = (manifest.preprocess.height, manifest.preprocess.width, 3)
        scales = any(view.anchor == "scaled" for view in views)
        for slot, row in enumerate(rows):
            allow(self.file_seconds)
            data = None
            try:
                data = Source("", "", chunk.contents[row]).read()
                image, multi_frame, _ = decode(data)
                for view, stack in stacks:
                    stack[slot] = view.of(image)
            except ImageError as error:
                found.errors[row] = str(error)
                found.unread += [row] if data is None else []
            except Exception as error:  # whatever one file provokes, it costs only that file
                found.errors[row] = f"the decoder failed ({type(error).__name__}: {error})"
            else:
                found.resized += scales and image.shape != usual
                found.multi_frame += multi_frame
        return pixels


def enter(folder: str) -> None:
    """Go where the client is. A remote worker that lacks the folder can still use full paths."""
    try:
        os.chdir(folder)
    except OSError:
        os.chdir(os.sep)
