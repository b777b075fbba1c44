"""Stage 2: is a class poisoned? Ask whether one pixel sways its suspects and not its others."""

import warnings

import numpy as np
import scipy  # `stats` is slow to import, and loads at first use


def p_value(suspects: np.ndarray, presumed_clean: np.ndarray) -> float:
    """The two-sided Kolmogorov–Smirnov test on two sets of input gradients, each (N, 3, H, W)."""
    row, column = most_influential_pixel(suspects.mean(axis=0))
    with warnings.catch_warnings():
        # With equal samples SciPy gives up its exact formula, says so, and still answers.
        warnings.simplefilter("ignore", RuntimeWarning)
        test = scipy.stats.ks_2samp(
            importance(suspects, row, column), importance(presumed_clean, row, column)
        )
    return float(test.pvalue)


def most_influential_pixel(mean_gradient: np.ndarray) -> tuple[int, int]:
    """Where |mean over channels| of a (3, H, W) gradient is greatest (paper, eq. 7)."""
    influence = np.abs(mean_gradient.mean(axis=0))
    return divmod(int(influence.argmax()), influence.shape[1])


def importance(gradients: np.ndarray, row: int, column: int) -> np.ndarray:
    """Each image's largest absolute gradient over the channels of one pixel (paper, eq. 8)."""
    return np.abs(gradients[:, :, row, column]).max(axis=1)
