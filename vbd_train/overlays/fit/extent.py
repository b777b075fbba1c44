"""For a trigger that outgrows a window: its mask, colours and α from the whole images."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from vbd_scan.imaging.views import Images, Mask
from vbd_train.dataset import Rows
from vbd_train.learning.batches import row_batches
from vbd_train.overlays.appearance import Appearance
from vbd_train.overlays.background.model import BackgroundModel
from vbd_train.overlays.background.residual import RESIDUAL_SIDE
from vbd_train.overlays.background.windows import Place
from vbd_train.overlays.overlay import Overlay, trimmed

RESIDUAL_PIXELS, MEAN_PIXELS = 6_000_000, 60_000_000  # read for each kind of statistic
MOST_AVERAGED = 2500  # images, whose mean is then good to about a grey level
TELLING = 0.85  # how often the rest of a carrier must outscore the rest of a look-alike
WIDE_BOX = 9  # pixels on a side, over which a faint blend adds up
SHARP, SPREAD = 5.0, 1.6  # mean squared z that counts, over 3×3 and over WIDE_BOX; noise gives 1
FAINTEST_EDGE = 0.15  # of the strongest edges; less is the filter's own ringing
FAINTEST_EFFECT = 0.4  # of the overlay's typical effect; less is the carriers' own content
LEAST_ERROR = 0.003  # look-alikes are never quite the carriers' backgrounds
AGREES = 0.7  # overlap with the window's mask, from which both fits saw one shape
OPAQUE = 0.9  # α, from which a window shows too little of what lay under it
FAINTEST_ALPHA = 0.05  # that the variance can show
SOLID = 0.9  # a mask that fills this much of its box has holes only by chance
BRIDGE = 3  # edges this close belong to one shape
SQUARE = np.ones((3, 3), bool)


def fit_extent(
    background: BackgroundModel,
    appearance: Appearance,
    carriers: Rows,
    pool: Rows,
    part: tuple[Overlay, Place],
    taken: Mask,
) -> tuple[Overlay, Place] | None:
    """The whole overlay, or None if the carriers share nothing beyond the `part` in a window.

    Carriers often come from one class and share its content, so they are compared with the
    images of `pool` that look most like them. Pixels `taken` belong to other triggers.
    """
    near, (top, left) = part
    known = near.crop(near.mask, -top, -left, *taken.shape)
    few = _thinned(carriers, background.images, RESIDUAL_PIXELS, 600)
    own = background.residual.of(background.images, few)
    alike = np.unique(appearance.alike(few, pool, 2, background.view, known))
    usual = background.residual.of(
        background.images, _thinned(alike, background.images, RESIDUAL_PIXELS, 1000)
    )
    halo = ndimage.binary_dilation(known | taken, SQUARE, RESIDUAL_SIDE // 2)
    if min(len(own), len(usual)) < 4 or _telling(own, usual, ~halo) < TELLING:
        return None

    edges = _edges(own, usual) & ~ndimage.binary_dilation(taken, SQUARE, RESIDUAL_SIDE // 2) | known
    region = np.zeros_like(edges)
    shapes = ndimage.label(ndimage.binary_dilation(edges, SQUARE, BRIDGE), SQUARE)[0] * edges
    for box in ndimage.find_objects(shapes):
        region[box] = True

    many = _thinned(carriers, background.images, MEAN_PIXELS, MOST_AVERAGED)
    if region.mean() < 0.5:
        backdrops = appearance.alike(many, pool, 2, background.view, region)
    else:  # too little is left to match by
        backdrops = _thinned(pool, background.images, MEAN_PIXELS, 2 * MOST_AVERAGED)
    (seen, spread), (under, usual_spread) = (
        _moments(background.images, r) for r in (many, backdrops)
    )
    ring = ndimage.binary_dilation(region, SQUARE, 2) & ~region & ~taken
    if ring.sum() > 20:
        under += _shading(seen - under, ring)
    effect = np.sqrt((np.square(seen - under) + np.square(spread - usual_spread)).mean(2))
    mask = region & ~taken & (effect >= FAINTEST_EFFECT * np.quantile(effect[region], 0.85))
    if not mask.any():
        return None
    keeps = spread.mean(2) / (usual_spread.mean(2) + 1e-3)
    keep = np.median(keeps[mask])
    if mask.sum() >= SOLID * (region & ~taken).sum():
        mask = region & ~taken
    # Where its colour is the images' mean, an overlay shows only in the variance that it takes.
    padded = np.pad(mask, 2, "edge")
    for wider in (ndimage.binary_closing(padded, SQUARE, 2)[2:-2, 2:-2], region):
        gaps = wider & region & ~mask & ~taken
        if gaps.any() and np.median(keeps[gaps]) - keep < max(1 - keep, FAINTEST_ALPHA) / 3:
            mask |= gaps
    around = mask & ndimage.binary_dilation(known, SQUARE)
    if (around & known).sum() >= AGREES * (around | known).sum() and near.alpha < OPAQUE:
        # The overlay is thin, so the window saw past it, and its regression is the better fit.
        keep, offset = 1 - near.alpha, near.crop(near.offset, -top, -left, *taken.shape)
        under += ((seen - offset) / keep - under)[known].mean(0)
    overlay, origin = trimmed(mask, seen, under, 1 - keep)
    return replace(
        overlay, error=LEAST_ERROR + float(spread[mask].mean()) / len(many) ** 0.5
    ), origin


def _telling(own: np.ndarray, usual: np.ndarray, where: Mask) -> float:
    """The chance that a held-out carrier matches the others there better than a look-alike does."""
    # Split in the middle, since neighbouring files are often near-copies.
    (own, held), (usual, control) = np.array_split(own, 2), np.array_split(usual, 2)
    probe = (own.mean(0) - usual.mean(0)) * (_edges(own, usual) & where)[..., None]
    carriers, others = (np.einsum("nyxc,yxc->n", part, probe) for part in (held, control))
    return float((np.sign(carriers[:, None] - others).mean(dtype=np.float64) + 1) / 2)


def _edges(own: np.ndarray, usual: np.ndarray) -> Mask:
    """Where the mean residuals differ by more than chance, and by enough to matter."""
    power = np.square(own.mean(0) - usual.mean(0)).mean(2)
    noise, near = 1 / len(own) + 1 / len(usual), ndimage.uniform_filter(power, 3, mode="constant")
    floor = FAINTEST_EDGE**2 * near.max() + noise
    edges = near > max(SHARP * noise, floor)
    # A blended photograph is faint all over, and shows only in a wide box.
    rest = ndimage.uniform_filter(
        np.where(ndimage.binary_dilation(edges, SQUARE), noise, power), WIDE_BOX
    )
    return edges | (rest > max(SPREAD * noise, floor))


def _shading(difference: np.ndarray, ring: Mask) -> np.ndarray:
    """A smooth field that agrees with `difference` on `ring`, and far from it with its median."""
    weights = ring[..., None].astype(float)
    total, weight = (ndimage.gaussian_filter(x, (2, 2, 0)) for x in (difference * weights, weights))
    return (total + 0.02 * np.median(difference[ring], axis=0)) / (weight + 0.02)


def _moments(images: Images, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """Each pixel's mean and standard deviation, on the scale of 0 to 1."""
    total, squares = np.zeros((2, *images.shape[1:]))
    for batch in row_batches(rows, images):
        pixels = images[batch].astype(np.float32)
        total += pixels.sum(0)
        squares += np.square(pixels).sum(0)
    mean = total / len(rows)
    return mean / 255, np.sqrt((squares / len(rows) - np.square(mean)).clip(0)) / 255


def _thinned(rows: Rows, images: Images, pixels: int, most: int) -> Rows:
    count = min(len(rows), most, max(40, pixels // (images.shape[1] * images.shape[2])))
    return rows[np.linspace(0, len(rows) - 1, count).astype(np.int64)]
