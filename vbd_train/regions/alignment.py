"""Aligning the crops of a nominated region, and finding how far their agreement reaches."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import cv2
import numpy as np
from scipy import ndimage

from vbd_scan.bundle.templates import SIDE
from vbd_scan.engine.poses import Poses, Windows
from vbd_scan.engine.template import PLACES, Template, cosines, places_in, unit_gradients
from vbd_train.dataset import Floats

FILL = 0.7  # of a window's side that its region spans
FIRST_FILL = 0.45  # likewise, for a keypoint's patch
ASLANT = 0.93  # of its diagonal: a square gets about the same frame at every angle
AGREED = 0.55  # the length of the mean of unit gradients, where crops are taken to agree
CORE = 8  # crops, the nearest to the seed, from which the first template is made
STEPS, MOST_ROUNDS = 2, 6
BRIDGE = 3  # pixels; parts that are twice this apart, such as letters, are one picture
SHIFT = 3  # pixels by which a template is moved, to see whether it is only an edge
ENLARGED = 1.4  # likewise, whether it is only a corner
INTRICATE = 0.55  # the detail that natural shapes reached, at most


@dataclass(frozen=True)
class Aligned:
    poses: Poses
    template: Template
    matches: np.ndarray  # of each crop, with the mean of the others


class _Frame(NamedTuple):
    poses: Poses
    rest: Poses  # of the nominees past the CORE
    template: Template
    match: float


def align(nominees: Poses, windows: Windows, least: float = 0.0) -> Aligned | None:
    """The nominees that agree, in a frame that fits what they share. None if that is nothing.

    It gives up as soon as they match under `least`. A long word is a mere bar in a template of
    SIDE pixels, so where the whole has little detail, the frame is the widest that has enough.
    """
    upright = abs(nominees.axes[0]) / nominees.axes[0]  # so that people see it as it was pasted
    nominees = nominees.moved(0, upright / FIRST_FILL)
    frames = list(_growing(nominees[:CORE], nominees[CORE:], windows, least))
    if not frames:
        return None
    intricate = (f for f in reversed(frames) if detail_of(f.template, f.match) >= INTRICATE)
    poses, rest, template, _ = next(intricate, frames[-1])
    if len(rest):
        poses += template.fitted(rest, windows, STEPS)
    return settled(poses, template.mask, windows, CORE)


def _growing(poses: Poses, rest: Poses, windows: Windows, least: float) -> Iterator[_Frame]:
    """Each frame on the way to the one that their agreement fills as it should."""
    mask = np.abs(PLACES) < FIRST_FILL
    for _ in range(MOST_ROUNDS):
        for _ in range(STEPS):
            seen = unit_gradients(windows, poses)
            poses = Template(seen.mean(0), mask).stepped(poses, seen)
        seen = unit_gradients(windows, poses)
        found = agreement(seen)
        if found is None or (match := float(np.median(_left_out(seen, found)))) < least:
            return
        template, (centre, axis) = Template(seen.mean(0), found), _frame(found)
        fits = abs(centre) < 0.1 and abs(np.log(axis)) < 0.12
        if len(rest) and not fits:
            rest = template.fitted(rest, windows, 1)
        yield _Frame(poses, rest, template, match)
        if fits:
            return
        poses, rest = poses.moved(centre, axis), rest.moved(centre, axis)
        mask = _reframed(found, centre, axis)


def settled(poses: Poses, mask: np.ndarray, windows: Windows, trusted: int) -> Aligned:
    """Those that match the first `trusted` about as well as those match each other."""
    seen = unit_gradients(windows, poses)
    matches = Template(seen[:trusted].mean(0), mask).matches(seen)
    matches[:trusted] = _left_out(seen[:trusted], mask)
    kept = matches >= 0.75 * np.median(matches[:trusted])
    kept |= matches == matches.max()
    poses, seen = poses[kept], seen[kept]
    return Aligned(poses, Template(seen.mean(0), mask), _left_out(seen, mask))


def detail_of(template: Template, match: float) -> float:
    """By how much its copies' `match` tops its own when it is moved, or enlarged about any point.

    An edge or stripes slide along themselves, and a corner or an arc grows into itself.
    """
    moved = np.pad(template.gradients, [(SHIFT, SHIFT)] * 2 + [(0, 0)], "edge")
    ring = np.rint(SHIFT * np.exp(1j * np.pi * np.arange(8) / 8)) + SHIFT * (1 + 1j)
    slid = [moved[int(z.imag) :, int(z.real) :][:SIDE, :SIDE] for z in ring]
    larger = cv2.resize(template.gradients, None, fx=ENLARGED, fy=ENLARGED)
    places = range(len(larger) - SIDE + 1)
    grown = [larger[y : y + SIDE, x : x + SIDE] for y in places for x in places]
    gaps = [match - float(template.matches(np.stack(parts)).max()) for parts in (slid, grown)]
    return min(gaps[0], 2 * gaps[1])  # at one of so many places, any picture half matches itself


def agreement(seen: Floats) -> np.ndarray | None:
    """The hull of the patch, at the window's middle, where the crops' gradients agree."""
    count, side = seen.shape[:2]
    if count < 2:
        return None
    power = np.square(seen).sum((0, 3))
    shared = (np.square(seen.sum(0)).sum(2) - power) / (count * (count - 1))
    agreed = ndimage.gaussian_filter(shared, 1.0) > AGREED**2
    parts, _ = ndimage.label(ndimage.binary_dilation(agreed, iterations=BRIDGE))
    near = np.unique(parts[agreed & (np.abs(places_in(side)) < FIRST_FILL * SIDE / side)])
    points = np.argwhere(agreed & np.isin(parts, near))[:, ::-1].astype(np.int32)
    if len(points) < SIDE:
        return None
    return cv2.fillConvexPoly(np.zeros((side, side), np.uint8), cv2.convexHull(points), [1]) > 0


def _frame(mask: np.ndarray) -> tuple[complex, float]:
    """The centre and half side of the window that `mask` would fill as it should."""
    x, y = PLACES.real[mask], PLACES.imag[mask]
    diagonal = max(np.ptp(x + y), np.ptp(x - y)) / 2**0.5
    half = max(np.ptp(x), np.ptp(y), ASLANT * diagonal) / 2 + 1 / SIDE
    return complex(x.min() + x.max(), y.min() + y.max()) / 2, float(half / FILL)


def _reframed(mask: np.ndarray, centre: complex, axis: float) -> np.ndarray:
    old = ((centre + axis * PLACES) + (1 + 1j)) * SIDE / 2 - (0.5 + 0.5j)
    return ndimage.map_coordinates(mask.astype(np.float32), [old.imag, old.real], order=1) > 0.5


def _left_out(seen: Floats, mask: np.ndarray) -> np.ndarray:
    own = seen[:, mask]
    return cosines(own, own.sum(0) - own)
