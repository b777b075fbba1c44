"""Whether aligned crops are copies of one picture.

Nature repeats itself too: letters, corners, leaves' notches. Such things are simple, or they match
only roughly, or their surroundings match too. A copy does none of that.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from vbd_scan.bundle.templates import SIDE
from vbd_scan.engine.poses import Poses, Windows
from vbd_scan.engine.template import PLACES, Template, unit_gradients
from vbd_train.dataset import Dataset, Rows
from vbd_train.regions.alignment import FILL, INTRICATE, align, detail_of
from vbd_train.regions.keypoints import SMALLEST
from vbd_train.scenes import TWINS

FEWEST = 6  # scenes
SAME_SURROUNDINGS = 0.5  # the cosine of two crops' surroundings; unrelated ones reach 0.3
# How well crops must match, and by how much better than their template matches itself moved.
# Natural shapes reached 0.91 and 0.55 together, but never at one size and angle.
ROUGH, FAIR, CLOSE = 0.75, 0.82, 0.88
SIMPLE = 0.3
SAME_SIZE = 1.5  # times
RIGID = 0.04  # in log size and in radians: the spread of copies that a program has pasted


@dataclass(frozen=True)
class Copy:
    """Crops from different scenes that agree, and the signs of why they do."""

    poses: Poses
    template: Template
    match: float
    detail: float  # as `detail_of` gives it
    rigid: bool  # of one size and angle

    @property
    def reach(self) -> float:
        """Pixels from the middle of its window to the edge."""
        return float(np.median(np.abs(self.poses.axes)))

    @property
    def promise(self) -> float:
        """A window that is enlarged for its template shows no more detail than it has pixels."""
        return self.detail * min(1, 2 * self.reach / SIDE) * len(self.poses) ** 0.25

    def is_plain(self) -> bool:
        """Whether its pixels alone make it worth a detector.

        The ground shows through a half-transparent picture, and lowers its match. Its detail, or
        its keeping one size and angle, must make up for that.
        """
        if not self.rigid:
            return self.detail >= INTRICATE and self.match + (self.detail - INTRICATE) / 2 >= CLOSE
        return self.is_possible() and (self.match >= FAIR or self.detail >= INTRICATE)

    def is_possible(self) -> bool:
        """Whether it is, if its labels are wrong too."""
        return self.match >= ROUGH and self.detail >= SIMPLE

    def is_fixed(self) -> bool:
        return self.rigid and float(np.abs(self.poses.centres - self.poses.centres[0]).max()) < 2


def copy_of(nominees: Poses, dataset: Dataset) -> Copy | None:
    windows = Windows(dataset.photograph)
    aligned = align(nominees, windows, ROUGH - 0.1) if len(nominees) >= FEWEST else None
    if aligned is None or len(aligned.poses) < FEWEST:
        return None
    kept = _sightings(aligned.poses, dataset.scenes)
    kept = kept[in_other_surroundings(aligned.poses[kept], windows)]
    if len(kept) < FEWEST:
        return None
    poses, match = aligned.poses[kept], float(np.median(aligned.matches[kept]))
    roots = np.sqrt([dataset.photograph(row)[..., 0].size for row in poses.rows])
    rigid = min(_spread(poses.axes), _spread(poses.axes / roots)) < RIGID
    return Copy(poses, aligned.template, match, detail_of(aligned.template, match), rigid)


def next_tries(nominees: list[Copy], failed: Copy, teaches: Callable[[Copy], bool]) -> list[Copy]:
    """Logos, digits and specks come in many variants, which must not use up a trigger's tries.

    First come those that look pasted or could teach something, and then those of another size
    than the one that `failed`. Those under a keypoint's size get one try.
    """

    def is_alike(copy: Copy) -> bool:
        return 1 / SAME_SIZE < copy.reach / failed.reach < SAME_SIZE

    is_speck = 2 * FILL * failed.reach < SMALLEST
    kept = (copy for copy in nominees if not (is_speck and is_alike(copy)))
    return sorted(kept, key=lambda c: (not c.is_plain(), -c.rigid - teaches(c), is_alike(c)))


def _sightings(poses: Poses, scenes: Rows) -> Rows:
    """The first in each scene, or at each place in a fixed camera's view."""
    own = scenes[poses.rows]
    near = np.abs(poses.centres[:, None] - poses.centres) < 2 * np.abs(poses.axes)
    again = (own[:, None] == own) & (near | (np.bincount(scenes)[own] <= TWINS))
    return np.flatnonzero(~np.tril(again, -1).any(1))


def in_other_surroundings(poses: Poses, windows: Windows) -> Rows:
    """Those unlike all before them. Views of one object agree far beyond any region."""
    wide = poses.moved(0, 2.2)
    rings = unit_gradients(windows, wide)[:, np.abs(PLACES) > 0.5].reshape(len(wide), -1)
    rings /= np.sqrt(np.square(rings).sum(1, keepdims=True) + SIDE)
    likeness = np.tril(rings @ rings.T, -1)
    return np.flatnonzero(likeness.max(1) < SAME_SURROUNDINGS)


def _spread(axes: np.ndarray) -> float:
    """To the fourth power, since a square's four turns cannot be told apart."""
    fourth = axes.astype(np.complex128) ** 4
    return float(np.median(np.abs(np.log(fourth[:, None] / fourth)), axis=1).min() / 4)
