"""Small windows of pixels, and a model of how they look in photographs."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from vbd_scan.imaging.views import Images
from vbd_train.dataset import Floats

WINDOW_SIDE = 9  # a small trigger, with enough around it to predict what it hides
ROUNDING_VARIANCE = 1e-5  # of pixels in [0, 1]; whitening must not amplify 8-bit rounding
FLAT_POWER = 0.02  # keeps the scale of a perfectly flat window above zero
COVARIANCE_WINDOWS = 40_000  # over a hundred for each of its dimensions
SHADING_VARIANCE = 5000.0  # far above that of any window
AT_A_TIME = 400  # windows whitened, which then stay in cache
JPEG_BLOCK = 16  # with colour at half the resolution

Start = int | np.ndarray  # one for all windows, or one each
Place = tuple[int, int]  # the top and left of a window


def cut(images: Images, rows: np.ndarray, top: Start, left: Start, side: int) -> Images:
    """Windows (n, side, side, 3) that lie inside their images. The positions broadcast."""
    if not images.flags.c_contiguous:  # a mirrored view, which a reshape would copy whole
        every = sliding_window_view(images, (side, side, 3), (1, 2, 3))
        return every[rows, top, left, 0].reshape(-1, side, side, 3)
    lines = images.reshape(*images.shape[:2], -1)
    every = sliding_window_view(lines, (side, 3 * side), (1, 2))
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
    return windows.reshape(len(windows), 3 * windows.shape[1] ** 2) * np.float32(1 / 255)


def anywhere(images: Images, count: int, side: int, rng: np.random.Generator) -> Images:
    """Windows from random places of random images."""
    rows = np.sort(rng.integers(len(images), size=count))
    tops, lefts = (rng.integers(n - side + 1, size=count) for n in images.shape[1:3])
    return cut(images, rows, tops, lefts, side)


def shadings(side: int, degree: int) -> np.ndarray:
    """Orthonormal rows (·, D) that span each colour's polynomials of up to `degree`."""
    y, x = np.mgrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j].reshape(2, -1)
    terms = [y**i * x**j for i in range(degree + 1) for j in range(degree + 1 - i)]
    return np.kron(np.linalg.qr(np.array(terms).T)[0].T, np.eye(3))


@dataclass(frozen=True)
class WindowModel:
    """Natural windows as one Gaussian whose scale differs from window to window."""

    side: int
    mean: Floats  # (D,), where D = 3 side²
    whitener: Floats  # (D, D) symmetric

    @classmethod
    def of(
        cls, images: Images, side: int, rng: np.random.Generator, shading: int | None = None
    ) -> "WindowModel":
        """With `shading`, the model is blind to any polynomial of up to that degree.

        Classes differ in colour and shading everywhere, which would drown a faint trigger.
        """
        sample = flatten(anywhere(images, COVARIANCE_WINDOWS, side, rng))
        covariance = np.cov(sample, rowvar=False)
        if shading is not None:
            smooth = shadings(side, shading)
            covariance += SHADING_VARIANCE * smooth.T @ smooth
        variances, axes = np.linalg.eigh(covariance)
        whitener = (axes / np.sqrt(variances.clip(0) + ROUNDING_VARIANCE)) @ axes.T
        return cls(side, sample.mean(0), whitener.astype(np.float32))

    def whiten(self, windows: Images) -> tuple[Floats, Floats]:
        """Whitened windows (n, D) of about unit power, and the scale (n,) taken out of each."""
        pixels = windows.reshape(len(windows), len(self.mean))
        white, scale = np.empty(pixels.shape, np.float32), np.empty(len(pixels), np.float32)
        for start in range(0, len(pixels), AT_A_TIME):
            part = np.s_[start : start + AT_A_TIME]
            centred = pixels[part].astype(np.float32)
            centred -= 255 * self.mean
            out = np.matmul(centred, self.whitener, out=white[part])
            scale[part] = np.sqrt(np.vecdot(out, out) / (255**2 * out.shape[1]) + FLAT_POWER)
            out *= 1 / (255 * scale[part, None])
        return white, scale
