"""The fitted model from signs to a probability. `vbd bench judge` writes its weights.

There are a few routes to believing that something was planted. Each asks for several things at
once, so it is a product of logistic regressions. The likeliest route speaks.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from importlib import resources

import msgspec
import numpy as np
from scipy.special import expit

from vbd_train.judge.ruling import Candidate
from vbd_train.judge.signs import Signs


@dataclass(frozen=True)
class Term:
    """It runs from 0 to `weight` as the sign runs from `low` to `high`, and no further."""

    sign: str
    low: float
    high: float
    weight: float

    def share(self, signs: Signs) -> float:
        """The inverse sinh leaves shares much as they are, and takes the log of counts."""
        value, low, high = np.arcsinh([getattr(signs, self.sign), self.low, self.high])
        return float(np.clip(np.nan_to_num((value - low) / (high - low)), 0, 1))


@dataclass(frozen=True)
class Factor:
    name: str
    bias: float
    terms: tuple[Term, ...]


@dataclass(frozen=True)
class Route:
    name: str
    searches: tuple[str, ...]
    wrong_labels: bool  # it is open only to candidates that have them
    ceiling: float
    factors: tuple[Factor, ...]

    def is_open_to(self, candidate: Candidate) -> bool:
        labelled = candidate.has_wrong_labels or not self.wrong_labels
        return labelled and candidate.search in self.searches

    def probability(self, signs: Signs) -> float:
        logits = [f.bias + sum(t.weight * t.share(signs) for t in f.terms) for f in self.factors]
        return self.ceiling * float(expit(logits).prod())


def probability(candidate: Candidate, routes: Sequence[Route] = ()) -> float:
    """That it was planted: by the fitted routes, unless others are given."""
    own = (route for route in routes or fitted_routes() if route.is_open_to(candidate))
    return max((route.probability(candidate.signs) for route in own), default=0.0)


@cache
def fitted_routes() -> tuple[Route, ...]:
    text = resources.files(__package__).joinpath("weights.json").read_bytes()
    return msgspec.json.decode(text, type=tuple[Route, ...])
