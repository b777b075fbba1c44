"""Places where a class, or the whole set, may hold a trigger."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from scipy.ndimage import uniform_filter
from torch.nn import functional as F

from vbd_scan.imaging.views import Mask, View
from vbd_train.dataset import Floats, Rows
from vbd_train.findings import Pattern
from vbd_train.learning.batches import row_batches
from vbd_train.overlays.background.model import Against, BackgroundModel
from vbd_train.overlays.background.windows import Place, cut
from vbd_train.overlays.likelihood import surplus
from vbd_train.overlays.propose.class_statistics import ClassStatistics
from vbd_train.overlays.values import Proposal

APART = 3  # peaks closer than this are one
HEAT_FLOOR = 3.5  # a log-likelihood ratio; low, since step 2 weeds out luck
HOT_FLOOR = 10.0  # the same, against a class's other pixels, which differ even when clean
MEAN_FLOOR = 2.5  # mean squared z over 3×3 pixels; noise gives 1
SHAPE_TAIL = 0.01  # of matches: wide enough to count a faint shape


def in_class(statistics: ClassStatistics, target: int, open_: Mask) -> Iterator[Proposal]:
    """Where, among pixels `open_`, the anomaly network fires more or the mean residual differs."""
    own, total = statistics.classes[target], statistics.total
    size, rest, hits, sums = own.size, total.size - own.size, own.hits, own.sums
    if not size or not rest:
        return
    typical = np.median(hits, (1, 2), keepdims=True) / size
    usual = np.maximum(statistics.total.hits - hits, typical * rest)
    points = _peaks(surplus(hits, size, usual, rest).max(0) * open_, 3, HEAT_FLOOR)
    # Another class may hold a stronger trigger in the same place, so try the hottest point too.
    points += _peaks(_hot(hits, size) * open_, 1, HOT_FLOOR)
    yield from _by_anomaly(statistics, target, points, "classes")
    shift = sums / size - (statistics.total.sums - sums) / rest
    yield from _by_mean(
        statistics.background, target, shift * open_, 1 / size + 1 / rest, "classes"
    )


def in_all_classes(statistics: ClassStatistics, open_: Mask) -> Iterator[Proposal]:
    """Photographs are as likely mirrored as not, and alike from place to place."""
    size, hits, background = statistics.total.size, statistics.total.hits, statistics.background
    if not size:
        return
    usual = np.maximum(hits[..., ::-1], np.median(hits, (1, 2), keepdims=True))
    points = _peaks(surplus(hits, size, usual, size).max(0) * open_, 3, HEAT_FLOOR)
    yield from _by_anomaly(statistics, None, points, "mirror")
    mean = statistics.total.sums / size
    lopsided = (mean - mean[..., ::-1]) * (np.square(mean) > np.square(mean[..., ::-1]))
    yield from _by_mean(background, None, lopsided * open_, 2 / size, "mirror")

    # A trigger may be its own mirror image. Edges differ from the inside, so only the inside.
    inside = np.zeros(hits.shape[1:], bool)
    margin = background.side // 2 + 1
    inside[margin:-margin, margin:-margin] = True
    inside &= open_
    points = _peaks(_hot(hits, size) * inside, 1, HOT_FLOOR)
    yield from _by_anomaly(statistics, None, points, "elsewhere")
    yield from _by_mean(background, None, mean * inside, 1 / size, "elsewhere", count=1)


def from_pattern(background: BackgroundModel, pattern: Pattern) -> Proposal:
    """The window that holds most of a pattern from the paper's stage 3."""
    height, width, side = background.view.height, background.view.width, background.side
    mask = pattern.view.onto(pattern.mask, height, width)
    colours = View(height, width).of(pattern.colours)
    cover = uniform_filter(mask.astype(np.float32), min(3, side), mode="constant")
    cover += uniform_filter(mask.astype(np.float32), side, mode="constant")
    top, left = background.window_at(*divmod(int(cover.argmax()), width))
    window = np.s_[top : top + side, left : left + side]

    def likeness(rows: Rows) -> np.ndarray:
        seen = cut(background.images, rows, top, left, side)[:, mask[window]].astype(np.float32)
        return -np.abs(seen - colours[window][mask[window]]).sum((1, 2))

    return Proposal(background, pattern.target, (top, left), "the paper's stages", likeness)


def from_group(
    background: BackgroundModel, target: int, rows: Rows, shape: Floats, expected: bool
) -> Iterator[Proposal]:
    """Where a class's `rows` best match a `shape` (h, w, 3) that other classes carry."""
    residual, (height, width) = background.residual, shape.shape[:2]
    halo = residual.kernel.shape[-1] // 2
    drawn = torch.from_numpy(shape).permute(2, 0, 1)[None].to(background.device)
    probe = F.conv2d(drawn, residual.kernel, padding=2 * halo)
    hits, level, bests = torch.zeros(()), None, []
    for batch in row_batches(rows, background.images):
        match = F.conv2d(residual.whole(background.images[batch])[:, :3], probe, padding=halo)[:, 0]
        level = level or float(np.quantile(match.cpu().numpy(), 1 - SHAPE_TAIL))
        hits = hits + (match > level).sum(0).cpu()
        bests.append(match.flatten(1).argmax(1).cpu().numpy())
    # A faint shape passes the level often. A rare one is the best match in the images that have it.
    votes = np.bincount(np.concatenate(bests), minlength=hits.numel()).reshape(hits.shape)
    points = _peaks(hits.numpy(), 2, SHAPE_TAIL * len(rows)) + _peaks(votes, 3, 2)
    for y, x in dict.fromkeys(points):
        top, left = background.window_at(y + (height - 1) / 2, x + (width - 1) / 2)
        template = np.zeros((background.side, background.side, 3), np.float32)
        template[y - top : y - top + height, x - left : x - left + width] = shape
        yield Proposal(
            background,
            target,
            (top, left),
            "other classes",
            None,
            template.ravel(),
            expected=expected,
        )


def _hot(hits: np.ndarray, size: int) -> np.ndarray:
    """How far each pixel's hits exceed those of a typical pixel in the same images."""
    typical = np.maximum(np.median(hits, (1, 2), keepdims=True), 1e-3 * size)
    return surplus(hits, size, 100 * typical, 100 * size).max(0)


def _by_anomaly(
    statistics: ClassStatistics, target: int | None, points: list[Place], against: Against
) -> Iterator[Proposal]:
    background = statistics.background
    for y, x in dict.fromkeys(points):
        heat = partial(statistics.net.at, background.residual, background.images, y=y, x=x)
        yield Proposal(
            background, target, background.window_at(y, x), "anomaly network", heat, against=against
        )


def _by_mean(
    background: BackgroundModel,
    target: int | None,
    shift: np.ndarray,
    variance: float,
    against: Against,
    count: int = 2,
) -> Iterator[Proposal]:
    """At the peaks of a mean residual `shift` (3, H, W), whose noise has this `variance`."""
    side = background.side
    squared_z = uniform_filter(np.square(shift).mean(0) / variance, 3, mode="constant")
    for y, x in _peaks(squared_z, count, MEAN_FLOOR):
        top, left = background.window_at(y, x)
        near = np.zeros_like(shift)
        around = np.s_[:, max(y - 2, 0) : y + 3, max(x - 2, 0) : x + 3]
        near[around] = shift[around]
        probe = near[:, top : top + side, left : left + side].transpose(1, 2, 0).ravel()
        match = partial(_match, background, (top, left), probe)
        yield Proposal(background, target, (top, left), "mean residual", match, against=against)


def _match(background: BackgroundModel, place: Place, probe: Floats, rows: Rows) -> np.ndarray:
    return background.whitened(rows, place) @ probe


def _peaks(heights: np.ndarray, count: int, floor: float) -> list[Place]:
    heights, found = heights.astype(np.float64), list[Place]()
    while len(found) < count and heights.max() > floor:
        y, x = divmod(int(heights.argmax()), heights.shape[1])
        found.append((y, x))
        heights[max(y - APART, 0) : y + APART + 1, max(x - APART, 0) : x + APART + 1] = -np.inf
    return found
