"""How a detector's score relates to the labels, if what it detects is a mark.

An image with score s was marked and relabelled with chance π(s). Its label is then r times as
likely as its content alone would make it, so its likelihood is 1 − π + π r. For an image outside
the target class r is 0. No image needs to be known as a carrier to fit π.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize
from scipy.special import expit

MARKED_SURELY = 3.0  # logits
CEILINGS = (0.95, 0.6, 0.25)  # at which the fit may start
CEILING_LIMITS, FLOOR_LIMITS = (0.1, 0.999), (0.0, 0.6)
EMPTY_SHARE = 0.1  # of the way between the two medians
VALLEY_SHARE = 0.12  # images in the middle third of that way, for each beyond it
GAP_LOGITS = 9.0  # at each edge of such a gap: more than content can outweigh
START_SLOPE, SLOPES = 2.0, (0.05, 5.0)  # logits for each deviation of the scores


@dataclass(frozen=True)
class Link:
    """π(s) goes from `floor` to `ceiling` as sigmoid(slope × s + offset) goes from 0 to 1.

    The ceiling is under 1 if some marked images kept their label, as an attacker's covers do. The
    floor is over 0 if some were relabelled without this mark.
    """

    slope: float
    offset: float
    floor: float = 0.0
    ceiling: float = 1.0
    evidence: float = 0.0  # the log-likelihood that the score adds, in nats

    def marked(self, scores: np.ndarray) -> np.ndarray:
        """The log odds that each image shows the mark."""
        return self.slope * scores.astype(np.float64) + self.offset

    def belief(self, scores: np.ndarray, log_ratios: np.ndarray) -> np.ndarray:
        """The chance that each image is a carrier, given its label and content too."""
        ratios = np.exp(log_ratios)
        if_marked, if_not = self.ceiling * ratios, 1 + self.floor * (ratios - 1)
        return expit(self.marked(scores) + np.log(if_marked / if_not))


def deviation_of(scores: np.ndarray) -> float:
    """Of the unmarked images' scores. It is read off the lower half, since the mark lies above."""
    low, middle = np.quantile(scores, (0.16, 0.5))
    return max(float(middle - low), 1e-3 * float(scores.std()), 1e-12)


def clean_split(scores: np.ndarray, believed: np.ndarray) -> Link | None:
    """A link through the gap or valley between a class's carriers and its other images, if any."""
    if believed.all() or not believed.any():
        return None
    low, high = np.median(scores[~believed]), np.median(scores[believed])
    between = np.sort(scores[(scores >= low) & (scores <= high)])
    gaps = np.diff(between)
    if high <= low:
        return None
    if gaps.max(initial=0) < EMPTY_SHARE * (high - low):
        thirds = np.floor(3 * (scores - low) / (high - low))
        if (thirds == 1).sum() > VALLEY_SHARE * (thirds > 1).sum():
            return None
        slope = 2 * GAP_LOGITS / float(high - low)
        return Link(slope, -slope * float(low + high) / 2)
    at = int(np.argmax(gaps >= gaps.max() / 2))  # the lowest: few carriers leave gaps of their own
    slope = 2 * GAP_LOGITS / float(gaps[at])
    return Link(slope, -slope * float(between[at : at + 2].mean()))


def fit_link(scores: np.ndarray, ratios: np.ndarray, counts: np.ndarray) -> Link:
    """By maximum likelihood. Each image stands for `counts` of the set's."""
    deviation, order = deviation_of(scores), np.argsort(-scores)
    z, gain, counts = scores[order].astype(np.float64) / deviation, ratios[order] - 1, counts[order]
    flat = optimize.minimize_scalar(
        lambda share: -counts @ np.log1p(share * gain), bounds=FLOOR_LIMITS, options={"xatol": 1e-3}
    )
    base = np.log1p(flat.x / 2 * gain)
    steps = np.stack([np.cumsum(counts * (np.log1p(top * gain) - base)) for top in CEILINGS])
    ceiling, cut = np.unravel_index(steps.argmax(), steps.shape)

    def loss(terms: np.ndarray) -> tuple[float, np.ndarray]:
        slope, centre, low, top = terms
        marked = expit(slope * (z - centre))
        likelihood = 1 + (low + (top - low) * marked) * gain
        pull = counts * gain / likelihood
        turn = pull * (top - low) * marked * (1 - marked)
        slopes = (turn @ (z - centre), -slope * turn.sum(), pull @ (1 - marked), pull @ marked)
        return -float(counts @ np.log(likelihood)), -np.array(slopes) * units

    # From the middle of the gap, where a clean split leaves it. The floor's unit evens the steps.
    units = np.array([1, 1, 0.02, 0.2])
    start = np.array([START_SLOPE, z[cut : cut + 2].mean(), flat.x / 2, CEILINGS[ceiling]])
    limits = np.array([SLOPES, (z[-1], z[0] + 1), FLOOR_LIMITS, CEILING_LIMITS])
    best = optimize.minimize(
        lambda terms: loss(terms * units),
        start / units,
        jac=True,
        bounds=limits / units[:, None],
        options={"ftol": 1e-4},
    )
    slope, centre, low, top = map(float, best.x * units)
    return Link(slope / deviation, -slope * centre, low, top, float(min(flat.fun, 0) - best.fun))
