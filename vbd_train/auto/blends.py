"""Synthetic examples for a detector: the dataset's own windows, with and without an overlay."""

from collections.abc import Sequence

import cv2
import numpy as np

from vbd_scan.views import Images
from vbd_train.auto.overlay import Overlay
from vbd_train.auto.scene import Scene
from vbd_train.auto.windows import Place, cut_padded
from vbd_train.dataset import Rows

JITTER = 0.05  # of the overlay's strength, for the error of its fit
STRONGER, WEAKER = 0.1, 0.03  # the shares of blends at quite another α
STRONGEST = 4.0  # times the fitted strength
JPEG_BLOCK = 16  # with colour at half the resolution


def blends(
    scene: Scene,
    overlay: Overlay,
    origin: Place,
    places: Sequence[Place],
    rows: Rows,
    rng: np.random.Generator,
    varied: bool = True,
) -> tuple[Images, Images]:
    """Clean and blended windows (n, K, side, side, 3) at `places`, for an overlay at `origin`.

    Where `varied`, backgrounds also come from other places and α strays, as training needs.
    """
    strength = _strengths(overlay.alpha, len(rows), rng, varied)[:, None]
    quality = scene.jpeg_quality[rows]
    side, pairs = scene.snug_model.side, []
    for top, left in places:
        # A trigger that was saved as JPEG is marked by the blocks that it lies in.
        (y, height), (x, width) = (_span(at, side, quality.any()) for at in (top, left))
        clean = _backgrounds(scene, rows, (y, x, height, width), rng, varied, quality > 0)
        offset, cover = overlay.terms(y - origin[0], x - origin[1], height, width)
        changed = np.flatnonzero((offset != 0) | (cover != 0))
        blended = clean.copy()
        under = clean.reshape(len(rows), -1)[:, changed].astype(np.float32)
        under += strength * (255 * offset.ravel()[changed] - cover.ravel()[changed] * under)
        blended.reshape(len(rows), -1)[:, changed] = np.rint(under).clip(0, 255)
        window = np.s_[:, top - y : top - y + side, left - x : left - x + side]
        pairs.append([_as_saved(patches, quality)[window] for patches in (clean, blended)])
    clean, blended = (np.stack(kind, 1) for kind in zip(*pairs, strict=True))
    return clean, blended


def _strengths(alpha: float, count: int, rng: np.random.Generator, varied: bool) -> np.ndarray:
    """Each blend's α, as a multiple of the fitted one. An opaque overlay is known exactly."""
    strength = 1 + JITTER * min(1, (1 - alpha) / alpha) * rng.standard_normal(count)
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


def _backgrounds(
    scene: Scene,
    rows: Rows,
    box: tuple[int, int, int, int],
    rng: np.random.Generator,
    varied: bool,
    compressed: np.ndarray,
) -> Images:
    """A third from the box itself, a third slid along the edge that it touches, a third anywhere."""
    kind = rng.integers(3, size=len(rows)) if varied else np.zeros(len(rows), np.int64)
    rooms = [
        max(0, whole - part) for whole, part in zip(scene.images.shape[1:3], box[2:], strict=True)
    ]
    at_edge = [start <= 0 or start >= room for start, room in zip(box[:2], rooms, strict=True)]
    if all(at_edge):  # a corner slides along either edge
        holds = [(which := rng.random(len(rows)) < 0.5), ~which]
    else:
        holds = [np.full(len(rows), edge) for edge in at_edge]
    starts = []
    for start, room, hold in zip(box[:2], rooms, holds, strict=True):
        moved = np.where(
            (kind == 0) | (kind == 1) & hold, start, rng.integers(room + 1, size=len(rows))
        )
        # On its own grid a saved image is already rounded, so a blend would be rounded always alike.
        nudge = rng.integers(1, 4, len(rows)) * np.where(2 * moved < room, 1, -1)
        starts.append(moved + nudge * (compressed & ((moved - start) % 8 == 0)))
    patches = cut_padded(scene.images, rows, *starts, *box[2:])
    mirrored = (kind == 2) & (rng.random(len(rows)) < 0.5)
    patches[mirrored] = patches[mirrored, :, ::-1]
    return patches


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
