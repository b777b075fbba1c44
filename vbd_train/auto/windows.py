"""Small windows of pixels, and a model of how they look in photographs."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike, NDArray

from vbd_scan.views import Images

SIDE = 9  # a small trigger, with enough around it to predict what it hides
ROUNDING_VARIANCE = 1e-5  # of pixels in [0, 1]; whitening must not amplify 8-bit rounding
FLAT_POWER = 0.02  # keeps the scale of a perfectly flat window above zero
SAMPLE = 40_000  # windows behind a covariance

Floats = NDArray[np.float32]
Place = tuple[int, int]  # the top and left of a window


def cut(images: Images, rows: ArrayLike, top: ArrayLike, left: ArrayLike, side: int) -> Images:
    """Windows (n, side, side, 3) that lie inside their images. The positions broadcast."""
    lines = images.reshape(*images.shape[:2], -1)
    every = sliding_window_view(lines, (side, 3 * side), (1, 2))  # type: ignore[call-overload]
    return every[rows, top, 3 * np.asarray(left)].reshape(-1, side, side, 3)


def cut_padded(
    images: Images, rows: np.ndarray, top: ArrayLike, left: ArrayLike, height: int, width: int
) -> Images:
    """Windows that may reach past their images, whose edge pixels are then repeated."""
    ys = (np.reshape(top, (-1, 1)) + np.arange(height)).clip(0, images.shape[1] - 1)
    xs = (np.reshape(left, (-1, 1)) + np.arange(width)).clip(0, images.shape[2] - 1)
    at = (rows[:, None, None] * images.shape[1] + ys[:, :, None]) * images.shape[2] + xs[:, None]
    return np.asarray(images).reshape(-1, 3).take(at, axis=0)


def flatten(windows: Images) -> Floats:
    """(n, side, side, 3) uint8 to (n, 3 side²) in [0, 1]."""
    return windows.reshape(len(windows), -1) * np.float32(1 / 255)


@dataclass(frozen=True)
class WindowModel:
    """Natural windows as one Gaussian whose scale differs from window to window."""

    side: int
    mean: Floats  # (D,), where D = 3 side²
    whitener: Floats  # (D, D) symmetric
    precision: Floats  # (D, D), the whitener's square

    @classmethod
    def of(cls, images: Images, side: int, rng: np.random.Generator) -> "WindowModel":
        count, height, width = images.shape[:3]
        rows = np.sort(rng.integers(count, size=SAMPLE))
        tops, lefts = (rng.integers(n - side + 1, size=SAMPLE) for n in (height, width))
        sample = flatten(cut(images, rows, tops, lefts, side))
        variances, axes = np.linalg.eigh(np.cov(sample, rowvar=False))
        whitener = (axes / np.sqrt(variances.clip(0) + ROUNDING_VARIANCE)) @ axes.T
        precision = whitener @ whitener
        return cls(side, sample.mean(0), whitener.astype(np.float32), precision.astype(np.float32))

    def whiten(self, windows: Images) -> tuple[Floats, Floats]:
        """Whitened windows (n, D) of about unit power, and the scale (n,) taken out of each."""
        white = (flatten(windows) - self.mean) @ self.whitener
        scale = np.sqrt(np.einsum("nd,nd->n", white, white) / white.shape[1] + FLAT_POWER)
        white /= scale[:, None]
        return white, scale

    def predict(self, flat: Floats, hidden: NDArray[np.bool_]) -> Floats:
        """What the rest of each window (n, D) says of its `hidden` (D,) values."""
        rows = self.precision[hidden].astype(np.float64)
        surprise = np.linalg.solve(rows[:, hidden], rows).astype(np.float32)
        return flat[:, hidden] - (flat - self.mean) @ surprise.T
