"""A few coloured rectangles that explain the mean of whitened windows (matching pursuit)."""

import numpy as np

from vbd_scan.imaging.views import Mask
from vbd_train.dataset import Floats
from vbd_train.overlays.background.windows import WindowModel

MOST_RECTANGLES = 14  # enough for a 3×3 grid of any colours, and its surroundings
NOISE_GAIN = 30.0  # the best of some thousand rectangles gains about 20 on noise alone
LEAST_SHARE = 0.02  # of what is explained already; less changes no match
RIDGE = 0.5  # keeps out the rectangles that the model is blind to; a single pixel's norm² is 1000
SUPPORT_SHARE = 0.25  # of the strongest pixel: what counts as part of a template


class Rectangles:
    """Every rectangle in a window, in any colour."""

    def __init__(self, model: WindowModel) -> None:
        self.model, side = model, model.side
        starts, ends = np.triu_indices(side + 1, 1)
        along = np.arange(side)
        self._spans = ((starts[:, None] <= along) & (along < ends[:, None])).astype(np.float32)
        shapes = np.einsum("ay,bx->abyx", self._spans, self._spans).reshape(-1, side * side)
        self._shapes = shapes
        # (rectangle, colour, D): each rectangle's three colours, whitened
        white = shapes @ model.whitener.reshape(side * side, -1)
        self._white = white.reshape(len(shapes), 3, -1)
        gram = (self._white @ self._white.transpose(0, 2, 1)).astype(np.float64)
        self._inverse = (
            np.linalg.inv(gram + RIDGE * np.eye(3)).astype(np.float32).transpose(1, 2, 0).copy()
        )

    def fit(self, excess: Floats, count: float) -> Floats:
        """The template (D,), in pixel space, behind the mean of `count` whitened windows."""
        side = self.model.side
        chosen: list[int] = []
        left, explained, colours = excess, 0.0, np.zeros(0)
        while len(chosen) < MOST_RECTANGLES:
            pull = (self.model.whitener @ left).reshape(side, side, 3).transpose(2, 0, 1)
            sums = (self._spans @ pull @ self._spans.T).reshape(3, -1)
            gains = ((self._inverse * sums).sum(1) * sums).sum(0)
            best = int(gains.argmax())
            if chosen and gains[best] < max(NOISE_GAIN / count, LEAST_SHARE * explained):
                break
            chosen.append(best)
            explained += float(gains[best])
            basis = self._white[chosen].reshape(3 * len(chosen), -1).astype(np.float64)
            colours = np.linalg.solve(basis @ basis.T + RIDGE * np.eye(len(basis)), basis @ excess)
            left = (excess - colours @ basis).astype(np.float32)
        return (self._shapes[chosen].T @ colours.reshape(-1, 3)).ravel().astype(np.float32)


def support(template: Floats, side: int) -> Mask:
    """A template's strong pixels in its window."""
    strength = np.linalg.norm(template.reshape(side, side, 3), axis=2)
    return strength >= SUPPORT_SHARE * strength.max()


def bounds(mask: np.ndarray) -> tuple[int, int, int, int]:
    """The top, left, height and width of a mask that is not empty."""
    ys, xs = np.nonzero(mask)
    top, left = int(ys.min()), int(xs.min())
    return top, left, int(ys.max()) + 1 - top, int(xs.max()) + 1 - left
