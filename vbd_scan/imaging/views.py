"""The fixed-size arrays that detectors read, cut or scaled from images of any size."""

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
