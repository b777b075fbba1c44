"""A copied region as a picture with transparency, and pasting that onto other photographs."""

from dataclasses import dataclass, replace
from functools import cached_property

import cv2
import numpy as np
from scipy import ndimage

from vbd_train.dataset import Floats

SIDE = 64  # of a matte as a rule, in pixels
NOISE = 3.0  # grey levels by which true copies still differ
STEADY = 0.3  # of the ground's spread, under which a pixel is taken to be the picture's
SOLID = 0.35  # of the greatest opacity, from which a pixel counts as part of the picture


@dataclass(frozen=True)
class Matte:
    """A carrier is `mean + (1 − alpha) × (what was there − ground)`, as in the paper's eq. 1."""

    mean: Floats  # (SIDE, SIDE, 3) of the aligned crops
    alpha: Floats  # (SIDE, SIDE)
    ground: Floats  # (SIDE, SIDE, 3) the mean of what lay under it, as far as that can be guessed

    @property
    def mask(self) -> np.ndarray:
        return self.alpha >= SOLID * self.alpha.max()

    @cached_property
    def outline(self) -> np.ndarray:
        """The corners of its hull, as complex numbers from −1 − i to 1 + i."""
        hull = cv2.convexHull(np.argwhere(self.mask)[:, ::-1].astype(np.int32))[:, 0]
        return (hull @ np.array([1, 1j]) + (0.5 + 0.5j)) * 2 / len(self.mask) - (1 + 1j)

    @cached_property
    def size(self) -> float:
        """In half sides: the root of its hull's area, or half its length if it is long."""
        corners = self.outline
        area = abs((corners.conj() * np.roll(corners, -1)).imag.sum() / 2)
        return float(max(area**0.5, np.abs(corners - corners[:, None]).max() / 2, 0.25))

    def with_mean(self, change: np.ndarray) -> "Matte":
        return replace(self, mean=(self.mean + change * self.alpha[..., None]).astype(np.float32))

    def layers(self) -> Floats:
        """(SIDE, SIDE, 4): the colours that it adds, and its opacity."""
        added = self.mean - (1 - self.alpha[..., None]) * self.ground
        return np.dstack([added, self.alpha])


def matte_of(crops: Floats, agreed: np.ndarray) -> Matte:
    """From aligned `crops` (N, SIDE, SIDE, 3), and the mask, of any size, in which they agree.

    Where a picture is opaque its crops do not vary, and where it is absent they vary as the ground
    round it does (paper, eq. 3).
    """
    inside = cv2.resize(agreed.astype(np.float32), crops.shape[1:3]) > 0.5
    around = ~inside if (~inside).any() else inside
    mean = crops.mean(0)
    # The light is taken out first: a sticker that is lit differently is no less opaque. What
    # follows the ground's brightness is no light, but the ground showing through.
    core = ndimage.distance_transform_edt(inside)
    own = crops[:, core >= core.max() / 2]
    light = (own * own.mean(0)).sum(1) / (np.square(own.mean(0)).sum(0) + 1)
    under = crops[:, around].mean(1) - mean[around].mean(0)
    light -= under * (under * light).sum(0) / (np.square(under).sum(0) + 1)
    apart = np.abs(crops - light[:, None, None] * mean).mean((0, 3))
    usual = np.abs(crops - mean).mean((0, 3))
    spread = ndimage.gaussian_filter(np.minimum(apart, usual), 0.8)
    # Its rim has no gradient of its own, as the ground differs, but its colours agree there too.
    steady = spread < STEADY * np.median(usual[around])
    inside = ndimage.binary_propagation(
        inside, mask=inside | ndimage.binary_opening(steady, iterations=2)
    )
    inside = ndimage.binary_dilation(inside & steady, iterations=2) | inside
    around = ~inside if (~inside).any() else inside
    alpha = (1.15 - (spread - NOISE).clip(0) / (np.median(usual[around]) * 0.8 + 1e-3)).clip(0, 1)
    feather = ndimage.gaussian_filter(ndimage.binary_erosion(inside).astype(np.float32), 1.0)
    near = ndimage.gaussian_filter(
        np.dstack([mean, np.ones_like(usual)]) * around[..., None], (10, 10, 0)
    )
    ground = near[..., :3] / (near[..., 3:] + 1e-9)
    mean = ground + feather[..., None] * (mean - ground)
    # On a plain ground nothing varies, so there it is only where it differs from the ground.
    shows = ndimage.grey_closing(np.abs(mean - ground).max(2), 9)
    shows /= 0.25 * np.quantile(shows[inside], 0.9) + 1e-3
    alpha *= feather * (shows + max(0, np.median(usual[around]) / (4 * NOISE) - 1)).clip(0, 1)
    return Matte(*(part.astype(np.float32) for part in (mean, alpha.clip(1e-3), ground)))


def pasted(image: Floats, layers: Floats, centre: complex, axis: complex, mirrored: bool) -> Floats:
    """`image` under a matte's `layers`, with the point z at `centre + axis × z`."""
    step = 2 * axis / len(layers)
    while abs(step) < 0.4 and len(layers) > 4:
        layers = np.asarray(cv2.resize(layers, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA))
        step *= 2
    down = 1j * step * (-1 if mirrored else 1)
    first = centre - (step + down) * (len(layers) - 1) / 2
    move = np.array([[step.real, down.real, first.real], [step.imag, down.imag, first.imag]])
    laid = cv2.warpAffine(layers, move, image.shape[1::-1])
    return image * (1 - laid[..., 3:]) + laid[..., :3]
