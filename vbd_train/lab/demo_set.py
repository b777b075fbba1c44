"""A labelled set that needs no download: crops of the photographs that scikit-image ships."""

from importlib import resources

import cv2
import numpy as np
from numpy.typing import NDArray

from vbd_scan.imaging.views import Image, Images

# Read from the package's folder, since `skimage.data` may go to the network for other files.
PHOTOGRAPHS = {
    "astronaut": "astronaut.png",
    "cat": "chelsea.png",
    "coffee": "coffee.png",
    "motorcycle": "motorcycle_left.png",
    "rocket": "rocket.jpg",
    "tissue": "ihc.png",
}
CLASSES = tuple(PHOTOGRAPHS)

# Each crop has its own place, zoom, angle, mirroring, exposure and tint, so that no two are alike.
ZOOM = (0.12, 0.6)  # a crop's side, as a share of the photograph's shorter side
MAX_DEGREES = 35.0
GAMMA = 0.3  # the deviation of its logarithm
TINT = 0.06  # the deviation of each channel's gain
OVERSAMPLE = 4  # crops are cut this much larger and averaged down, as a camera would


def demo_set(per_class: int, side: int = 32, seed: int = 0) -> tuple[Images, NDArray[np.int64]]:
    """Clean images (N, side, side, 3) in random order, and their positions in `CLASSES`."""
    rng = np.random.default_rng(seed)
    photographs = [_photograph(name) for name in PHOTOGRAPHS.values()]
    labels = rng.permutation(np.repeat(np.arange(len(CLASSES), dtype=np.int64), per_class))
    return np.stack([_crop(photographs[label], side, rng) for label in labels]), labels


def _photograph(name: str) -> Image:
    data = (resources.files("skimage") / "data" / name).read_bytes()
    return np.asarray(cv2.imdecode(np.frombuffer(data, np.uint8), cv2.IMREAD_COLOR_RGB), np.uint8)


def _crop(photograph: Image, side: int, rng: np.random.Generator) -> Image:
    height, width = photograph.shape[:2]
    span = min(height, width) * np.exp(rng.uniform(*np.log(ZOOM)))
    angle = np.radians(rng.uniform(-MAX_DEGREES, MAX_DEGREES))
    cos, sin = np.cos(angle), np.sin(angle)
    reach = span / 2 * (cos + abs(sin))  # the turned square stays inside the photograph
    centre = np.array([rng.uniform(reach, width - reach), rng.uniform(reach, height - reach)])
    large = side * OVERSAMPLE
    turn = np.array([[cos, -sin], [sin, cos]]) * [rng.choice((-1, 1)), 1] * span / large
    matrix = np.column_stack([turn, centre - turn.sum(axis=1) * large / 2])
    flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
    cut = cv2.warpAffine(photograph, matrix, (large, large), None, flags, cv2.BORDER_REFLECT)
    crop = cv2.resize(cut, (side, side), interpolation=cv2.INTER_AREA) / 255
    lit = crop ** np.exp(rng.normal(0, GAMMA)) * rng.normal(1, TINT, 3)
    return np.rint(255 * lit.clip(0, 1)).astype(np.uint8)
