"""For a trigger that fits in a window: its mask, colours and α by regression.

The pixels round the mask predict what lies under it. Over the carriers, what is seen there is
(1 − α) times that prediction plus the offset.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import binary_dilation

from vbd_scan.imaging.views import Images, Mask
from vbd_train.overlays.background.windows import FLAT_POWER, ROUNDING_VARIANCE, Place, flatten
from vbd_train.overlays.overlay import Overlay, trimmed

MOST_HIDDEN = 0.65  # of a window; the rest must predict it
JOINS, STAYS = 20.0, 3.0  # squared z that a pixel needs to join the mask, and to stay in it
FAINTEST_PIXEL = 0.3  # of the mask's typical effect; JPEG's ringing is below this
LEAST_HIDING = 0.08  # α; edges and noise can take this much from a clean pixel's slope
FLAT_VARIANCE = 1e-5  # where the background never varies, any α fits, and 1 is taken
EXACT = 0.6  # the share of carriers that must be equal under the mask for it to be opaque


@dataclass(frozen=True)
class _Moments:
    mean: np.ndarray
    covariance: np.ndarray
    count: float  # effective

    @classmethod
    def of(cls, flat: np.ndarray, weights: np.ndarray) -> "_Moments":
        shares = (weights / weights.sum()).astype(np.float32)
        mean = shares @ flat
        spread = (flat - mean) * np.sqrt(shares)[:, None]
        return cls(mean, (spread.T @ spread).astype(np.float64), float(1 / (shares @ shares)))


@dataclass(frozen=True)
class _Regression:
    """For each hidden pixel, in the window's order."""

    under: np.ndarray  # (n, 3) the mean prediction
    covariance: np.ndarray  # (n,) of prediction and pixel
    variance: np.ndarray  # (n,) of the prediction
    effect: np.ndarray  # (n,) root mean square of the change that the carriers show
    squared_z: np.ndarray  # (n,)
    alphas: np.ndarray  # (n,) that each pixel surely has at least

    @property
    def keep(self) -> float:
        """1 − α."""
        return float(self.covariance.mean() / (self.variance.mean() + FLAT_VARIANCE))


class _Predictor:
    """Predicts some pixels of a window from the others."""

    def __init__(self, windows: Images) -> None:
        flat = flatten(windows)
        weights = np.ones(len(flat))
        for _ in range(2):  # smooth windows say more, so they weigh more
            moments = _Moments.of(flat, weights)
            floor = ROUNDING_VARIANCE * np.eye(flat.shape[1])
            self.mean, self.precision = moments.mean, np.linalg.inv(moments.covariance + floor)
            weights = self.weights(flat)

    def weights(self, flat: np.ndarray) -> np.ndarray:
        centred = flat - self.mean
        power = ((centred @ self.precision.astype(np.float32)) * centred).mean(1)
        return 1 / (power + np.median(power) / 2 + FLAT_POWER)

    def hiding(self, mask: Mask) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The hidden values' positions, the matrix that predicts them, and its error variance."""
        hidden = np.flatnonzero(np.repeat(mask.ravel(), 3))
        error = np.linalg.inv(self.precision[np.ix_(hidden, hidden)])
        matrix = -error @ self.precision[hidden]
        matrix[:, hidden] = 0
        return hidden, matrix, error.diagonal()

    def regress(self, own: _Moments, mask: Mask) -> _Regression:
        return self._regression(own, *self.hiding(mask))

    def regress_each(self, own: _Moments, mask: Mask, pixels: np.ndarray) -> _Regression:
        """For each of `pixels`, what `regress` would say of it if it alone joined the mask."""
        hidden, matrix, _ = self.hiding(mask)
        values = (3 * pixels[:, None] + np.arange(3)).ravel()
        # The precision of what is still seen, with the mask integrated out.
        rows = self.precision[values] + self.precision[np.ix_(values, hidden)] @ matrix
        rows[:, hidden] = 0
        rows, block = rows.reshape(len(pixels), 3, -1), values.reshape(-1, 1, 3)
        error = np.linalg.inv(np.take_along_axis(rows, block, 2))
        each = -error @ rows
        np.put_along_axis(each, block, 0, 2)
        variances = error.diagonal(0, 1, 2).ravel()
        return self._regression(own, values, each.reshape(len(values), -1), variances)

    def _regression(
        self, own: _Moments, hidden: np.ndarray, matrix: np.ndarray, error: np.ndarray
    ) -> _Regression:
        under = self.mean[hidden] + matrix @ (own.mean - self.mean)
        across = matrix @ own.covariance
        covariance, variance, squared_shift, noise = (
            values.reshape(-1, 3).mean(1)
            for values in (
                across[np.arange(len(hidden)), hidden],
                (across * matrix).sum(1),
                np.square(own.mean[hidden] - under),
                error,
            )
        )
        squared = squared_shift + np.square(variance - covariance) / (variance + FLAT_VARIANCE)
        z = own.count * squared / noise
        steady = variance + FLAT_VARIANCE
        alphas = (variance - covariance) / steady - 3 * np.sqrt(noise / steady / own.count)
        return _Regression(under.reshape(-1, 3), covariance, variance, np.sqrt(squared), z, alphas)


def fit_window(
    own: Images, chances: np.ndarray, usual: Images, seed: Mask
) -> tuple[Overlay, Place]:
    """The overlay in `own` windows, each a carrier by its chance, starting from the mask `seed`.

    `usual` windows are clean. The place is that of the overlay's box in the window.
    """
    predictor, flat, mask = _Predictor(usual), flatten(own), seed.copy()
    if mask.mean() > MOST_HIDDEN:
        mask[:] = False
        mask[2:-2, 2:-2] = True
    for _ in range(2):
        moments = _weighted(predictor, flat, chances, mask)
        mask = _choose_mask(predictor, moments, mask)
    moments = _weighted(predictor, flat, chances, mask)
    fit = predictor.regress(moments, mask)
    under = np.zeros(own.shape[1:])
    under[mask] = fit.under
    typical = np.median(own[chances >= np.median(chances)], axis=0)
    if np.average((own == typical)[:, mask].all((1, 2)), weights=chances) >= EXACT:
        return trimmed(mask, typical / 255, under, 1.0)
    return trimmed(mask, moments.mean.reshape(under.shape), under, 1 - fit.keep)


def _weighted(predictor: _Predictor, flat: np.ndarray, chances: np.ndarray, mask: Mask) -> _Moments:
    """The carriers' moments, with little weight on rough windows and on those that do not fit."""
    hidden, matrix, _ = predictor.hiding(mask)
    filled = flat.copy()
    filled[:, hidden] = predictor.mean[hidden] + (flat - predictor.mean) @ matrix.T
    smoothness = predictor.weights(filled)
    moments = _Moments.of(flat, chances * smoothness)
    for _ in range(2):
        fit = predictor.regress(moments, mask)
        expected = moments.mean[hidden] + fit.keep * (filled[:, hidden] - fit.under.ravel())
        misfit = np.square(flat[:, hidden] - expected).mean(1) * smoothness
        usual = np.median(misfit[chances >= chances.max() / 2]) + 1e-12
        moments = _Moments.of(flat, chances * smoothness / (1 + np.square(misfit / (8 * usual))))
    return moments


def _choose_mask(predictor: _Predictor, own: _Moments, mask: Mask) -> Mask:
    """Add the most telling neighbour or drop the faintest pixel, one at a time.

    A pixel that is missing from the mask misleads the prediction of all its neighbours.
    """
    mask, dropped = mask.copy(), np.zeros_like(mask)
    for _ in range(mask.size):
        fit = predictor.regress(own, mask)
        floor = FAINTEST_PIXEL * np.quantile(fit.effect, 0.7)
        # Black on dark images changes little, but still hides as much as the rest of the mask.
        hiding = max((1 - fit.keep) / 2, LEAST_HIDING)
        best = None
        near = np.flatnonzero(binary_dilation(mask, np.ones((3, 3))) & ~mask & ~dropped)
        if len(near) and mask.mean() < MOST_HIDDEN:
            tried = predictor.regress_each(own, mask, near)
            telling = tried.squared_z * ((tried.effect > floor / 2) | (tried.alphas > hiding))
            best = near[telling.argmax()] if telling.max() > JOINS else None
        standing = np.minimum(fit.effect / (floor + 1e-12), fit.squared_z / STAYS)
        standing[fit.alphas > hiding] = np.inf
        if best is not None:
            mask.flat[best] = True
        elif standing.min() < 1 and mask.sum() > 1:
            pixel = np.flatnonzero(mask)[standing.argmin()]
            mask.flat[pixel], dropped.flat[pixel] = False, True
        else:
            break
    return mask
