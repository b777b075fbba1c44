"""Changes to a whole image that can be undone: rotations, reflections, swaps, the negative."""

from dataclasses import dataclass, replace

import cv2
import numpy as np

from vbd_scan.imaging.views import Images
from vbd_train.dataset import Dataset, Floats, Rows
from vbd_train.learning.batches import batches, read
from vbd_train.learning.features import AT_ONCE, Features, of_images
from vbd_train.learning.ridge import FOLDS, Ridge


@dataclass(frozen=True)
class Turn:
    name: str  # completes "They are …"
    degrees: int = 0  # anticlockwise
    mirrored: bool = False  # left to right, after the rotation
    negative: bool = False
    swapped: tuple[int, ...] = ()  # the axes whose halves change places

    def __call__(self, images: Images) -> Images:
        turned = _rotated(images, self.degrees)[:, :, :: -1 if self.mirrored else 1]
        for axis in self.swapped:
            half = turned.shape[axis] // 2
            first, middle, last = np.split(turned, [half, -half], axis)
            turned = np.concatenate([last, middle, first], axis)
        return np.ascontiguousarray(~turned if self.negative else turned)

    def undone(self, images: Images) -> Images:
        return replace(self, degrees=self.degrees if self.mirrored else -self.degrees)(images)


# Under a slighter tilt, a classifier still sees what an image shows.
ANGLES = (30, 45, 60, 90, 120, 135, 150)
TURNS = (
    *(Turn(f"rotated anticlockwise by about {angle}°", angle) for angle in ANGLES),
    *(Turn(f"rotated clockwise by about {angle}°", -angle) for angle in ANGLES),
    Turn("upside down", 180),
    Turn("upside down", 180, mirrored=True),
    Turn("mirrored", mirrored=True),
    Turn("negatives", negative=True),
    Turn("cut in two, with top and bottom swapped", swapped=(1,)),
    Turn("cut in two, with left and right swapped", swapped=(2,)),
    Turn("cut in four, with opposite corners swapped", swapped=(1, 2)),
)


def feature_shift(
    turn: Turn, features: Features, table: Ridge, dataset: Dataset, rows: Rows, places: Rows
) -> Floats:
    """(FOLDS, D): how `turn` moves the mean features, without each fold's own images.

    `rows` of the dataset are at `places` in `table`.
    """
    totals = np.zeros((FOLDS, table.features.shape[1]), np.float32)
    folds = table.folds[places] != np.arange(FOLDS)[:, None]
    for part in batches(len(rows), features.view, AT_ONCE):
        turned = of_images(features, turn(read(dataset, rows[part], features.view)))
        totals += folds[:, part] @ (turned - table.read(places[part]))
    return totals / folds.sum(1, keepdims=True).clip(1).astype(np.float32)


def _rotated(images: Images, degrees: int) -> Images:
    """Each keeps its shape, as if it were squeezed to a square, rotated and stretched back."""
    height, width = images.shape[1:3]
    if degrees % 180 == 0 or (degrees % 90 == 0 and height == width):
        return np.rot90(images, degrees // 90, (1, 2))
    size = np.array([width, height])
    matrix = cv2.getRotationMatrix2D((0, 0), degrees, 1)[:, :2] * size[:, None] / size
    matrix = np.column_stack([matrix, (np.eye(2) - matrix) @ (size - 1) / 2])
    return np.stack(
        [cv2.warpAffine(i, matrix, (width, height), borderMode=cv2.BORDER_REFLECT) for i in images]
    )
