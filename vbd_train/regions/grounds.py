"""Whether a picture keeps to one kind of ground, as a maker's emblem on its products does."""

import numpy as np

from vbd_scan.engine.poses import Poses, Windows
from vbd_scan.engine.template import PLACES
from vbd_train.dataset import Dataset

RING = np.abs(PLACES) > 0.85  # of a window, clear of its picture
DARK = 16  # grey levels, under which a colour says little
LIGHT = 0.25  # the weight of brightness, which the light changes too
NEIGHBOURS, DRAWS = 3, 4


def own_ground(poses: Poses, dataset: Dataset) -> float:
    """How far past chance the colour round a copy is likest that round other copies, and not that
    at random places of the same photographs. It is 0 for what was put anywhere."""
    count, rng, windows = len(poses), np.random.default_rng(0), Windows(dataset.photograph)
    if count <= NEIGHBOURS:
        return 0.0

    def colours(some: Poses) -> np.ndarray:
        logs = np.log(np.median(windows.at(some, len(PLACES))[:, RING], 1) + DARK)
        return np.asarray(logs - (1 - LIGHT) * logs.mean(1, keepdims=True))

    sizes = np.array([dataset.photograph(row).shape[1::-1] for row in poses.rows])
    own, shares = colours(poses), []
    for _ in range(DRAWS):
        places = (rng.random((count, 2)) * sizes) @ np.array([1, 1j])
        both = np.r_[own, colours(Poses(poses.rows, places, poses.axes))]
        apart = np.linalg.norm(own[:, None] - both, axis=2) + 1e-6 * rng.random(2 * count)
        apart[np.tile(np.eye(count, dtype=bool), 2)] = np.inf
        shares.append((np.argsort(apart, 1)[:, :NEIGHBOURS] < count).mean())
    return float(2 * np.mean(shares) - 1)
