"""Whether pixels are a map of labels or a photograph, where names leave that open."""

from typing import NamedTuple

import numpy as np

from vbd_scan.datasets.sources.entries import Source
from vbd_scan.errors import ImageError
from vbd_scan.imaging.decode import decode

_MOST_LABELS = 64  # colours in one mask; a photograph of 32×32 has hundreds
_PIXELS_A_LABEL = 8
_FLAT_SHARE = 0.7  # of pixels that equal their neighbour, as in a mask that was saved as JPEG
_SAMPLE_LINES = 64


class Look(NamedTuple):
    """A picture may be neither, like a drawing or a file that cannot be read."""

    is_map: bool = False
    is_photograph: bool = False


def look_of(source: Source) -> Look:
    try:
        decoded = decode(source.read())
    except ImageError:
        return Look()
    image = decoded.image
    lines = image[:: max(1, len(image) // _SAMPLE_LINES)].astype(np.uint32)
    colours = lines[..., 0] << 16 | lines[..., 1] << 8 | lines[..., 2]
    few = len(np.unique(colours)) <= min(_MOST_LABELS, colours.size // _PIXELS_A_LABEL)
    flat = np.count_nonzero(colours[:, 1:] == colours[:, :-1]) >= _FLAT_SHARE * colours.size
    return Look(few and not decoded.jpeg_quality, not few and not flat)
