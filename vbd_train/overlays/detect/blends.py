"""Synthetic examples for a detector: the dataset's own windows, with and without an overlay."""

from collections.abc import Sequence

import cv2
import numpy as np

from vbd_scan.imaging.views import Images
from vbd_train.dataset import Rows
from vbd_train.overlays.background.model import BackgroundModel
from vbd_train.overlays.background.windows import JPEG_BLOCK, Place, cut_padded
from vbd_train.overlays.overlay import Overlay

FIT_ERROR = 0.05  # of the overlay's strength, for the error of its fit
STRONGER, WEAKER = 0.1, 0.03  # the shares of blends at quite another α
STRONGEST = 4.0  # times the fitted strength, since attackers strike harder than they train


def blends(
    background: BackgroundModel,
    overlay: Overlay,
    origin: Place,
    places: Sequence[Place],
    rows: Rows,
    rng: np.random.Generator,
    varied: bool = True,
    mirror: np.ndarray | bool = False,
) -> tuple[Images, Images]:
    """Clean and blended windows (n, K, side, side, 3) at `places`, for an overlay at `origin`.

    Where `varied`, backgrounds also come from other places and α strays, as training needs.
    Rows to `mirror` never give their own window, which may hold a carrier not yet found.
    """
    strength = _strengths(overlay.alpha, len(rows), rng, varied)[:, None]
    slack = rng.standard_normal((len(rows), 2), np.float32)  # for errors of shading and of α
    quality = background.jpeg_quality[rows]
    side, pairs = background.detector_model.side, []
    rooms = np.array([[background.view.height], [background.view.width]]) - side
    moves, mirrored = _moves(places, rooms, len(rows), rng, varied)
    mirrored |= mirror & ~moves.any(0)
    for top, left in places:
        # A trigger that was saved as JPEG is marked by the blocks that it lies in.
        (y, height), (x, width) = (_span(at, side, bool(quality.any())) for at in (top, left))
        place = np.array([[top], [left]])
        source = (place + moves) % (rooms + 1)
        # On its own grid a saved image is rounded already, so all blends would be rounded alike.
        nudge = rng.integers(1, 4, source.shape) * np.where(2 * source < rooms, 1, -1)
        down, across = source - place + nudge * ((quality > 0) & ((source - place) % 8 == 0))
        lefts = np.where(mirrored, background.view.width - width - x - across, x + across)
        clean = cut_padded(background.images, rows, y + down, lefts, height, width)
        clean[mirrored] = clean[mirrored, :, ::-1]
        offset, cover = overlay.terms(y - origin[0], x - origin[1], height, width)
        changed = np.flatnonzero((offset != 0) | (cover != 0))
        blended = clean.copy()
        under = clean.reshape(len(rows), -1)[:, changed].astype(np.float32)
        under += strength * (255 * offset.ravel()[changed] - cover.ravel()[changed] * under)
        if overlay.error:
            under += 255 * overlay.error * slack[:, :1] + 4 * overlay.error * slack[:, 1:] * (
                128 - under
            )
        blended.reshape(len(rows), -1)[:, changed] = np.rint(under).clip(0, 255)
        window = np.s_[:, top - y : top - y + side, left - x : left - x + side]
        pairs.append([_as_saved(patches, quality)[window] for patches in (clean, blended)])
    clean, blended = (np.stack(kind, 1) for kind in zip(*pairs, strict=True))
    return clean, blended


def _strengths(alpha: float, count: int, rng: np.random.Generator, varied: bool) -> np.ndarray:
    """Each blend's α, as a multiple of the fitted one. An opaque overlay is known exactly."""
    strength = 1 + FIT_ERROR * min(1, (1 - alpha) / alpha) * rng.standard_normal(count)
    if varied:
        kind, most = rng.random(count), min(1 / alpha, STRONGEST)
        strength = np.where(kind < STRONGER, rng.uniform(1, most, count), strength)
        strength = np.where(kind > 1 - WEAKER, rng.uniform(0.5, 1, count), strength)
    return strength.astype(np.float32)


def _span(start: int, side: int, in_blocks: bool) -> tuple[int, int]:
    """The start and length of what must be blended to give a window."""
    if not in_blocks:
        return start, side
    first = start - start % JPEG_BLOCK
    return first, -((first - start - side) // JPEG_BLOCK) * JPEG_BLOCK


def _moves(
    places: Sequence[Place], rooms: np.ndarray, count: int, rng: np.random.Generator, varied: bool
) -> tuple[np.ndarray, np.ndarray]:
    """How far down and across (2, n) each background is taken from, and whether it is mirrored.

    A third stay, a third slide along the edge that they touch, and a third come from anywhere.
    An image's windows move together, since content such as a horizon runs through several.
    """
    kind = rng.integers(3 if varied else 1, size=count)
    at_edge = (np.min(places, 0) == 0) | (np.max(places, 0) == rooms[:, 0])
    holds = np.repeat(at_edge[:, None], count, 1)
    if holds.all():  # a corner slides along either edge
        holds[rng.integers(2, size=count), np.arange(count)] = False
    moves = rng.integers(rooms + 1, size=(2, count)) * ((kind == 2) | (kind == 1) & ~holds)
    return moves, (kind > 0) & (rng.random(count) < 0.5)


def _as_saved(patches: Images, qualities: np.ndarray) -> Images:
    """Each patch through JPEG at its quality, or as it is where that is 0."""
    height, width = patches.shape[1:3]
    for quality in np.unique(qualities[qualities > 0]):
        chosen = np.flatnonzero(qualities == quality)
        for part in np.array_split(chosen, len(chosen) // 1000 + 1):
            column = np.ascontiguousarray(patches[part].reshape(-1, width, 3)[..., ::-1])
            data = cv2.imencode(".jpg", column, [cv2.IMWRITE_JPEG_QUALITY, int(quality)])[1]
            decoded = np.asarray(cv2.imdecode(data, cv2.IMREAD_COLOR_RGB))
            patches[part] = decoded.reshape(-1, height, width, 3)
    return patches
