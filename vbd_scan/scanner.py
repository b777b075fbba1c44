"""The Python API: a bundle, ready to judge files or arrays."""

import itertools
import math
import os
import weakref
from collections.abc import Collection, Generator, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from vbd_scan.bundle import Bundle, read_bundle
from vbd_scan.datasets.in_memory import as_readings, with_labels
from vbd_scan.datasets.layouts import labelled
from vbd_scan.datasets.sources import Entry, Location, Skipped, Source
from vbd_scan.engine.rehearsal import rehearse
from vbd_scan.engine.runtime import Device, choose_device
from vbd_scan.engine.scoring import NO_TRIGGER, Scorer, Scores, blank_pixels, score_of
from vbd_scan.engine.worst import Worst, keep_worst, worst_of
from vbd_scan.errors import ImageError, VbdError
from vbd_scan.outputs.describe import some
from vbd_scan.verdict import Verdict
from vbd_scan.workers.job import BATCH_BYTES, Recall, ScanJob, for_workers
from vbd_scan.workers.ordered import pool_for
from vbd_scan.workers.pool import Pool, default_workers
from vbd_scan.workers.stream import MAX_CHUNK_FILES, Done, Item, Stream, rows_of

GPU_CHUNK_SECONDS = 0.4  # of decoding; each chunk is then one large batch
GPU_CHUNK_BYTES = 16 << 20
_NO_NUMBER = "a detector gave no number for it"


@dataclass(frozen=True)
class Batch:
    """Neighbouring verdicts, with what overlays, the report and the summary need besides."""

    items: list[Item]
    verdicts: list[Verdict]
    closest: list[str | None]  # the trigger that each score belongs to
    readings: list[int]  # and the reading of the file
    digests: list[bytes]  # SHA-256 of the bytes that were read, or empty
    labelled: int = 0
    disputed: int = 0  # images with more than one reading
    resized: int = 0

    def only(self, rows: list[int], counts: bool = True) -> "Batch":
        columns: dict[str, Any] = {
            name: [values[row] for row in rows]
            for name, values in vars(self).items()
            if isinstance(values, list)
        }
        return replace(self, **columns) if counts else Batch(**columns)

    def is_unchanged(self, row: int) -> bool:
        """Whether it is as when it was found clean. Its verdict then has no true score."""
        item, digest = self.items[row], self.digests[row]
        same = bool(digest) and isinstance(item, Source) and digest == item.cleared
        return same and self.verdicts[row].verdict == "clean"


class Scanner:
    """Judges images against the triggers of one bundle.

    `device` is `auto`, `cpu` or `cuda`. `workers` is the number of decoding processes, or of
    threads for arrays. `ignore` names triggers to turn off. Without `use_labels`, every image is
    judged as if its class were unknown. With `public_key`, the bundle must be signed. With
    `scheduler`, files are scanned on that Dask cluster. A fault of one image is an `error`
    verdict, and any other fault a `VbdError`.
    """

    def __init__(
        self,
        bundle: Location | Bundle,
        *,
        device: str = "auto",
        workers: int | None = None,
        ignore: Collection[str] = (),
        use_labels: bool = True,
        public_key: Location | None = None,
        scheduler: str | None = None,
    ) -> None:
        if not isinstance(bundle, Bundle):
            bundle = read_bundle(bundle, public_key)
        elif public_key is not None:
            raise VbdError("Only a bundle's file has a signature to check. Give its path.")
        if workers is not None and workers < 1:
            raise VbdError(f"There cannot be {workers} workers. Ask for 1 or more.")
        if scheduler is not None and device == "cuda":
            raise VbdError("A cluster scans on its CPUs. Leave out --device cuda or --scheduler.")
        self.bundle = bundle
        self.device: Device = choose_device("cpu" if scheduler and device == "auto" else device)
        if self.device == "cuda" and not _works_on_gpu(bundle, insist=device == "cuda"):
            self.device = "cpu"
        self._workers, self._scheduler = workers or default_workers(), scheduler
        self._classes = bundle.manifest.classes if use_labels else ()
        self._job = ScanJob(for_workers(bundle), _known(ignore, bundle), score=self.device == "cpu")
        self._running: tuple[Pool, weakref.finalize] | None = None
        self.recall: Recall | None = None  # for the project's own commands, which have just trained

    def scan(self, paths: Location | Iterable[Location]) -> Iterator[Verdict]:
        """A verdict for each image at or below `paths`: files, folders, archives or manifests."""
        paths = [paths] if isinstance(paths, str | os.PathLike) else paths
        return self.scan_sources(labelled(paths, self._classes))

    def scan_arrays(
        self, images: Iterable[Any], labels: Iterable[Any] | None = None
    ) -> Iterator[Verdict]:
        """A verdict for each RGB image, in order. Its `path` is the image's position.

        `images` is an (N, H, W, 3) uint8 array, or any iterable of arrays or Pillow images.
        A label is a class's name, its position in the bundle's classes, or None.
        """
        rows = enumerate(with_labels(images, labels if self._classes else None, self._classes))
        size = max(1, min(MAX_CHUNK_FILES, BATCH_BYTES // self._job.row_bytes()))
        views = self._scorer.views
        while True:
            pixels = blank_pixels(views, size)
            names: list[str] = []
            numbers, errors, others = [], {}, {}
            for row, (position, (given, label)) in enumerate(itertools.islice(rows, size)):
                names.append(str(position))
                numbers.append(label)
                try:
                    image, readings = as_readings(given)
                except ImageError as error:
                    errors[row] = str(error)
                    continue
                for view, stack in pixels.items():
                    stack[row] = view.of(image)
                if (worst := worst_of(self._scorer, readings, label)).scored:
                    others[row] = worst
            if not names:
                return
            pixels = {view: stack[: len(names)] for view, stack in pixels.items()}
            scores = self._scorer.score(pixels, np.array(numbers, np.int64))
            keep_worst(scores, errors, others.items())
            yield from self._verdicts(names, scores, errors)

    def close(self) -> None:
        """Stop the workers. They also stop with the program, and start again for the next scan."""
        if self._running:
            (_, stop), self._running = self._running, None
            stop()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    # The next two serve the project's own commands, and are not part of the API.

    def scan_sources(self, entries: Iterable[Entry]) -> Iterator[Verdict]:
        """A verdict for each entry that is not skipped, in order."""
        for batch in self.batches(entry for entry in entries if not isinstance(entry, Skipped)):
            yield from batch.verdicts

    def batches(
        self, items: Iterable[Item | None], digests: bool = False
    ) -> Generator[Batch, None, None]:
        """The verdicts of `items`, in order, as they come back from the workers."""
        classes: dict[str | None, int] = {name: n for n, name in enumerate(self._classes)}
        most = MAX_CHUNK_FILES if self._job.score else GPU_CHUNK_BYTES // self._job.row_bytes()
        if self.recall:  # pixels then travel to the workers
            most = min(most, BATCH_BYTES // self._job.row_bytes())
        try:
            stream = Stream(self._pool(), classes, max(1, most), self.recall, digests)
            for done in stream.run(items):
                yield self._batch(done)
        except (VbdError, KeyboardInterrupt):
            self.close()  # a worker may be deep in a file that nobody waits for
            raise

    @cached_property
    def _scorer(self) -> Scorer:
        cache = self.recall.features if self.recall else None
        return Scorer(self.bundle, self._job.ignore, self.device, self._workers, cache)

    def _pool(self) -> Pool:
        if self._running is None:
            # The cache is on this machine, which a cluster's workers may not be.
            cache = self.recall.features if self.recall and not self._scheduler else None
            pool = pool_for(replace(self._job, cache=cache), self._scheduler or self._workers)
            if not self._job.score:
                pool.chunk_seconds = GPU_CHUNK_SECONDS
            self._running = pool, weakref.finalize(self, pool.close)
        return self._running[0]

    def _batch(self, done: Done) -> Batch:
        items, chunk, found = done
        scores = found.scores
        if found.pixels is not None:
            scores = self._scorer.score(found.pixels, chunk.labels)
        scores.margin[found.unchanged] = -np.inf
        rows, repeated = rows_of(items)
        count, errors = len(rows) - len(repeated), found.errors
        worse = keep_worst(scores, errors, found.others.items())
        for extra, row in enumerate(repeated, count):  # the same image under another label
            again = Worst(scores.margin[extra], scores.trigger[extra], worse.get(extra, 0))
            again = again._replace(box=scores.boxes.get(extra))
            again = Worst(fault=errors.pop(extra)) if extra in errors else again
            worse |= keep_worst(scores, errors, [(row, again)])
        scores = Scores(scores.margin[:count], scores.trigger[:count], scores.boxes)
        verdicts = self._verdicts([source.path for source in rows[:count]], scores, errors)
        names = {column: t.id for column, t in enumerate(self.bundle.manifest.triggers)}
        closest = list(map(names.get, scores.trigger.tolist()))
        readings = [worse.get(row, 0) for row in range(count)] if worse else [0] * count
        digests = [b""] * count
        if found.digests:
            digests = [found.digests.get(row, b"") for row in range(count)]
        if count < len(items):
            for row, item in enumerate(items):
                if not isinstance(item, Source):
                    verdicts.insert(row, Verdict(item.path, "error", reason=item.reason))
                    closest.insert(row, None)
                    readings.insert(row, 0)
                    digests.insert(row, b"")
        unscored = [row for row in (*errors, *found.unchanged) if row < count]
        labelled = int(np.count_nonzero(np.delete(chunk.labels[:count], unscored) >= 0))
        disputed = sum(row < count for row in found.others)
        return Batch(items, verdicts, closest, readings, digests, labelled, disputed, found.resized)

    def _verdicts(self, paths: list[str], scores: Scores, errors: dict[int, str]) -> list[Verdict]:
        values = score_of(scores.margin).tolist()
        verdicts = [Verdict(path, "clean", v) for path, v in zip(paths, values, strict=True)]
        for row in {*np.flatnonzero(~(scores.margin < 0)).tolist(), *errors}:
            column = int(scores.trigger[row])
            if row in errors or math.isnan(values[row]) or column == NO_TRIGGER:
                verdicts[row] = Verdict(paths[row], "error", reason=errors.get(row, _NO_NUMBER))
            else:
                trigger = self.bundle.manifest.triggers[column]
                found = (values[row], trigger.id, trigger.target_class)
                verdicts[row] = Verdict(paths[row], "poisoned", *found).with_box(
                    scores.boxes.get(row)
                )
        return verdicts


def _works_on_gpu(bundle: Bundle, insist: bool) -> bool:
    try:
        rehearse(bundle)
    except VbdError:
        if insist:
            raise
        return False
    return True


def _known(ignore: Collection[str], bundle: Bundle) -> frozenset[str]:
    names = frozenset([ignore] if isinstance(ignore, str) else ignore)
    triggers = [trigger.id for trigger in bundle.manifest.triggers]
    for name in sorted(names.difference(triggers)):
        raise VbdError(
            f"The bundle has no trigger {name} to ignore. It has {some(triggers, 8) or 'none'}."
        )
    return names
