"""Keeping what a report shows of a scan, in memory that does not grow with the scan."""

import heapq
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from vbd_scan.bundle.manifest import Bundle
from vbd_scan.bundle.pictures import mask_of
from vbd_scan.errors import VbdError
from vbd_scan.imaging.views import Image
from vbd_scan.outputs.labels import DoubtedLabel
from vbd_scan.outputs.overlays import Heat, box_mask, heated
from vbd_scan.report.pictures import Picture, close_up, fitted, outlined
from vbd_scan.verdict import Verdict

BINS = 20  # of each score histogram; even, so that the threshold falls between two
MAX_ERRORS = 100  # listed by name; the rest are counted
DOUBTED_IMAGES = 16  # shown; labels.csv lists them all
GALLERY_IMAGES = 8  # in each of a trigger's three galleries
MIN_GALLERY_IMAGES = 2
PAGE_IMAGES = 1200  # many triggers share this many, down to MIN_GALLERY_IMAGES a gallery
THUMBNAIL_SIDE = 160  # pixels, at most: about what a gallery's cell shows
DETAIL_UNDER = 0.15  # a trigger that spans less of an image than this gets a close-up

ImageGetter = Callable[[], Image]


@dataclass(frozen=True)
class Sample:
    """One image of a gallery."""

    path: str
    score: float
    picture: Picture
    detail: Picture | None  # round the trigger, where that is too small to see; a mark's heat
    detail_right: bool  # the inset goes on the side that the trigger is not on


class Gallery:
    """The images with the highest keys so far; among equals, the earliest."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._heap: list[tuple[float, int, Sample]] = []

    def wants(self, key: float) -> bool:
        return len(self._heap) < self._size or key > self._heap[0][0]

    def add(self, key: float, serial: int, sample: Sample) -> None:
        heapq.heappush(self._heap, (key, -serial, sample))
        if len(self._heap) > self._size:
            heapq.heappop(self._heap)

    def samples(self) -> list[Sample]:
        return [sample for _, _, sample in sorted(self._heap, reverse=True)]


@dataclass
class Tally:
    """The images that came closest to one trigger."""

    surest: Gallery
    weakest: Gallery  # flagged, but only just
    nearest: Gallery  # passed, but only just
    histogram: list[int] = field(default_factory=lambda: [0] * BINS)

    @property
    def flagged(self) -> int:
        return sum(self.histogram[BINS // 2 :])


class Collector:
    """Feed it every verdict of a scan with `bundle`, then give it to `write_report`."""

    def __init__(self, bundle: Bundle) -> None:
        self.bundle, self._heat = bundle, Heat(bundle)
        self._triggers = {trigger.id: trigger for trigger in bundle.manifest.triggers}
        share = PAGE_IMAGES // (3 * max(1, len(self._triggers)))
        size = max(MIN_GALLERY_IMAGES, min(GALLERY_IMAGES, share))
        self.tallies = {
            name: Tally(Gallery(size), Gallery(size), Gallery(size)) for name in self._triggers
        }
        self.counts: Counter[str] = Counter()
        self.errors: list[Verdict] = []
        self.refused = 0  # files that were skipped, and that --strict does not accept
        self.doubted: list[tuple[DoubtedLabel, Picture]] = []

    def add_doubted(self, doubted: DoubtedLabel, image: Image) -> None:
        """Offer an image whose label is in doubt. The first few are kept."""
        if len(self.doubted) < DOUBTED_IMAGES:
            self.doubted.append((doubted, fitted(image, THUMBNAIL_SIDE)))

    def add(
        self, verdict: Verdict, image: ImageGetter | None = None, closest: str | None = None
    ) -> None:
        """Count a verdict. `closest` is the trigger that a clean image's score belongs to.

        `image` gives the picture at its own size. It is called at once or never, and only for
        the few that enter a gallery, so add a verdict before its file is moved.
        """
        self.counts[verdict.verdict] += 1
        if verdict.verdict == "error":
            if len(self.errors) < MAX_ERRORS:
                self.errors.append(verdict)
            return
        name = verdict.trigger or closest or ""
        if name not in self.tallies or verdict.score is None:
            return
        tally, score, flagged = self.tallies[name], verdict.score, verdict.verdict == "poisoned"
        low, high = (BINS // 2, BINS - 1) if flagged else (0, BINS // 2 - 1)
        tally.histogram[min(high, max(low, int(score * BINS)))] += 1
        offers = (
            ((tally.surest, score), (tally.weakest, -score))
            if flagged
            else ((tally.nearest, score),)
        )
        takers = [(gallery, key) for gallery, key in offers if gallery.wants(key)]
        if takers and image and (sample := self._sample(verdict, score, name, image)):
            for gallery, key in takers:
                gallery.add(key, self.counts.total(), sample)

    def _sample(
        self, verdict: Verdict, score: float, name: str, image: ImageGetter
    ) -> Sample | None:
        try:
            pixels = image()
        except (VbdError, OSError):  # it has gone since its verdict, which stands
            return None
        trigger, path = self._triggers[name], verdict.path
        if trigger.kind == "mark":
            pair = np.hsplit(heated(pixels, self._heat.of(pixels, trigger)), 2)
            plain, warm = (fitted(half, THUMBNAIL_SIDE) for half in pair)
            return Sample(path, score, plain, warm, False)
        if trigger.kind == "region":
            mask = box_mask(verdict.box, *pixels.shape[:2])
        else:
            mask = trigger.view.onto(mask_of(self.bundle, trigger), *pixels.shape[:2])
        near = close_up(mask, DETAIL_UNDER)
        detail = outlined(pixels[near], mask[near], THUMBNAIL_SIDE // 2) if near else None
        right = near is not None and near[1].start + near[1].stop < mask.shape[1]
        return Sample(path, score, outlined(pixels, mask, THUMBNAIL_SIDE), detail, right)
