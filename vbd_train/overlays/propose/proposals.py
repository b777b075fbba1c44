"""Places where a class, or the whole set, may hold a trigger. The likeliest comes first."""

from collections.abc import Iterator

import numpy as np
from scipy.ndimage import minimum_filter, uniform_filter

from vbd_scan.imaging.views import Mask
from vbd_train.dataset import Floats, Rows
from vbd_train.overlays.background.model import Against, BackgroundModel
from vbd_train.overlays.background.windows import Place
from vbd_train.overlays.likelihood import surplus
from vbd_train.overlays.propose.anomaly_net import CELL
from vbd_train.overlays.propose.class_statistics import ClassStatistics
from vbd_train.overlays.values import Proposal

APART = 3  # pixels; peaks closer than this are one
HEAT_FLOOR = 3.5  # a log-likelihood ratio; low, since step 2 weeds out luck
HOT_FLOOR = 10.0  # the same, against a class's other pixels, which differ even when clean
MEAN_FLOOR = 2.5  # mean squared z over 3×3 pixels; noise gives 1


def in_class(statistics: ClassStatistics, target: int, open_: Mask) -> Iterator[Proposal]:
    """Where, among pixels `open_`, the anomaly network fires more or the mean residual differs."""
    own = statistics.classes[target]
    if 0 < own.size < statistics.total.size:
        points = _hot_cells(heat_surplus(statistics, target), open_, 3, HEAT_FLOOR)
        # Another class may hold a stronger trigger in the same place, so try the hottest too.
        typical = np.median(own.hits, (1, 2), keepdims=True)
        points += _hot_cells(_hot(own.hits, typical, own.size), open_, 1, HOT_FLOOR)
        yield from _by_anomaly(statistics, target, points, "classes")
        scores = mean_scores(statistics, target) * open_
        yield from _by_mean(statistics.background, target, scores, "classes")


def in_all_classes(statistics: ClassStatistics, open_: Mask) -> Iterator[Proposal]:
    """Photographs are as likely mirrored as not, and alike from place to place."""
    size, hits, background = statistics.total.size, statistics.total.hits, statistics.background
    if not size:
        return
    typical = np.median(hits, (1, 2), keepdims=True)
    heights = surplus(hits, size, np.maximum(hits[..., ::-1], typical), size).max(0)
    yield from _by_anomaly(statistics, None, _hot_cells(heights, open_, 3, HEAT_FLOOR), "mirror")
    scores = statistics.total.sums / size**0.5
    lopsided = (scores - scores[..., ::-1]) * (np.square(scores) > np.square(scores[..., ::-1]))
    yield from _by_mean(background, None, lopsided * open_ / 2**0.5, "mirror")

    # A trigger may be its own mirror image. The top and bottom edges differ from the inside, so a
    # place there is compared with the rest of its edge.
    margin, middle = background.side // 2 + 1, open_.copy()
    middle[:, :margin] = middle[:, -margin:] = False
    usual = np.maximum(typical, _along_edges(hits, -(-margin // CELL)))
    points = _hot_cells(_hot(hits, usual, size), middle, 1, HOT_FLOOR)
    yield from _by_anomaly(statistics, None, points, "elsewhere")
    scores = scores - _along_edges(scores, margin)
    yield from _by_mean(background, None, scores * middle, "elsewhere", count=1)


def _along_edges(maps: np.ndarray, margin: int) -> np.ndarray:
    """The median of each of the `margin` rows at the top and bottom, and 0 between them."""
    medians = np.median(maps, 2, keepdims=True)
    medians[:, margin:-margin] = 0
    return medians


def heat_surplus(statistics: ClassStatistics, target: int) -> np.ndarray:
    """For each cell, the log-likelihood ratio that it is hot more often than in other classes."""
    own, rest = statistics.classes[target], statistics.total.plus(statistics.classes[target], -1)
    typical = np.median(own.hits, (1, 2), keepdims=True) / own.size
    return surplus(own.hits, own.size, np.maximum(rest.hits, typical * rest.size), rest.size).max(0)


def mean_scores(statistics: ClassStatistics, target: int) -> Floats:
    """(3, H, W): by how many standard errors a class's mean residual departs from the others'."""
    own, rest = statistics.classes[target], statistics.total.plus(statistics.classes[target], -1)
    return (own.sums / own.size - rest.sums / rest.size) / (1 / own.size + 1 / rest.size) ** 0.5


def _hot(hits: np.ndarray, typical: np.ndarray, size: int) -> np.ndarray:
    """How far each cell's hits exceed those of a typical cell in the same images."""
    return surplus(hits, size, 100 * np.maximum(typical, 1e-3 * size), 100 * size).max(0)


def _hot_cells(heights: np.ndarray, open_: Mask, count: int, floor: float) -> list[Place]:
    wholly_open = minimum_filter(open_, CELL, origin=-1)[::CELL, ::CELL]
    return _peaks(heights * wholly_open, count, floor, APART // CELL)


def _by_anomaly(
    statistics: ClassStatistics, target: int | None, cells: list[Place], against: Against
) -> Iterator[Proposal]:
    background = statistics.background
    for y, x in dict.fromkeys(cells):

        def heat(rows: Rows, white: Floats, cell: Place = (y, x)) -> np.ndarray:
            return statistics.heat_at(rows, *cell)

        place = background.window_at(CELL * y, CELL * x)
        yield Proposal(background, target, place, "anomaly network", heat, against)


def _by_mean(
    background: BackgroundModel,
    target: int | None,
    scores: Floats,
    against: Against,
    count: int = 2,
) -> Iterator[Proposal]:
    """At the peaks of a mean residual (3, H, W), in standard errors."""
    side, squared = background.side, uniform_filter(np.square(scores).mean(0), 3, mode="constant")
    for y, x in _peaks(squared, count, MEAN_FLOOR, APART):
        top, left = background.window_at(y, x)
        near = np.zeros_like(scores)
        around = np.s_[:, max(y - 2, 0) : y + 3, max(x - 2, 0) : x + 3]
        near[around] = scores[around]
        probe = near[:, top : top + side, left : left + side].transpose(1, 2, 0).ravel()

        def match(rows: Rows, white: Floats, probe: Floats = probe) -> np.ndarray:
            return white @ probe

        yield Proposal(background, target, (top, left), "mean residual", match, against)


def _peaks(heights: np.ndarray, count: int, floor: float, apart: int) -> list[Place]:
    heights, found = heights.astype(np.float64), list[Place]()
    while len(found) < count and heights.max() > floor:
        y, x = divmod(int(heights.argmax()), heights.shape[1])
        found.append((y, x))
        heights[max(y - apart, 0) : y + apart + 1, max(x - apart, 0) : x + apart + 1] = -np.inf
    return found
