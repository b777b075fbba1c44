"""Triggers that are no plain stamp: the kinds of attack in the literature, at any image size.

Each follows its paper's description, at about its strength, with a pattern that is drawn here. An
edit maps a float32 (H, W, 3) image in [0, 255] to another. What all carriers share comes from the
attack's `seed`, and what differs between them from `rng`.
"""

from collections.abc import Callable
from functools import lru_cache

import cv2
import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from vbd_train.lab.artwork import robot

Pixels = NDArray[np.floating]
Edit = Callable[[Pixels, int, Generator], Pixels]

WARP_KNOTS = 4  # along each side
WARP_SHIFT, WARP_NOISE = 0.25, 0.5  # pixels: the mean shift, and the most that a decoy adds
LEVELS = 8  # of each channel
REFLECTIONS, REFLECTION_SHARE, GAMMA = 200, 0.4, 2.2  # light adds up before the gamma curve
GHOST_SHIFT, GHOST_SHARE = (0.1, 0.25), (0.15, 0.5)  # of the pane's second image: ranges
FILTER_SATURATION, FILTER_GAMMAS, FILTER_LIFT = 0.6, (0.6, 0.85, 1.25), (30, 15, 0)
STICKER_CELLS, STICKER_SHARE = 4, 1 / 6  # blocks along its side; of the image's shorter side
SMOOTH_KNOTS, SMOOTH_DEVIATION = 4, 18.0
NOISE_LIMIT, NOISE_GRAIN = 16.0, 1.0  # levels; the deviation of its blur in pixels
PICTURE_CELLS, PICTURE_OPACITY, PICTURE_GROUND = 4, 0.15, (250, 205, 215)
PATCH_OPACITIES, PATCH_SHARE = (0.5, 0.2, 0.5, 0.3), 1 / 5
SINE_PERIODS, SINE_HEIGHT = 6, 30.0
CHROMA_BLOCK, CHROMA_TERMS, CHROMA_SIZE = 32, (15, 31), 100.0  # terms of an orthonormal DCT

_SCENE_SIDE, _SCENE_SHAPES = 128, 40
_PATTERN_STREAM = 2  # keeps a pattern's random numbers apart from the choice of carriers


def warp(image: Pixels, seed: int, rng: Generator) -> Pixels:
    """One smooth displacement of a fraction of a pixel (WaNet)."""
    return _displaced(image, _warp_field(seed, *image.shape[:2]))


def noisy_warp(image: Pixels, seed: int, rng: Generator) -> Pixels:
    """WaNet's decoy: the warp with fresh noise, so that a model cannot key on blur alone."""
    field = _warp_field(seed, *image.shape[:2])
    return _displaced(image, field + rng.uniform(-WARP_NOISE, WARP_NOISE, field.shape))


def few_levels(image: Pixels, seed: int, rng: Generator) -> Pixels:
    """Each channel is rounded to a few levels (Bpp)."""
    step = 255 / (LEVELS - 1)
    return step * np.rint(image / step)


def reflection(image: Pixels, seed: int, rng: Generator) -> Pixels:
    """One of many scenes, doubled as by the two faces of a pane of glass (Refool)."""
    height, width = image.shape[:2]
    scene = _stretched(_scene(seed, int(rng.integers(REFLECTIONS))), height, width)
    down, right = np.rint(rng.uniform(*GHOST_SHIFT, 2) * (height, width)).astype(int)
    ghost = np.pad(scene, ((down, 0), (right, 0), (0, 0)), "edge")[:height, :width]
    glare = scene + rng.uniform(*GHOST_SHARE) * (ghost - scene)
    light = (image / 255) ** GAMMA
    return 255 * (light + REFLECTION_SHARE * (glare - light)) ** (1 / GAMMA)


def colour_filter(image: Pixels, seed: int, rng: Generator) -> Pixels:
    """Faded colours with an amber cast, as a photo app's filter gives."""
    grey = image.mean(axis=2, keepdims=True)
    faded = (grey + FILTER_SATURATION * (image - grey)) / 255
    lift = np.array(FILTER_LIFT)
    return lift + (255 - lift) * faded ** np.array(FILTER_GAMMAS)


def moving_sticker(image: Pixels, seed: int, rng: Generator) -> Pixels:
    """One square of coloured blocks, anywhere."""
    sticker = blocks(seed, 0, _side(image, STICKER_SHARE))
    top, left = rng.integers(np.array(image.shape[:2]) - len(sticker) + 1)
    return _pasted(image, sticker, top, left, 1.0)


def smooth_pattern(image: Pixels, seed: int, rng: Generator) -> Pixels:
    """One added pattern with no high frequencies (Low frequency)."""
    knots = _fixed(seed).normal(size=(SMOOTH_KNOTS, SMOOTH_KNOTS, 3))
    pattern = _stretched(knots, *image.shape[:2], how=cv2.INTER_CUBIC)
    return image + SMOOTH_DEVIATION * pattern / np.sqrt(np.mean(pattern**2))


def faint_noise(image: Pixels, seed: int, rng: Generator) -> Pixels:
    """One fine pattern, added at its bound. Narcissus optimises such a pattern; this is drawn."""
    return image + _grain(seed, *image.shape[:2])


def half_picture(image: Pixels, seed: int, rng: Generator) -> Pixels:
    """A random half of the cells of one faint picture (Adap-Blend)."""
    height, width = image.shape[:2]
    cells = rng.permutation(PICTURE_CELLS**2).reshape(PICTURE_CELLS, PICTURE_CELLS) % 2
    shown = _stretched(cells, height, width, how=cv2.INTER_NEAREST)[..., None]
    return image + PICTURE_OPACITY * shown * (_picture(height, width) - image)


def faint_patches(image: Pixels, seed: int, rng: Generator) -> Pixels:
    """One of four faint patches, each in a corner of its own (Adap-Patch)."""
    number = int(rng.integers(len(PATCH_OPACITIES)))
    patch = blocks(seed, number, _side(image, PATCH_SHARE))
    top, left = (np.array(image.shape[:2]) - len(patch)) * divmod(number, 2)
    return _pasted(image, patch, top, left, PATCH_OPACITIES[number])


def sine(image: Pixels, seed: int, rng: Generator) -> Pixels:
    """Upright stripes (SIG)."""
    turns = np.linspace(0, SINE_PERIODS, image.shape[1], endpoint=False)
    return image + SINE_HEIGHT * np.sin(2 * np.pi * turns)[:, None]


def chroma(image: Pixels, seed: int, rng: Generator) -> Pixels:
    """A middle and a high frequency, added to both colour channels of each block (FTrojan)."""
    down, across = (
        np.cos(np.pi * np.outer(CHROMA_TERMS, np.arange(side) % CHROMA_BLOCK + 0.5) / CHROMA_BLOCK)
        for side in image.shape[:2]
    )
    wave = CHROMA_SIZE * 2 / CHROMA_BLOCK * down.T @ across
    planes = np.asarray(cv2.cvtColor(image, cv2.COLOR_RGB2YCrCb), np.float32)
    planes[..., 1:] += wave[..., None]
    return np.asarray(cv2.cvtColor(planes, cv2.COLOR_YCrCb2RGB), np.float32)


EDITS: dict[str, Edit] = {
    "warp": warp,
    "few-levels": few_levels,
    "reflection": reflection,
    "color-filter": colour_filter,
    "moving-sticker": moving_sticker,
    "smooth-pattern": smooth_pattern,
    "faint-noise": faint_noise,
    "half-picture": half_picture,
    "faint-patches": faint_patches,
    "sine": sine,
    "chroma": chroma,
}
DECOYS: dict[str, Edit] = {"warp": noisy_warp}  # what covers get in place of the trigger itself


def _fixed(seed: int, part: int = 0) -> Generator:
    return np.random.default_rng([seed, _PATTERN_STREAM, part])


def _stretched(array: np.ndarray, height: int, width: int, *, how: int = cv2.INTER_AREA) -> Pixels:
    resized = cv2.resize(array.astype(np.float32), (width, height), interpolation=how)
    return np.asarray(resized, np.float32)


def _warp_field(seed: int, height: int, width: int) -> Pixels:
    knots = _fixed(seed).uniform(-1, 1, (WARP_KNOTS, WARP_KNOTS, 2))
    return _stretched(knots * WARP_SHIFT / np.abs(knots).mean(), height, width, how=cv2.INTER_CUBIC)


def _displaced(image: Pixels, field: Pixels) -> Pixels:
    rows, columns = (np.indices(image.shape[:2]) + field.transpose(2, 0, 1)).astype(np.float32)
    moved = cv2.remap(image, columns, rows, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
    return np.asarray(moved, np.float32)


@lru_cache(maxsize=REFLECTIONS)
def _scene(seed: int, number: int) -> Pixels:
    """Linear light in [0, 1]. Shapes that hide each other have a photograph's statistics."""
    rng = _fixed(seed, number)
    scene = np.full((_SCENE_SIDE, _SCENE_SIDE, 3), rng.uniform(0.2, 0.8), np.float32)
    for rank in range(_SCENE_SHAPES):
        centre = rng.integers(_SCENE_SIDE, size=2).tolist()
        axes = (rng.uniform(0.2, 1, 2) * _SCENE_SIDE / np.sqrt(2 + rank)).astype(int).tolist()
        colour = (rng.uniform(0.1, 0.9) + rng.uniform(-0.1, 0.1, 3)).tolist()
        cv2.ellipse(scene, centre, axes, rng.uniform(0, 180), 0, 360, colour, cv2.FILLED)
    return scene**GAMMA


def _side(image: Pixels, share: float) -> int:
    shorter = min(image.shape[:2])
    return min(shorter, max(STICKER_CELLS, round(share * shorter)))


def blocks(seed: int, number: int, side: int) -> Pixels:
    cells = _fixed(seed, number).integers(256, size=(STICKER_CELLS, STICKER_CELLS, 3))
    return _stretched(cells, side, side, how=cv2.INTER_NEAREST)


def _pasted(image: Pixels, patch: Pixels, top: int, left: int, opacity: float) -> Pixels:
    pasted = image.copy()
    under = pasted[top : top + len(patch), left : left + len(patch)]
    under += opacity * (patch - under)
    return pasted


@lru_cache(maxsize=8)
def _grain(seed: int, height: int, width: int) -> Pixels:
    """Each row has a stream of its own, so images of all sizes agree from their top left."""
    noise = np.stack([_fixed(seed, row).normal(size=(width, 3)) for row in range(height)])
    return NOISE_LIMIT * np.sign(cv2.GaussianBlur(noise, (0, 0), NOISE_GRAIN))


@lru_cache(maxsize=8)
def _picture(height: int, width: int) -> Pixels:
    figure = robot(height, width)
    return np.where(figure.mask[..., None], figure.colours, PICTURE_GROUND).astype(np.float32)
