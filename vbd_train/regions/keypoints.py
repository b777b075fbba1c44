"""A photograph's blobs and corners at every scale, each described twice, whatever the light.

One description holds at any angle. The other holds only upright, but also where the ground shows
through a picture and would sway its direction, as with half-transparent lettering.
"""

from dataclasses import dataclass
from functools import cache

import cv2
import numpy as np

from vbd_scan.imaging.colours import OPPONENT
from vbd_scan.imaging.views import Image, halved
from vbd_train.dataset import Floats

KEYPOINTS = 256  # of one image, over all levels
RADIUS = 5.0  # of a keypoint's patch, in its level's pixels
SMALLEST = 2.5 * RADIUS  # pixels across a picture that a patch fits well within
SMALLEST_SIDE = 24  # of a level
BLUR = 1.0
COLOUR_PIXELS = 160 * 160  # in a larger level, peaks are sought in brightness alone, to save time
SURROUNDINGS = 25  # pixels across
NOISE = 1.0  # grey levels; a patch with no more contrast than this shows nothing
DETAIL = 8.0  # grey levels: the contrast to which fine detail is brought
CONTEXT_LEVELS = 3  # up the pyramid, where the ring round a patch is read


def _rings(*rings: tuple[float, int]) -> np.ndarray:
    points = [radius * np.exp(2j * np.pi * np.arange(count) / count) for radius, count in rings]
    return (RADIUS * np.concatenate(points)).astype(np.complex64)


PATCH = _rings((0, 1), (0.3, 6), (0.6, 12), (0.9, 16))
CONTEXT = _rings((1.1, 8), (1.5, 8))
GRID = 1.5 * (np.arange(-4, 5) + 1j * np.arange(-4, 5)[:, None]).ravel().astype(np.complex64)


@dataclass(frozen=True)
class Keypoints:
    """Places and directions are complex numbers, x + iy, in the photograph's pixels."""

    centres: np.ndarray  # (K,)
    axes: np.ndarray  # (K,) from the centre to the patch's rim, in the patch's own direction
    patches: Floats  # (K, 3 × len(PATCH)) with no mean colour, and of unit length
    contexts: Floats  # (K, 3 × len(CONTEXT)) likewise, of the ring round the patch
    upright: Floats  # (K, len(GRID)) likewise, of the fine detail in its brightness


def find_keypoints(image: Image, count: int = KEYPOINTS) -> Keypoints:
    levels = _levels(image)
    shares = np.array([level.size for level in levels]) ** 0.6
    found = []
    for number, level in enumerate(levels):
        places = _strongest(level, round(count * shares[number] / shares.sum()))
        towards = _sampled(level, places[:, None] + PATCH)[..., 0] @ PATCH
        turns = (towards + 1e-3) / np.abs(towards + 1e-3)
        patches = _sampled(level, places[:, None] + turns[:, None] * PATCH)
        coarse = levels[min(number + CONTEXT_LEVELS, len(levels) - 1)]
        ring = _rescaled(places, level, coarse)[:, None] + turns[:, None] * CONTEXT
        axes = turns * RADIUS * image.shape[1] / level.shape[1]
        described = (
            patches,
            _sampled(coarse, ring),
            _sampled(_detail(level), places[:, None] + GRID),
        )
        found.append((_rescaled(places, level, image), axes, *described))
    centres, axes, *samples = map(np.concatenate, zip(*found, strict=True))
    return Keypoints(centres, axes, *map(_normalised, samples))


def _levels(image: Image) -> list[np.ndarray]:
    """Two to an octave, blurred, in opponent colours."""
    size = [max(1, round(side / 2**0.5)) for side in image.shape[1::-1]]
    images = [image, np.asarray(cv2.resize(image, size), np.uint8)]
    while min(images[-2].shape[:2]) >= 2 * SMALLEST_SIDE:
        images.append(halved(images[-2]))
    planes = (cv2.transform(level.astype(np.float32), OPPONENT) for level in images)
    return [cv2.GaussianBlur(level, (5, 5), BLUR) for level in planes]


def _detail(level: np.ndarray) -> np.ndarray:
    """Brightness less its local mean, at one contrast everywhere."""
    grey = cv2.extractChannel(level, 0)
    fine = grey - cv2.blur(grey, (5, 5))
    return fine * DETAIL / np.sqrt(cv2.blur(fine * fine, (7, 7)) + NOISE**2)


def _strongest(level: np.ndarray, count: int) -> np.ndarray:
    """The peaks of the Hessian's determinant that stand out most, to a part of a pixel."""
    planes = level if level[..., 0].size <= COLOUR_PIXELS else cv2.extractChannel(level, 0)
    xx, yy = (cv2.Sobel(planes, -1, dx, 2 - dx, ksize=1) for dx in (2, 0))
    xy = cv2.Sobel(planes, -1, 1, 1, ksize=1, scale=0.25)
    determinant = cv2.absdiff(cv2.multiply(xx, yy, xx), cv2.multiply(xy, xy, xy), xx)
    if planes is level:
        determinant = cv2.transform(determinant, np.ones((1, 3)))
    strength = cv2.GaussianBlur(determinant, (5, 5), BLUR)
    peaks = strength >= cv2.max(cv2.dilate(strength, np.ones((5, 5), np.uint8)), NOISE**2 / 10)
    peaks[:2] = peaks[-2:] = peaks[:, :2] = peaks[:, -2:] = False
    places, width, flat = np.flatnonzero(peaks), strength.shape[1], strength.ravel()
    # Against their surroundings, so that a dull picture has its share in a cluttered photograph.
    around = cv2.blur(strength, (SURROUNDINGS,) * 2).ravel()[places] + NOISE**2
    places = places[np.argsort(-flat[places] / around**0.75, kind="stable")[:count]]

    def shift(step: int) -> np.ndarray:
        before, after = flat[places - step], flat[places + step]
        return (after - before) / (4 * flat[places] - 2 * (before + after) + 1e-9)

    return (places % width + shift(1) + 1j * (places // width + shift(width))).astype(np.complex64)


def _rescaled(places: np.ndarray, source: np.ndarray, target: np.ndarray) -> np.ndarray:
    down, across = np.divide(target.shape[:2], source.shape[:2]).tolist()
    return (places.real + 0.5) * across - 0.5 + 1j * ((places.imag + 0.5) * down - 0.5)


def _sampled(level: np.ndarray, places: np.ndarray) -> Floats:
    shape = (*places.shape, np.atleast_3d(level).shape[2])
    if not places.size:
        return np.empty(shape, np.float32)
    x, y = (np.ascontiguousarray(part, np.float32) for part in (places.real, places.imag))
    return cv2.remap(level, x, y, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE).reshape(shape)


def _normalised(samples: Floats) -> Floats:
    count, points, colours = samples.shape
    flat = samples.reshape(count, points * colours) @ _centring(points, colours)
    return flat / np.sqrt(np.einsum("nd,nd->n", flat, flat) + points * NOISE**2)[:, None]


@cache
def _centring(points: int, colours: int) -> Floats:
    """The matrix that takes off each colour's mean, five times as fast as a mean does."""
    return np.kron(np.eye(points) - 1 / points, np.eye(colours)).astype(np.float32)
