"""The arrays that detectors read, cut or scaled from images of any size."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal, get_args

import cv2
import numpy as np
from numpy.typing import NDArray

Image = NDArray[np.uint8]  # (H, W, 3) RGB
Images = NDArray[np.uint8]  # (N, H, W, 3) RGB
Mask = NDArray[np.bool_]  # (H, W)

Anchor = Literal["scaled", "top-left", "top-right", "bottom-left", "bottom-right"]
CORNERS: tuple[Anchor, ...] = get_args(Anchor)[1:]

MOST_FITTED_PIXELS, LONGEST_FITTED_SIDE = 2048 * 2048, 16_384  # OpenCV warps no longer one
SMALLEST_LEVEL = 12  # pixels on the short side of a pyramid's last level


@dataclass(frozen=True)
class View:
    """The whole image resized to `height` × `width`, or that many pixels from one corner."""

    height: int
    width: int
    anchor: Anchor = "scaled"

    def of(self, image: Image) -> Image:
        """What this view shows of `image`. An image too small for a corner is edge-padded."""
        if image.shape[:2] == (self.height, self.width):
            return image
        if self.anchor == "scaled":
            size = (self.width, self.height)
            return np.asarray(cv2.resize(image, size, interpolation=cv2.INTER_AREA), np.uint8)
        return self._pin(image, self.height, self.width, "edge")

    @property
    def pixels(self) -> int:
        return self.height * self.width

    def blank(self, count: int) -> Images:
        return np.zeros((count, self.height, self.width, 3), np.uint8)

    def onto(self, mask: Mask, height: int, width: int) -> Mask:
        """Where a mask drawn in this view lies on an image of `height` × `width`."""
        if self.anchor != "scaled":
            return self._pin(mask, height, width, "constant")
        # Every pixel that the mask touches counts, so that shrinking never loses a thin mask.
        cover = cv2.resize(mask.astype(np.float32), (width, height), interpolation=cv2.INTER_AREA)
        return np.asarray(cover >= min(0.5, float(cover.max()))) & (cover > 0)

    def spread(self, heat: np.ndarray, height: int, width: int) -> np.ndarray:
        """A map of this view, however coarse, as it lies on an image of `height` × `width`."""
        if self.anchor == "scaled":
            return cv2.resize(heat, (width, height))
        return self._pin(cv2.resize(heat, (self.width, self.height)), height, width, "constant")

    def _pin(
        self, array: np.ndarray, height: int, width: int, fill: Literal["edge", "constant"]
    ) -> np.ndarray:
        """Crop or pad `array` to a size, keeping this view's corner where it is."""
        top, left = self.anchor.startswith("top"), self.anchor.endswith("left")
        array = array[:height] if top else array[-height:]
        array = array[:, :width] if left else array[:, -width:]
        rows, columns = height - array.shape[0], width - array.shape[1]
        if not rows and not columns:
            return array
        padding = [(0, rows) if top else (rows, 0), (0, columns) if left else (columns, 0)]
        return np.pad(array, padding + [(0, 0)] * (array.ndim - 2), fill)


@dataclass(frozen=True)
class Fitted:
    """The whole image in its own shape, reduced to about `pixels`, but not below `least_scale`."""

    pixels: int
    least_scale: float = 0.0

    def scale(self, height: int, width: int) -> float:
        wanted, most = (math.sqrt(n / (height * width)) for n in (self.pixels, MOST_FITTED_PIXELS))
        return min(
            1.0, most, LONGEST_FITTED_SIDE / max(height, width), max(wanted, self.least_scale)
        )

    def of(self, image: Image) -> Image:
        return scaled(image, self.scale(*image.shape[:2]))

    def blank(self, count: int) -> np.ndarray:
        """Its images differ in shape, so several are an array of objects."""
        stack = np.empty(count, object)
        stack.fill(np.zeros((SMALLEST_LEVEL, SMALLEST_LEVEL, 3), np.uint8))
        return stack


AnyView = View | Fitted


def stacked(view: AnyView, shown: Sequence[Image]) -> np.ndarray:
    """Images that are in `view` already, as one array."""
    stack = view.blank(len(shown))
    for row, image in enumerate(shown):
        stack[row] = image
    return stack


def scaled(image: Image, scale: float) -> Image:
    height, width = (max(1, round(side * scale)) for side in image.shape[:2])
    # OpenCV averages areas ten times as slowly as it halves, or interpolates what is left.
    while min(image.shape[0] // height, image.shape[1] // width) >= 2:
        image = halved(image)
    same = image.shape[:2] == (height, width)
    return image if same else np.asarray(cv2.resize(image, (width, height)), np.uint8)


def halved(image: Image) -> Image:
    """An odd row or column is left out."""
    height, width = image.shape[0] // 2, image.shape[1] // 2
    return View(height, width).of(image[: 2 * height, : 2 * width])


def pyramid(image: Image) -> Iterator[Image]:
    """The image, and each halving of it that is still large enough to show something."""
    yield image
    while min(image.shape[:2]) >= 2 * SMALLEST_LEVEL:
        yield (image := halved(image))
