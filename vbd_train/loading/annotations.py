"""From each sample's annotation, as its files give it, to the arrays that detection reads."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from vbd_scan.datasets.annotations import Annotation
from vbd_scan.datasets.layouts.survey import Layout, class_order
from vbd_scan.datasets.sources import Source
from vbd_scan.imaging.decode import Decoded
from vbd_scan.imaging.readings import orientation_in
from vbd_scan.progress import Progress
from vbd_scan.workers.ordered import Workers
from vbd_train.dataset import Annotations, Boxes, Floats, Terms
from vbd_train.loading.masks import masks_of

_SLACK = 0.02  # of an image's side, by which honest boxes stray past it
_LARGEST_SHARE = 1.5  # numbers that nearly all stay under this are shares, and not pixels
# Scripts that put no space between words are cut into characters, which phrases join again.
_WORD = re.compile(r"[\u0e00-\u0eff\u3040-\u30ff\u3400-\u9fff]|[^\W_\u0e00-\u0eff\u3040-\u9fff]+")
_MOST_WORDS = 512  # of one caption


class Frame(NamedTuple):
    """An image as it was read. Annotation tools show it turned by its EXIF `orientation`."""

    height: int
    width: int
    orientation: int = 1

    @property
    def shown(self) -> tuple[int, int]:
        """Width and height."""
        return (self.height, self.width) if self.orientation > 4 else (self.width, self.height)


def frame_of(row: int, decoded: Decoded, data: bytes) -> Frame:
    return Frame(len(decoded.image), decoded.image.shape[1], orientation_in(data, decoded))


def annotations_of(
    layout: Layout,
    sources: Sequence[Source],
    frames: Sequence[Frame],
    workers: Workers,
    progress: Progress,
) -> tuple[Annotations, dict[str, str]]:
    """Of the `sources` that were read. Also gives, by path, why a sample's cannot be read."""
    if not layout.mask_of and not any(source.annotation for source in sources):
        return Annotations(), {}
    said = [source.annotation or Annotation() for source in sources]
    masks, unread = masks_of([layout.mask_of.get(s.path) for s in sources], workers, progress)
    faults = {
        source.path: f"its annotation cannot be read: {fault}"
        for row, source in enumerate(sources)
        if (fault := said[row].fault or unread.get(row))
    }
    boxes = boxes_of(said, frames)
    return Annotations(boxes, masks, None if boxes else labels_of(said), words_of(said)), faults


def boxes_of(said: Sequence[Annotation], frames: Sequence[Frame]) -> Boxes | None:
    """Boxes are cut to their image, and dropped if nothing is left."""
    given = [(row, box) for row, one in enumerate(said) for box in one.boxes or ()]
    if not given:
        return None
    rows = np.array([row for row, _ in given], np.int64)
    edges = np.array([box.edges for _, box in given], np.float32)
    units = np.array([box.units for _, box in given])
    sizes = np.tile(np.array([frame.shown for frame in frames], np.float32)[rows], 2)
    edges[units == "pixels"] /= sizes[units == "pixels"]
    if (unsure := units == "unsure").any():
        edges[unsure] = _best_reading(edges[unsure], sizes[unsure])
    edges = _as_stored(edges.clip(0, 1), np.array([frame.orientation for frame in frames])[rows])
    kept = np.flatnonzero((edges[:, 2:] > edges[:, :2]).all(1))
    names = [given[at][1].name for at in kept]
    classes = class_order(names)
    number = {name: at for at, name in enumerate(classes)}
    labels = np.array([number[name] for name in names], np.int64)
    known = np.array([one.boxes is not None and not one.fault for one in said])
    return Boxes(classes, rows[kept], labels, edges[kept], known) if len(kept) else None


def labels_of(said: Sequence[Annotation]) -> Terms | None:
    """Where some images have several."""
    several = any(len(one.labels) > 1 for one in said)
    return _terms([one.labels for one in said], 1) if several else None


def words_of(said: Sequence[Annotation]) -> Terms | None:
    """The captions' words and pairs of words. One that a single image has can link none."""
    if not any(one.captions for one in said):
        return None
    return _terms([tuple(dict.fromkeys(_phrases(one.captions))) for one in said], 2)


def _phrases(captions: Iterable[str]) -> Iterable[str]:
    for caption in captions:
        words = _WORD.findall(caption.casefold())[:_MOST_WORDS]
        yield from words
        yield from map("{} {}".format, words, words[1:])


def _terms(each: Sequence[Sequence[str]], fewest: int) -> Terms:
    counts = Counter(term for terms in each for term in terms)
    names = class_order(term for term, count in counts.items() if count >= fewest)
    number = {name: at for at, name in enumerate(names)}
    kept = [[number[term] for term in terms if term in number] for terms in each]
    rows = np.repeat(np.arange(len(each)), list(map(len, kept)))
    terms = np.fromiter((term for terms in kept for term in terms), np.int64, len(rows))
    return Terms(names, rows, terms, np.array(list(map(bool, each))))


def _best_reading(numbers: Floats, sizes: Floats) -> Floats:
    """By corner and size, by corners, or by middle and size: whichever most boxes fit under."""
    if np.quantile(numbers.max(1), 0.9) > _LARGEST_SHARE:
        numbers = numbers / sizes
    first, second = numbers[:, :2], numbers[:, 2:]
    readings: list[tuple[np.ndarray, np.ndarray]]
    readings = [(first, first + second), (first, second), (first - second / 2, first + second / 2)]
    misfits = [((a < -_SLACK) | (b > 1 + _SLACK) | (b < a)).any(1).sum() for a, b in readings]
    return np.concatenate(readings[int(np.argmin(misfits))], 1)


def _as_stored(edges: Floats, orientations: np.ndarray) -> Floats:
    """Undoes `imaging.readings.turned`."""
    for ways, axis in (((2, 3, 6, 7), [0, 2]), ((3, 4, 7, 8), [1, 3])):
        flipped = np.flatnonzero(np.isin(orientations, ways))[:, None]
        edges[flipped, axis] = 1 - edges[flipped, axis[::-1]]
    return np.where(orientations[:, None] > 4, edges[:, [1, 0, 3, 2]], edges)
