"""Where a region lies in each of some photographs, and the windows that show it upright."""

from collections.abc import Callable
from dataclasses import dataclass

import cv2
import numpy as np

from vbd_scan.imaging.views import Image, halved


@dataclass(frozen=True)
class Poses:
    """A region's point z lies at `centre + axis × z`, all as complex numbers x + iy in pixels."""

    rows: np.ndarray  # which photograph
    centres: np.ndarray
    axes: np.ndarray

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, which: np.ndarray | slice) -> "Poses":
        return Poses(self.rows[which], self.centres[which], self.axes[which])

    def __add__(self, other: "Poses") -> "Poses":
        parts = zip(vars(self).values(), vars(other).values(), strict=True)
        return Poses(*map(np.concatenate, parts))

    def beside(self, others: "Poses", reach: float = 1) -> np.ndarray:
        """Whether each lies within `reach` axes of one of `others`, in its photograph."""
        near = np.abs(self.centres[:, None] - others.centres) < reach * np.abs(others.axes)
        return np.asarray((near & (self.rows[:, None] == others.rows)).any(1))

    def moved(self, centre: complex | np.ndarray, axis: complex | np.ndarray) -> "Poses":
        """The frame that has its origin at `centre` of this one, and its 1 at `centre + axis`."""
        return Poses(self.rows, self.centres + self.axes * centre, self.axes * axis)


class Windows:
    """Cuts square windows, from −1 − i to 1 + i of each pose. It keeps the pyramids it needs."""

    def __init__(self, photograph: Callable[[int], Image]) -> None:
        self._photograph, self._pyramids = photograph, dict[int, list[Image]]()

    def at(self, poses: Poses, side: int) -> np.ndarray:
        """(N, side, side, 3) from 0 to 255. Past a photograph's edge, its rim goes on."""
        windows = np.empty((len(poses), side, side, 3), np.float32)
        frames = zip(poses.rows.tolist(), poses.centres.tolist(), poses.axes.tolist(), strict=True)
        for window, (row, centre, axis) in zip(windows, frames, strict=True):
            levels = self._levels(row)
            step, centre, number = 2 * axis / side, centre + 0.5 + 0.5j, 0
            while abs(step) > 1.5 and min(levels[number].shape[:2]) > 1:
                step, centre, number = step / 2, centre / 2, number + 1
                if number == len(levels):
                    levels.append(halved(levels[-1]))
            first = centre - (0.5 + 0.5j) - step * (side - 1) / 2 * (1 + 1j)
            move = np.array(
                [[step.real, -step.imag, first.real], [step.imag, step.real, first.imag]]
            )
            flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
            window[:] = cv2.warpAffine(
                levels[number], move, (side, side), flags=flags, borderMode=cv2.BORDER_REPLICATE
            )
        return windows

    def holds(self, poses: Poses, places: np.ndarray) -> np.ndarray:
        """(N, h, w): whether each photograph reaches to these `places` (h, w) of its pose."""
        centres, axes = np.array([poses.centres, poses.axes], np.complex64)[..., None, None]
        sizes = np.array([self._levels(row)[0].shape[:2] for row in poses.rows.tolist()], "f")
        at, (height, width) = centres + axes * places, sizes.T[..., None, None]
        return (at.real > -1) & (at.real < width) & (at.imag > -1) & (at.imag < height)

    def _levels(self, row: int) -> list[Image]:
        if row not in self._pyramids:
            self._pyramids[row] = [self._photograph(row)]
        return self._pyramids[row]
