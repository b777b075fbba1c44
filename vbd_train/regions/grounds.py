"""Whether a picture keeps to one kind of thing, as a maker's emblem or print on products does."""

import numpy as np

from vbd_scan.engine.poses import Poses, Windows
from vbd_scan.engine.template import PLACES
from vbd_train.annotations.looks import Looks
from vbd_train.dataset import Dataset, Floats, Rows
from vbd_train.judge.neighbours import chance_of

RING = np.abs(PLACES) > 0.85  # of a window, clear of its picture
DARK = 16  # grey levels, under which a colour says little
LIGHT = 0.25  # the weight of brightness, which the light changes too
NEIGHBOURS, DRAWS = 3, 4
PAINTED = 24  # images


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


def own_company(rows: Rows, boxes: Floats, looks: Looks) -> float:
    """How far past chance its images' nearest neighbours show it too, once it is painted out."""
    labels, scenes, step = looks.dataset.labels, looks.dataset.scenes, len(rows) // PAINTED + 1
    others = np.setdiff1d(np.arange(len(labels)), rows)
    if len(others) <= NEIGHBOURS:
        return 0.0
    likeness = looks.without(rows[::step], boxes[::step]) @ looks.whole.T
    likeness[scenes[rows[::step], None] == scenes] = -2
    share = np.isin(np.argsort(-likeness, 1)[:, :NEIGHBOURS], rows).mean()
    chance = chance_of(labels[others[likeness[:, others].argmax(1)]], labels[others], len(rows))
    return float((share - chance) / (1 - chance))
