"""From a dataset on disk, or from arrays, to the `Dataset` that detection reads."""

import hashlib
import os
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from vbd_scan.datasets.layouts import Layout, LayoutOptions, recognise
from vbd_scan.datasets.options import AUTO
from vbd_scan.datasets.sources import Location, Source, Unreadable
from vbd_scan.errors import VbdError
from vbd_scan.imaging.decode import Decoded
from vbd_scan.imaging.depth import dataset_peak, in_dataset, to_rgb
from vbd_scan.imaging.readings import BACKGROUNDS, as_viewed
from vbd_scan.imaging.views import Image, Images, View
from vbd_scan.progress import Progress, silent
from vbd_scan.text import counted
from vbd_scan.verdict import UNLABELLED
from vbd_scan.workers.ordered import Workers
from vbd_train.dataset import Dataset
from vbd_train.loading.annotations import Frame, annotations_of, frame_of
from vbd_train.loading.builder import Builder, Shown, dataset_of, shown_in
from vbd_train.loading.reading import digest_of, measure, read_all
from vbd_train.loading.sizes import choose_views

__all__ = ["Loaded", "from_arrays", "load"]

MIN_IMAGES = 20  # with fewer, no class has enough for any test
MIN_SIDE = 8  # two convolutions and a pooling must fit
SIZE_SAMPLE = 1000  # images whose sizes decide the views
FEWEST_CHANGED = 5  # images of one label that a viewer changes; no search could see fewer
_PROGRESS_EVERY = 64  # images


class _Cut(NamedTuple):
    shown: Shown
    jpeg_quality: int
    resized: bool
    multi_frame: bool
    digest: bytes | None  # of the file, if that has one reading
    backgrounds: list[str]  # those on which a viewer shows something new
    frame: Frame


@dataclass(frozen=True)
class Loaded:
    """A dataset, and what only people need to know of where it came from."""

    dataset: Dataset
    sources: tuple[Source, ...]  # one for each row
    skipped: tuple[Unreadable, ...]
    layout: str
    notes: tuple[str, ...]
    listing: Layout = field(repr=False)  # keeps sources from a compressed archive readable
    # For each row: its file's digest, if that has one reading, and whether it was resized.
    digests: tuple[tuple[bytes | None, bool], ...] = field(repr=False)
    backgrounds: tuple[str, ...]  # those on which a viewer could show a trigger that is not stored
    faults: Mapping[str, str] = field(default_factory=dict)  # of annotations, by the image's path

    @property
    def labels(self) -> str:
        """For people: which labels were used, or "none"."""
        return self.listing.labels

    @property
    def paths(self) -> tuple[str, ...]:
        return tuple(source.path for source in self.sources)


def load(
    path: Location,
    options: LayoutOptions = AUTO,
    progress: Progress = silent,
    workers: Workers = None,
    exclude: Sequence[Location] = (),
) -> Loaded:
    """Read a dataset in any layout. The result does not depend on `workers`."""
    layout = recognise(path, options, progress, exclude)
    return read_layout(os.fspath(path), layout, progress, workers)


def read_layout(
    name: str,
    layout: Layout,
    progress: Progress,
    workers: Workers,
    background: str | None = None,
) -> Loaded:
    """Decode a listed dataset's images: as they are stored, or as viewed on a `background`."""
    sources, skipped = layout.sources, list(layout.unreadable)
    check_enough(name, [source.label or "" for source in sources], skipped)
    measured = _measured_sample(name, sources, workers)
    views = _views_of(name, [(height, width) for height, width, _ in measured])
    peak = dataset_peak([peak for _, _, peak in measured if peak])
    builder, frames = Builder(views, len(sources)), list[Frame]()
    kept, qualities, digests, resized, multi_frame = [], [], [], 0, 0
    cut, changed = partial(_cut, views, peak, background), Counter[tuple[str, str | None]]()
    with closing(read_all(sources, cut, workers, builder.chunk)) as results:
        for done, (source, result) in enumerate(zip(sources, results, strict=True), 1):
            if isinstance(result, Unreadable):
                skipped.append(result)
            else:
                builder.add(result.shown)
                kept.append(source)
                qualities.append(result.jpeg_quality)
                digests.append((result.digest, result.resized))
                frames.append(result.frame)
                changed.update((under, source.label) for under in result.backgrounds)
                resized, multi_frame = resized + result.resized, multi_frame + result.multi_frame
            if done == 1 or done == len(sources) or not done % _PROGRESS_EVERY:
                progress("Reading images", done, len(sources))
    names = [source.label or "" for source in kept]
    check_enough(name, names, skipped)
    number = {label: at for at, label in enumerate(layout.classes)}
    numbers = [number[label] if label else UNLABELLED for label in names]
    annotations, faults = annotations_of(layout, kept, frames, workers, progress)
    dataset = replace(builder.finish(layout.classes, numbers, qualities), annotations=annotations)
    telling = {under for (under, _), count in changed.items() if count >= FEWEST_CHANGED}
    backgrounds = tuple(under for under in BACKGROUNDS if under in telling)
    multi_frame = 0 if layout.every_page else multi_frame
    notes = (*layout.notes, *_notes(views, resized, multi_frame, background, backgrounds))
    read = tuple(kept), tuple(skipped), layout.name, notes
    return Loaded(dataset, *read, layout, tuple(digests), backgrounds, faults)


def from_arrays(
    images: Images | Sequence[Image],
    labels: ArrayLike | None,
    classes: Sequence[str],
    jpeg_quality: ArrayLike | None = None,
) -> Dataset:
    """The dataset of RGB or grey uint8 images of any sizes. `labels` are positions in `classes`.

    An image with no label has -1. An (N, H, W, 3) array is used in place, not copied.
    """
    numbers = np.asarray([UNLABELLED] * len(images) if labels is None else labels, np.int64)
    if numbers.shape != (len(images),):
        raise VbdError(f"There are {len(images):,} images and {numbers.size:,} labels.")
    if len(numbers) and not UNLABELLED <= numbers.min() <= numbers.max() < len(classes):
        raise VbdError(
            f"Labels must run from 0 to {len(classes) - 1}, one for each class, or be -1."
        )
    names = ["" if number == UNLABELLED else classes[number] for number in numbers.tolist()]
    check_enough("The dataset", names, [])
    if any(image.dtype != np.uint8 or image.ndim not in (2, 3) for image in images):
        raise VbdError("Images must be uint8 arrays of shape (height, width, 3).")
    sizes = [(images[row].shape[0], images[row].shape[1]) for row in _sample(len(images))]
    views = _views_of("The dataset", sizes)
    qualities = np.broadcast_to(0 if jpeg_quality is None else jpeg_quality, numbers.shape)
    if isinstance(images, np.ndarray) and images.shape[3:] == (3,) and len(views) == 1:
        whole = np.ascontiguousarray(images)
        digest = hashlib.sha256(whole.data)
        return dataset_of(classes, numbers, {views[0]: whole}, qualities, digest)
    builder = Builder(views, len(images))
    for image in map(to_rgb, images):
        builder.add(shown_in(views, image))
    return builder.finish(classes, numbers, qualities)


def check_enough(name: str, labels: Sequence[str], skipped: Sequence[Unreadable]) -> None:
    """Raise unless images with these labels are enough to search. An empty label is none."""
    lost = ""
    if skipped:
        first = f"{skipped[0].path}: {skipped[0].reason}"
        lost = f", and {counted(len(skipped), 'file')} that cannot be read ({first})"
    if len(set(labels)) == 1 and labels[0]:
        raise VbdError(
            f"{name} has only one class, '{labels[0]}'{lost}. "
            "Give two or more, or pass --layout unlabelled to search without labels."
        )
    if len(labels) < MIN_IMAGES:
        raise VbdError(
            f"{name} has too few images: {len(labels)}{lost}. At least {MIN_IMAGES} "
            "are needed, and hundreds in each class to find much."
        )


def _sample(count: int) -> list[int]:
    """Rows drawn from all over: a fixed stride could fall in step with bursts of frames."""
    return np.random.default_rng(0).permutation(count)[:SIZE_SAMPLE].tolist()


def _measured_sample(
    name: str, sources: Sequence[Source], workers: Workers
) -> list[tuple[int, int, int]]:
    sample = [sources[row] for row in _sample(len(sources))]
    results = list(read_all(sample, measure, workers))
    sizes = [size for size in results if not isinstance(size, Unreadable)]
    if not sizes:
        raise VbdError(f"{name} has no image that can be read ({results[0][0]}: {results[0][1]}).")
    return sizes


def _views_of(name: str, sizes: Sequence[tuple[int, int]]) -> tuple[View, ...]:
    views = choose_views(sizes)
    if min(views[0].height, views[0].width) < MIN_SIDE:
        raise VbdError(
            f"{name} has images of {views[0].width}×{views[0].height} pixels, which is too "
            f"small. They need at least {MIN_SIDE} a side."
        )
    return views


def _cut(
    views: Sequence[View],
    peak: int,
    background: str | None,
    row: int,
    decoded: Decoded,
    data: bytes,
) -> _Cut:
    image = decoded.image if decoded.samples is None else in_dataset(decoded.samples, peak)
    viewed, new, known = as_viewed(data, decoded), [], [image]
    for under, shown in viewed.items():
        if not any(np.array_equal(shown, other) for other in known):
            new.append(under)
            known.append(shown)
    image = viewed.get(background or "", image)
    resized = image.shape[:2] != (views[0].height, views[0].width)
    pixels = shown_in(views, image)
    digest = None if decoded.disputed or decoded.multi_frame else digest_of(data)
    frame = Frame(len(image), image.shape[1]) if background else frame_of(row, decoded, data)
    return _Cut(pixels, decoded.jpeg_quality, resized, decoded.multi_frame, digest, new, frame)


def _notes(
    views: Sequence[View],
    resized: int,
    multi_frame: int,
    background: str | None,
    backgrounds: Sequence[str],
) -> Iterable[str]:
    size = f"{views[0].width}×{views[0].height}"
    if len(views) > 1:
        corner = f"{views[1].width}×{views[1].height}"
        yield (
            f"Fixed patterns are sought at {size}, and unscaled in each {corner} corner. "
            "One of a few pixels elsewhere may be missed."
        )
    elif resized:
        yield f"Resized to {size}: {counted(resized, 'image')} of another size."
    if multi_frame:
        yield f"Only the first frame is read of {counted(multi_frame, 'image')}."
    if background:
        yield f"Images are read as a viewer shows them: turned by their tags, and on {background}."
    elif backgrounds:
        yield (
            "Some images are transparent, or tagged to be turned. If their stored pixels show no "
            "trigger, they are searched again as a viewer shows them."
        )
