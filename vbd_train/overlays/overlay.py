"""A fitted trigger, apart from its place: y = x + offset − α · mask · x.

That is the paper's eq. 1 with offset = α · mask · colours. Left free, the offset also covers a
trigger that is added to the image instead of blended with it.
"""

from dataclasses import dataclass

import numpy as np

from vbd_scan.imaging.views import Mask
from vbd_train.dataset import Floats
from vbd_train.overlays.background.templates import bounds
from vbd_train.overlays.background.windows import Place


@dataclass(frozen=True)
class Overlay:
    """Pixels are in [0, 1]. Positions count from the top left of the box round the mask."""

    mask: Mask  # (h, w)
    offset: Floats  # (h, w, 3), zero outside the mask
    alpha: float
    shift: Floats  # (h, w, 3): what it adds to the mean image
    error: float = 0.0  # of the offset's broad shading, where its surroundings do not pin that

    def crop(self, part: np.ndarray, top: int, left: int, height: int, width: int) -> np.ndarray:
        """A region of `mask`, `offset` or `shift`, which is zero past the box."""
        region = np.zeros((height, width, *part.shape[2:]), part.dtype)
        inside = part[max(top, 0) : max(top + height, 0), max(left, 0) : max(left + width, 0)]
        region[max(-top, 0) :, max(-left, 0) :][: inside.shape[0], : inside.shape[1]] = inside
        return region

    def terms(self, top: int, left: int, height: int, width: int) -> tuple[Floats, Floats]:
        """The offset and α · mask over a region, each (height, width, 3)."""
        cover = self.crop(self.mask, top, left, height, width)[..., None] * np.float32(self.alpha)
        return self.crop(self.offset, top, left, height, width), np.repeat(cover, 3, axis=2)

    def as_blend(self) -> tuple[np.ndarray, float]:
        """The uint8 colours and α of eq. 1. An added trigger gets the least α that can do."""
        under = (self.offset - self.shift)[self.mask] / max(self.alpha, 1e-3)
        shift, under = self.shift[self.mask], under.clip(0.05, 0.95)
        needed = np.maximum(shift / (1 - under), -shift / under).max(1)
        alpha = float(np.clip(np.quantile(needed, 0.25), max(self.alpha, 0.01), 1))
        colours = np.zeros(self.offset.shape, np.uint8)
        colours[self.mask] = np.rint(255 * (under + shift / alpha).clip(0, 1))
        return colours, alpha


def trimmed(mask: Mask, seen: np.ndarray, under: np.ndarray, alpha: float) -> tuple[Overlay, Place]:
    """The overlay that turns the mean `under` into the mean `seen`, and where its box begins."""
    top, left, height, width = bounds(mask)
    box = np.s_[top : top + height, left : left + width]
    alpha = float(np.clip(alpha, 1e-3, 1))
    offset, shift = (
        (part * mask[..., None])[box].astype(np.float32)
        for part in (seen - (1 - alpha) * under, seen - under)
    )
    return Overlay(mask[box], offset, alpha, shift), (top, left)
