"""How surprising counts and scores are."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, logit, xlogy


def surplus(hits: ArrayLike, total: ArrayLike, usual: ArrayLike, among: ArrayLike) -> np.ndarray:
    """The log-likelihood ratio that `hits` in `total` is a higher rate than `usual` in `among`."""
    a, n, b, m = (np.asarray(value, np.float64) for value in (hits, total, usual, among))
    ratio = _fit(a, n) + _fit(b, m) - _fit(a + b, n + m)
    return np.where(a * m > b * n, ratio, 0.0)


def poisoned_share(ratios: np.ndarray) -> float:
    """The share of carriers that best explains these log-likelihood ratios (by EM)."""
    share, least = 0.1, 0.5 / (len(ratios) + 1)
    for _ in range(100):
        share, last = float(np.clip(posterior(ratios, share).mean(), least, 1 - least)), share
        if abs(share - last) < 1e-3 * share:
            break
    return share


def mixture_evidence(ratios: np.ndarray) -> np.ndarray:
    """For each row of log-likelihood ratios, that of some carriers among them against none."""
    shares = np.geomspace(1 / (ratios.shape[-1] + 1), 0.5, 12)[:, None, None]
    return np.log1p(shares * np.expm1(ratios)).sum(-1).max(0)


def posterior(ratios: np.ndarray, share: float) -> np.ndarray:
    """Each image's chance of being a carrier."""
    return expit(ratios + logit(share))


def _fit(hits: np.ndarray, total: np.ndarray) -> np.ndarray:
    rate = np.clip(hits / np.maximum(total, 1), 0, 1)
    return xlogy(hits, rate) + xlogy(np.maximum(total - hits, 0), 1 - rate)
