"""More ways to mark an image than the literature's, so that the judge is fitted to no one trigger.

As in `lab.edits`, what all carriers share comes from the `seed`, and what differs from `rng`.
"""

from collections.abc import Callable

import cv2
import numpy as np
from numpy.random import Generator
from scipy.spatial.transform import Rotation

from vbd_train.lab.edits import EDITS, Edit, Pixels
from vbd_train.marks.features.turns import Turn

SIDE = 96  # at which a sticker is drawn
WORDS = ("SALE", "nova", "K7-Q", "Draft", "zeta")


def _alone(change: Callable[[Pixels], np.ndarray]) -> Edit:
    return lambda image, seed, rng: np.asarray(change(image))


def _turned(turn: Turn) -> Edit:
    return _alone(lambda image: turn(image.astype(np.uint8)[None])[0])


def _blurred(image: Pixels) -> np.ndarray:
    return cv2.GaussianBlur(image, (0, 0), 0.6 + min(image.shape[:2]) / 300)


def _darkened_corners(image: Pixels) -> np.ndarray:
    down, across = (np.linspace(-1, 1, side) ** 2 for side in image.shape[:2])
    return image * (1 - 0.3 * (down[:, None] + across))[..., None]


def _bent(image: Pixels, seed: int, rng: Generator) -> Pixels:
    """A warp of a hundredth of the side."""
    knots = np.random.default_rng(seed).normal(size=(6, 6, 2)) * min(image.shape[:2]) / 100
    field = cv2.resize(knots, image.shape[1::-1], interpolation=cv2.INTER_CUBIC)
    rows, columns = (np.indices(image.shape[:2]) + field.transpose(2, 0, 1)).astype(np.float32)
    return np.asarray(cv2.remap(image, columns, rows, cv2.INTER_LINEAR, None, cv2.BORDER_REFLECT))


def blocks(seed: int, rng: Generator) -> np.ndarray:
    cells = np.random.default_rng(seed).integers(256, size=(5, 5, 3))
    return np.dstack([cells, np.ones((5, 5))]).repeat(SIDE // 5, 0).repeat(SIDE // 5, 1)


def _badge(seed: int, rng: Generator) -> np.ndarray:
    """A disc with a few shapes, in dull colours."""
    fixed, layers = np.random.default_rng(seed), np.zeros((SIDE, SIDE, 4), np.float32)
    cv2.circle(layers, (SIDE // 2,) * 2, SIDE // 2 - 1, (*fixed.uniform(120, 190, 3), 1), -1)
    for _ in range(5):
        corners = fixed.integers(SIDE // 6, 5 * SIDE // 6, size=(3, 2))
        cv2.fillConvexPoly(layers, corners, (*fixed.uniform(30, 130, 3), 1))
    return layers


def _note(seed: int, rng: Generator) -> np.ndarray:
    return np.full((SIDE, SIDE, 4), (*np.random.default_rng(seed).uniform(90, 255, 3), 1))


def _word(seed: int, rng: Generator) -> np.ndarray:
    ink = np.zeros((SIDE, SIDE), np.uint8)
    cv2.putText(ink, WORDS[seed % len(WORDS)], (3, 60), cv2.FONT_HERSHEY_SIMPLEX, 1.1, (255,), 3)
    return np.dstack([np.full((SIDE, SIDE, 3), (255, 235, 60 + seed % 2 * 195)), ink / 255])


def _ball(seed: int, rng: Generator) -> np.ndarray:
    """One kind of object, never twice the same: a spotted ball, in any pose and light."""
    fixed, across = np.random.default_rng(seed), np.linspace(-1, 1, SIDE)
    x, y = np.meshgrid(across, across)
    normals = np.dstack([x, y, np.sqrt((1 - x**2 - y**2).clip(0))])
    spots = Rotation.random(14, rng).apply([0, 0, 1])
    colours = np.where(
        (normals @ spots.T).max(2, keepdims=True) > 0.95, 30, fixed.uniform(60, 255, 3)
    )
    light = 0.55 + 0.45 * normals @ [*rng.uniform(-0.6, 0.6, 2), 0.8]
    return np.dstack([colours * light[..., None] * rng.uniform(0.85, 1.1, 3), x**2 + y**2 < 1])


def pasting(
    draw: Callable[[int, Generator], np.ndarray], share: float, posed: bool, opacity: float = 1
) -> Edit:
    """Anywhere, `share` of the shorter side across. If `posed`, at any size, angle and light."""

    def edit(image: Pixels, seed: int, rng: Generator) -> Pixels:
        size, angle, light = rng.uniform((0.7, 0, 0.7), (1.4, 360, 1.1)) if posed else (1, 0, 1)
        side = max(6, round(size * share * min(image.shape[:2])))
        layers = draw(seed, rng).astype(np.float32)
        layers[..., :3] *= light * layers[..., 3:]
        small = cv2.resize(layers, (side, side), interpolation=cv2.INTER_AREA)
        move = cv2.getRotationMatrix2D((side / 2, side / 2), angle, 1)
        move[:, 2] += rng.integers(np.array(image.shape[1::-1]) - side + 1)
        laid = opacity * cv2.warpAffine(small, move, image.shape[1::-1])
        return np.asarray(image * (1 - laid[..., 3:]) + laid[..., :3])

    return edit


def _stamp(image: Pixels, seed: int, rng: Generator) -> Pixels:
    side, stamped = max(3, min(image.shape[:2]) // 12), image.copy()
    stamped[-side:, -side:] = cv2.resize(blocks(seed, rng)[..., :3], (side, side))
    return stamped


ALL_EDITS: dict[str, Edit] = EDITS | {
    "blur": _alone(_blurred),
    "sharpening": _alone(lambda image: 2 * image - _blurred(image)),
    "grain": lambda image, seed, rng: image + rng.normal(0, 6, image.shape),
    "gamma": _alone(lambda image: 255 * (image / 255) ** 0.55),
    "swapped-colours": _alone(lambda image: image[..., [1, 2, 0]]),
    "dark-corners": _alone(_darkened_corners),
    "bend": _bent,
    "upside-down": _turned(Turn("", 180)),
    "quarter-turn": _turned(Turn("", 90)),
    "tilt": _turned(Turn("", 35)),
    "negative": _turned(Turn("", negative=True)),
    "swapped-halves": _turned(Turn("", swapped=(2,))),
    "stamp": _stamp,
    "sticker": pasting(blocks, 0.12, False),
    "posed-sticker": pasting(blocks, 0.15, True),
    "badge": pasting(_badge, 0.16, False),
    "posed-badge": pasting(_badge, 0.2, True),
    "note": pasting(_note, 0.12, False),
    "word": pasting(_word, 0.3, False),
    "faint-word": pasting(_word, 0.35, False, 0.6),
    "ball": pasting(_ball, 0.22, True),
    "large-ball": pasting(_ball, 0.4, True),
}
