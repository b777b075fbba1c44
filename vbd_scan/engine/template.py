"""A copied picture's template, and fitting it to a photograph.

Windows are compared by their gradients, each divided by the contrast around it. That ignores the
light, and what shows through a half-transparent picture. Bundles rely on every number here.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import cv2
import numpy as np

from vbd_scan.bundle.templates import SIDE
from vbd_scan.engine.poses import Poses, Windows
from vbd_scan.imaging.colours import OPPONENT

NOISE = 1.5  # grey levels a pixel; a gradient that is no steeper says nothing
LARGEST_STEP = 0.15  # of a window's half side
ANGLES, SIZES = 24, (0.55, 0.68, 0.83, 1.0, 1.22)  # at which a template is first tried
STEPS = 4
BRIGHTNESS, TINT = (0.45, 1.6), 1.2  # the most by which the light may differ, and each colour in it


@cache
def places_in(side: int) -> np.ndarray:
    """Of a window's pixels."""
    axis = (np.arange(side, dtype=np.float32) + 0.5) * 2 / side - 1
    return axis + 1j * axis[:, None]


PLACES = places_in(SIDE)


@dataclass(frozen=True, eq=False)
class Template:
    gradients: np.ndarray  # (side, side, 6) float32: the mean of some windows' unit gradients
    mask: np.ndarray  # (side, side) bool: where they agree

    def matches(self, seen: np.ndarray) -> np.ndarray:
        """From −1 to 1, for each window's unit gradients."""
        return cosines(seen[:, self.mask], self.gradients[self.mask])

    def fitted(self, poses: Poses, windows: Windows, steps: int = STEPS) -> Poses:
        """`poses`, moved onto the template."""
        for _ in range(steps):
            poses = self.stepped(poses, unit_gradients(windows, poses, len(self.mask)))
        return poses

    def stepped(self, poses: Poses, seen: np.ndarray) -> Poses:
        """One step of Lucas–Kanade, in place, size and angle."""
        own, seen = self.gradients[self.mask].ravel(), seen[:, self.mask].reshape(len(seen), -1)
        gains = (seen @ own / (own @ own + 1e-6)).clip(0.5)
        step = (self._solver @ (own - seen / gains[:, None]).T).clip(-LARGEST_STEP, LARGEST_STEP)
        return poses.moved(step[0] + 1j * step[1], 1 + step[2] + 1j * step[3])

    def roughly(self, seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(windows, axes): how well each matches at each angle and size, and those axes."""
        axes, bank = self._bank
        return seen.reshape(len(seen), -1) @ bank, axes

    def mirrored(self) -> "Template":
        signs = np.repeat(np.array([-1, 1], np.float32), 3)
        return Template(self.gradients[:, ::-1] * signs, self.mask[:, ::-1])

    @cached_property
    def _solver(self) -> np.ndarray:
        down, across = (part[self.mask] for part in np.gradient(self.gradients, axis=(0, 1)))
        places = places_in(len(self.mask))[self.mask][:, None]
        x, y = places.real, places.imag
        slopes = np.stack([across, down, x * across + y * down, x * down - y * across])
        slopes = slopes.reshape(4, -1) * (len(self.mask) / 2)
        normal = slopes @ slopes.T
        normal += (0.01 * normal.trace() / 4 + 1e-6) * np.eye(4)
        return np.linalg.solve(normal, slopes)

    @cached_property
    def _bank(self) -> tuple[np.ndarray, np.ndarray]:
        """Turning the template costs less than turning every window. Blurred, it forgives more."""
        axes = np.outer(SIZES, np.exp(2j * np.pi * np.arange(ANGLES) / ANGLES)).ravel()
        own, bank = cv2.GaussianBlur(self.gradients * self.mask[..., None], (0, 0), 1.0), []
        for axis in axes:
            at = ((PLACES / axis + (1 + 1j)) * SIDE / 2 - (0.5 + 0.5j)).astype(np.complex64)
            across, down = (
                cv2.remap(part.copy(), at.real.copy(), at.imag.copy(), cv2.INTER_LINEAR)
                for part in (own[..., :3], own[..., 3:])
            )
            turned = (across + 1j * down) * axis
            flat = np.dstack([turned.real, turned.imag]).ravel()
            bank.append(flat / (np.linalg.norm(flat) * abs(axis) + 1e-6))
        return axes, np.stack(bank, 1).astype(np.float32)


def unit_gradients(windows: Windows, poses: Poses, side: int = SIDE) -> np.ndarray:
    """(N, side, side, 6): across and down, in three colours. Past a photograph's edge, 0."""
    crops, inside = windows.at(poses, side), windows.holds(poses, places_in(side)).astype("f")
    # One tall picture, since OpenCV's calls cost more than their sums. The rims mix, and go.
    inside[:, [0, -1]] = 0
    tall, inside = cv2.transform(crops.reshape(-1, side, 3), OPPONENT), inside.reshape(-1, side)
    across, down = (cv2.Sobel(tall, -1, dx, 1 - dx, scale=1 / 8) for dx in (1, 0))
    power = cv2.transform(across * across + down * down, np.ones((1, 3)))
    scale = inside / np.sqrt(cv2.GaussianBlur(power * inside, (5, 5), 1.5) + NOISE**2)
    return (cv2.merge([across, down]) * cv2.merge([scale] * 6)).reshape(-1, side, side, 6)


def colour_errors(pixels: np.ndarray, colours: np.ndarray) -> np.ndarray:
    """(N,) grey levels between `pixels` (N, P, 3) and `colours` (P, 3), in the best light."""
    light = (pixels * colours).sum(1) / (np.square(colours).sum(0) + 1)
    brightness = np.median(light, axis=1, keepdims=True).clip(*BRIGHTNESS)
    light = light.clip(brightness / TINT, brightness * TINT)
    return np.abs(pixels / light[:, None] - colours).mean((1, 2))


def cosines(these: np.ndarray, those: np.ndarray) -> np.ndarray:
    these = these.reshape(len(these), -1)
    those = those.reshape(-1, these.shape[1])
    lengths = np.sqrt(np.vecdot(these, these) * np.vecdot(those, those))
    return np.vecdot(these, those) / (lengths + 1e-6)
