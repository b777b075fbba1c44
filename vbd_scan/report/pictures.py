"""Small pictures that live inside the page."""

import base64
from dataclasses import dataclass, replace

import cv2
import numpy as np

from vbd_scan.bundle.manifest import Bundle, Trigger
from vbd_scan.bundle.pictures import mask_of, member_image
from vbd_scan.imaging.views import Image, Mask, View

MAX_PNG_BYTES = 16_000  # a 64×64 photograph fits, so small triggers keep every pixel
BEST_PNG_RATIO = 64  # no photograph shrinks so far, and trying costs ten times what a JPEG does
JPEG_QUALITY = 88
MAX_OUTLINE_STROKES = 300  # a mask more ragged than this is outlined by its box
CLOSE_UP_MARGIN = 2  # pixels of context, at least
CLEAR = 128  # the grey that stands for "transparent", as in the paper's figures

Box = tuple[int, int, int, int]  # top, left, height, width


@dataclass(frozen=True)
class Picture:
    uri: str  # a data: URI
    height: int
    width: int
    outline: str = ""  # an SVG path to draw over it, in its pixels


def fitted(image: Image, side: int, png_bytes: int = MAX_PNG_BYTES) -> Picture:
    """`image`, shrunk if it is longer than `side`. The browser enlarges small ones."""
    height, width = image.shape[:2]
    scale = min(1.0, side / max(height, width))
    height, width = max(1, round(height * scale)), max(1, round(width * scale))
    pixels = np.ascontiguousarray(View(height, width).of(image)[..., ::-1])
    kind, data = "png", None
    if pixels.size <= BEST_PNG_RATIO * png_bytes:
        data = cv2.imencode(".png", pixels, [cv2.IMWRITE_PNG_COMPRESSION, 6])[1]
    if data is None or data.size > png_bytes:
        quality = [cv2.IMWRITE_JPEG_QUALITY, JPEG_QUALITY]
        full_colour = [cv2.IMWRITE_JPEG_SAMPLING_FACTOR, cv2.IMWRITE_JPEG_SAMPLING_FACTOR_444]
        kind, data = "jpeg", cv2.imencode(".jpg", pixels, quality + full_colour)[1]
    uri = f"data:image/{kind};base64,{base64.b64encode(data.tobytes()).decode()}"
    return Picture(uri, height, width)


def pattern_of(bundle: Bundle, trigger: Trigger) -> Image:
    """The trigger's colours, on grey where it leaves the image alone."""
    inside = mask_of(bundle, trigger)[..., None]
    return np.where(inside, member_image(bundle, trigger.pattern), np.uint8(CLEAR))


def outlined(image: Image, mask: Mask, side: int) -> Picture:
    """`image`, with `mask` outlined."""
    picture = fitted(image, side)
    return replace(picture, outline=outline_of(mask, picture))


def boxed(image: Image, box: Box, view: View, side: int) -> Picture:
    """`image`, with `box` outlined if it shows all of `view`."""
    if image.shape[:2] != (view.height, view.width):
        return fitted(image, side)
    top, left, height, width = box
    mask = np.zeros(image.shape[:2], np.bool_)
    mask[top : top + height, left : left + width] = True
    return outlined(image, mask, side)


def close_up(mask: Mask, under: float) -> tuple[slice, slice] | None:
    """A square round `mask`, if the mask spans less than the share `under` of the image."""
    left, top, width, height = cv2.boundingRect(mask.astype(np.uint8))
    extent = max(height, width)
    if not 0 < extent < under * max(mask.shape):
        return None
    side = extent + 2 * max(CLOSE_UP_MARGIN, extent // 4)
    top = max(0, min(top - (side - height) // 2, mask.shape[0] - side))
    left = max(0, min(left - (side - width) // 2, mask.shape[1] - side))
    return slice(top, top + side), slice(left, left + side)


def outline_of(mask: Mask, picture: Picture) -> str:
    """An SVG path along the pixel edges of `mask`, as it lies on `picture`."""
    mask = View(*mask.shape).onto(mask, picture.height, picture.width)
    padded = np.pad(mask, 1)
    across = [f"M{start} {at}H{stop}" for at, start, stop in _edges(padded)]
    down = [f"M{at} {start}V{stop}" for at, start, stop in _edges(padded.T)]
    if len(across) + len(down) <= MAX_OUTLINE_STROKES:
        return "".join(across + down)
    left, top, width, height = cv2.boundingRect(mask.astype(np.uint8))
    return f"M{left} {top}h{width}v{height}h{-width}z"


def _edges(padded: Mask) -> list[tuple[int, int, int]]:
    """Each run along which two rows differ: the line between them, its start and its end."""
    turns = np.diff((padded[1:] != padded[:-1]).astype(np.int8), axis=1)
    (lines, starts), (_, stops) = np.nonzero(turns > 0), np.nonzero(turns < 0)
    return list(zip(lines.tolist(), starts.tolist(), stops.tolist(), strict=True))
