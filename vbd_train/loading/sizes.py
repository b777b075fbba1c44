"""Which views of its images a dataset is searched in."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from vbd_scan.imaging.views import CORNERS, View

ODD_SHARE, ODD_FILES = 0.02, 5  # up to either, files of another size do not make a set mixed
MAX_OWN_PIXELS = 640 * 640  # the search's cost grows with the pixels; 640×480 is common
MAX_LARGE_SIDE = 640  # for larger images of one size
LARGE_CORNER = 128  # what such images keep at full resolution, where triggers are usually put
MAX_MIXED_SIDE = 320  # a trigger that scales with the image survives this
CORNER_PERCENTILE = 5  # of the short side, so that nearly every image fills a corner view
CORNER_SIDES = (16, 64)


def choose_views(sizes: Sequence[tuple[int, int]]) -> tuple[View, ...]:
    """The views for images of these (height, width), the whole image first."""
    (height, width), count = Counter(sizes).most_common(1)[0]
    odd = len(sizes) - count
    if odd <= max(ODD_SHARE * len(sizes), ODD_FILES) and odd < count:
        if height * width <= MAX_OWN_PIXELS:
            return (View(height, width),)
        whole, side = _fitted(height, width, MAX_LARGE_SIDE), min(LARGE_CORNER, height, width)
    else:
        if odd < count and height * width <= MAX_OWN_PIXELS:
            whole = View(height, width)  # most images need no resizing
        else:
            middle = np.median(sizes, axis=0)
            whole = _fitted(middle[0], middle[1], MAX_MIXED_SIDE)
        side = int(np.clip(np.percentile(np.min(sizes, axis=1), CORNER_PERCENTILE), *CORNER_SIDES))
    return (whole, *(View(side, side, corner) for corner in CORNERS))


def _fitted(height: float, width: float, longest: int) -> View:
    scale = min(1, longest / max(height, width))
    return View(max(1, round(height * scale)), max(1, round(width * scale)))
