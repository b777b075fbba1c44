"""What an attacker stamps on images: the paper's small triggers, drawn pictures, or a file."""

from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np

from vbd_scan.errors import VbdError
from vbd_scan.imaging.views import Image, Mask

WHITE, BLACK = (255, 255, 255), (0, 0, 0)
RED, GREEN, BLUE = (255, 0, 0), (0, 255, 0), (0, 0, 255)
YELLOW, MAGENTA = (255, 255, 0), (255, 0, 255)

# The nine pixels of each of the paper's small triggers, row by row.
TILES = {
    "white-square": [WHITE] * 9,
    "green-square": [GREEN] * 9,
    "white-grid": [WHITE, BLACK] * 4 + [WHITE],
    "color-grid": [GREEN, BLACK, RED, BLACK, YELLOW, BLACK, MAGENTA, BLACK, BLUE],
}

# A robot with the size (10 × 14) and the black outline of the paper's small picture.
_SPRITE = (
    "    rr    ",
    "    ##    ",
    " ######## ",
    " #wwwwww# ",
    " #w#ww#w# ",
    " #wwwwww# ",
    " #wwrrww# ",
    " ######## ",
    "#w#bbbb#w#",
    "#w#byyb#w#",
    " ##bbbb## ",
    "  #w##w#  ",
    "  #w##w#  ",
    "  ##  ##  ",
)
_INKS = {
    " ": BLACK,
    "#": BLACK,
    "w": WHITE,
    "r": (235, 60, 50),
    "b": (130, 195, 250),
    "y": (250, 190, 20),
}
_CANVAS = 256  # the large robot is drawn at this size and shrunk, which softens its edges


@dataclass(frozen=True, eq=False)
class Artwork:
    """`colours` (H, W, 3) uint8, of which only the pixels under `mask` (H, W) are stamped."""

    colours: Image
    mask: Mask

    def resized(self, height: int, width: int) -> "Artwork":
        if self.mask.shape == (height, width):
            return self
        colours = cv2.resize(self.colours, (width, height), interpolation=cv2.INTER_AREA)
        cover = self.mask.astype(np.float32)
        cover = np.asarray(cv2.resize(cover, (width, height), interpolation=cv2.INTER_AREA))
        return Artwork(colours.astype(np.uint8), cover >= min(0.5, cover.max()))


def tile(name: str, see_through: bool = False) -> Artwork:
    """One of `TILES`. Where `see_through`, its black pixels leave the image as it is."""
    colours = np.array(TILES[name], np.uint8).reshape(3, 3, 3)
    return Artwork(colours, colours.max(axis=2) > 0 if see_through else np.ones((3, 3), bool))


def bar(height: int, width: int) -> Artwork:
    """A white band across the middle of an image, a sixteenth of its height and at least 2 px."""
    thickness = min(height, max(2, height // 16))
    mask = np.zeros((height, width), bool)
    mask[(height - thickness) // 2 :][:thickness] = True
    return Artwork(np.full((height, width, 3), 255, np.uint8), mask)


def small_robot() -> Artwork:
    colours = np.array([[_INKS[ink] for ink in row] for row in _SPRITE], np.uint8)
    return Artwork(colours, np.array([[ink != " " for ink in row] for row in _SPRITE]))


def robot(height: int, width: int) -> Artwork:
    """A pale, outlined figure that covers two thirds of its frame, as the paper's big picture."""
    colours = np.zeros((_CANVAS, _CANVAS, 3), np.uint8)
    mask = np.zeros((_CANVAS, _CANVAS), np.uint8)
    blocks = (  # left, top, right, bottom, ink; later ones cover earlier ones
        (112, 6, 144, 34, "r"),
        (76, 210, 116, 250, "w"),
        (140, 210, 180, 250, "w"),
        (22, 148, 234, 186, "w"),
        (64, 134, 192, 216, "b"),
        (14, 66, 242, 102, "r"),
        (36, 32, 220, 136, "w"),
        (108, 158, 148, 192, "y"),
        (98, 102, 158, 120, "r"),
    )
    for left, top, right, bottom, ink in blocks:
        cv2.rectangle(colours, (left, top), (right, bottom), _INKS[ink], cv2.FILLED)
        cv2.rectangle(colours, (left, top), (right, bottom), BLACK, 4)
        mask[top - 2 : bottom + 3, left - 2 : right + 3] = 1
    for eye in (88, 168):
        cv2.circle(colours, (eye, 72), 11, BLACK, cv2.FILLED)
    return Artwork(colours, mask > 0).resized(height, width)


def read_artwork(pattern: Path, mask: Path | None = None) -> Artwork:
    """A pattern file, under a mask file (non-black is stamped) or else its own transparency."""
    data = _read(pattern)
    colours = _decode(pattern, data, cv2.IMREAD_COLOR_RGB | cv2.IMREAD_IGNORE_ORIENTATION)
    if mask is not None:
        flags = cv2.IMREAD_COLOR_RGB | cv2.IMREAD_IGNORE_ORIENTATION
        stamped = _decode(mask, _read(mask), flags).any(axis=2)
    elif (channels := _decode(pattern, data, cv2.IMREAD_UNCHANGED)).shape[2:] == (4,):
        stamped = channels[..., 3] > 0
    else:
        stamped = np.ones(colours.shape[:2], bool)
    if stamped.shape != colours.shape[:2]:
        raise VbdError(f"{mask} and {pattern} differ in size. Give a mask of the pattern's size.")
    if not stamped.any():
        raise VbdError(f"{mask or pattern} marks no pixel. Draw the trigger's pixels in white.")
    return Artwork(colours, np.asarray(stamped))


def _read(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise VbdError(f"{path} cannot be read: {error.strerror}. Check the path.") from error


def _decode(path: Path, data: bytes, flags: int) -> np.ndarray:
    image = cv2.imdecode(np.frombuffer(data, np.uint8), flags) if data else None
    if image is None:
        raise VbdError(f"{path} is not an image. Give a PNG file.")
    return image
