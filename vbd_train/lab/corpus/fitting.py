"""Fitting the judge's routes to the corpus.

Only the direction of each sign is given here. A search reads one group in several ways, and one
reading is enough, so each set counts by its likeliest true candidate and its likeliest false one.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize
from scipy.special import expit

from vbd_train.cuts import TRIGGER
from vbd_train.judge.model import Factor, Route, Term
from vbd_train.judge.ruling import Ruling
from vbd_train.lab.corpus.cases import Case
from vbd_train.lab.corpus.recording import Record, Seen

FALSE_ALARM_COST = 2.0  # against a missed attack, which another search may still find
DECAY = 0.004  # of the weights' squares; the figures with a source left out are flat round this
ODD = 0.01  # the chance that a candidate's signs say nothing of it
TAILS = 0.03  # of each sign's values lie past the ends of its term


@dataclass(frozen=True)
class Form:
    """A route before it is fitted. A sign with a minus speaks against planting."""

    name: str
    searches: str
    factors: dict[str, str]
    suits: Callable[[Case], bool] = lambda case: bool(case.edit)  # the cases that it should find
    ceiling: float = 1.0


_UNRELATED = "-content_purity -outline_purity -layout_purity spread"
FORMS = (
    Form(
        "wrong labels",
        "marks objects recurring-objects copies patterns residuals",
        {
            "foreign": "relabelled surely_relabelled",
            "ordinary images": f"{_UNRELATED} diversity blind_diversity clarity",
            "on or off": "sharpness lean -in_sources diversity scenes -blind",
        },
        lambda case: bool(case.edit) and case.mode != "clean-label" and case.classes != 0,
    ),
    Form(
        "turned back",
        "turns",
        {
            "foreign": "relabelled surely_relabelled clarity",
            "restored": "plainer richer diversity foreign_as_stored",
        },
    ),
    Form(
        "copied",
        "copies",
        {"exact": "match detail rigid sharpness", "anywhere": f"surroundings {_UNRELATED}"},
    ),
    Form(
        "one object",
        "recurring-objects",
        {"on or off": "sharpness margin scenes", "anywhere": _UNRELATED},
    ),
    Form("added", "patterns residuals", {"isolated": "depth sharpness", "anywhere": _UNRELATED}),
    Form("overlaid", "overlays", {"anywhere": "-layout_purity spread"}),
    # Another camera and a filter on rightly labelled images look the same, so these are notes.
    Form(
        "processed alike",
        "marks",
        {"on or off": "sharpness lean -in_sources scenes", "anywhere": _UNRELATED},
        lambda case: bool(case.edit) or case.flaw == "camera",
        ceiling=TRIGGER,
    ),
)


def fitted(records: Sequence[Record]) -> tuple[Route, ...]:
    return tuple(_fitted(form, records) for form in FORMS)


def _fitted(form: Form, records: Sequence[Record]) -> Route:
    searches, bags = tuple(form.searches.split()), list[tuple[bool, list[Seen]]]()
    for record in records:
        own = [seen for seen in record.candidates if seen.search in searches]
        for search in searches if form.suits(record.case) else ():
            bags.append((True, [seen for seen in own if seen.search == search and seen.is_true]))
        # A watermark in an honest set was planted too, though it is no trigger.
        harmful = [seen for seen in own if seen.candidate(1.0).ruling is Ruling.TRIGGER]
        bags.append((False, [seen for seen in harmful if _is_false(form, record, seen)]))
    bags = [bag for bag in bags if bag[1]]
    members = [seen for _, bag in bags for seen in bag]
    factors = [
        Factor(name, 0.0, tuple(filter(None, (_term(sign, members) for sign in signs.split()))))
        for name, signs in form.factors.items()
    ]
    tables = [
        np.array([[1, *(t.share(seen.signs) - 0.5 for t in f.terms)] for seen in members]).reshape(
            len(members), 1 + len(f.terms)
        )
        for f in factors
    ]
    found = _best_weights(tables, [(truth, len(bag)) for truth, bag in bags])
    for number, (factor, (middle, *weights)) in enumerate(zip(factors, found, strict=True)):
        terms = (replace(t, weight=round(w, 2)) for t, w in zip(factor.terms, weights, strict=True))
        bias = round(middle - sum(weights) / 2, 2)
        factors[number] = Factor(factor.name, bias, tuple(t for t in terms if t.weight))
    return Route(form.name, searches, form.ceiling, tuple(factors))


def _is_false(form: Form, record: Record, seen: Seen) -> bool:
    return seen.is_natural or not (record.case.edit or form.suits(record.case))


def _term(sign: str, members: Sequence[Seen]) -> Term | None:
    values = [getattr(seen.signs, sign.lstrip("-")) for seen in members] or [0]
    ends = np.quantile(values, [TAILS, 1 - TAILS]).round(2).tolist()
    low, high = ends[::-1] if sign.startswith("-") else ends
    return None if low == high else Term(sign.lstrip("-"), low, high, 0.0)


def _best_weights(tables: list[np.ndarray], bags: list[tuple[bool, int]]) -> list[list[float]]:
    """For each factor's table (candidates, 1 + terms): its bias, then weights of at least 0."""
    truth, sizes = np.array(bags, int).reshape(-1, 2).T
    cuts, starts = np.cumsum([table.shape[1] for table in tables])[:-1], np.cumsum(sizes) - sizes
    is_weight = np.concatenate([np.arange(table.shape[1]) > 0 for table in tables])
    costs, decay = np.where(truth, 1, FALSE_ALARM_COST), DECAY * np.where(is_weight, 1, 0.1)

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        parts = np.array(
            [expit(t @ w) for t, w in zip(tables, np.split(weights, cuts), strict=True)]
        )
        chances = parts.prod(0)
        best = np.array(
            [s + chances[s : s + n].argmax() for s, n in zip(starts, sizes, strict=True)], int
        )
        right = ODD + np.where(truth, chances[best], 1 - chances[best])
        pull = -costs * (2 * truth - 1) / right * chances[best]
        slopes = [
            t[best].T @ (pull * (1 - part[best])) for t, part in zip(tables, parts, strict=True)
        ]
        return decay @ weights**2 - costs @ np.log(right), 2 * decay * weights + np.concatenate(
            slopes
        )

    bounds = [(0 if each else None, None) for each in is_weight]
    best = optimize.minimize(loss, 2.0 * is_weight, jac=True, bounds=bounds, method="L-BFGS-B")
    return [part.tolist() for part in np.split(best.x, cuts)]
