"""How far a copied picture reaches past the part by which it was aligned.

A long word is aligned by a few of its letters. Those match much clutter, and all of them do not.
"""

from dataclasses import dataclass, replace

import cv2
import numpy as np

from vbd_scan.bundle.templates import SIDE
from vbd_scan.engine.poses import Poses, Windows
from vbd_scan.engine.template import Template, places_in, unit_gradients
from vbd_train.regions import matte as mattes
from vbd_train.regions.alignment import STEPS, agreement
from vbd_train.regions.matte import Matte, matte_of

REACH = 5  # times the part's window
LARGER = 1.5  # times the part's area, from which the rest is worth a frame of its own
FILL = 0.9  # of that frame's side
COMPARED = 24  # copies


@dataclass(frozen=True)
class Whole:
    """All of a picture. In its part's frame, its own has this `centre`, and is `span` as large."""

    matte: Matte
    part: Matte
    centre: complex = 0j
    span: float = 1.0

    def poses(self, part: Poses) -> Poses:
        return part.moved(self.centre, self.span)

    def with_mean(self, change: np.ndarray) -> "Whole":
        matte = self.matte.with_mean(change)
        return replace(self, matte=matte, part=matte if self.span == 1 else self.part)


def whole_of(poses: Poses, windows: Windows, mask: np.ndarray) -> Whole:
    """Only the part that the `poses` frame, unless its copies agree well beyond its `mask`."""
    part = matte_of(windows.at(poses, mattes.SIDE), mask)
    side, wide, found = REACH * SIDE, poses[:COMPARED].moved(0, REACH), mask
    for _ in range(STEPS + 1):  # an error of size or angle grows with the distance
        hull = agreement(seen := unit_gradients(windows, wide, side))
        if hull is None or hull.sum() < LARGER * mask.sum():
            return Whole(part, part)
        found, wide = hull, Template(seen.mean(0), hull).stepped(wide, seen)
    places = places_in(side)[found]
    low, high = (complex(end(places.real), end(places.imag)) for end in (np.min, np.max))
    centre, half = (low + high) / 2, max((high - low).real, (high - low).imag) / 2 / FILL
    middle = ((centre + 1 + 1j) * side - (1 + 1j)) / 2
    cut = [round(half * side)] * 2, (middle.real, middle.imag)
    agreed = cv2.getRectSubPix(found.astype(np.float32), *cut) > 0.5
    matte = matte_of(windows.at(wide.moved(centre, half), 2 * mattes.SIDE), agreed)
    return Whole(matte, part, REACH * centre, REACH * half)
