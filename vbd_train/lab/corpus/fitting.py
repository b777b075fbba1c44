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

# Weights are drawn towards a usual one, so that a sign counts though no natural group has shown it.
USUAL_WEIGHT, DECAY = 4.0, 0.004
MADE_UP = 200  # candidates with random signs, which stand for honest sets that the corpus lacks
ODD = 0.01  # the chance that a candidate's signs say nothing of it
TAILS = 0.03  # of each sign's values lie past the ends of its term


@dataclass(frozen=True)
class Form:
    """A route before it is fitted. A sign with a minus speaks against planting."""

    name: str
    searches: str
    factors: dict[str, str]
    suits: Callable[[Case], bool] = lambda case: bool(case.edit)  # the cases that it should find
    wrong_labels: bool = False
    ceiling: float = 1.0
    unseen: float = 10.0  # the sets that made-up candidates count for
    cost: float = 3.0  # of a false alarm, against a miss, which another search may make good


_UNRELATED = "-content_purity -outline_purity -layout_purity -least_purity"
FORMS = (
    Form(
        "wrong labels",
        "marks objects copies patterns residuals",
        {
            "ordinary images of other classes": f"surely_relabelled -blind usual_clarity diversity "
            f"blind_diversity enough_scenes -in_doubt {_UNRELATED} -soft_purity",
            "on or off": "sharpness diversity -in_sources surely_relabelled",
            "no kind of their own": "-soft_purity",
        },
        wrong_labels=True,
        unseen=6.0,
        cost=5.0,
    ),
    Form(
        "turned back",
        "turns",
        {
            "foreign": "relabelled surely_relabelled usual_clarity",
            "restored": "plainer richer diversity foreign_as_stored",
        },
    ),
    Form(
        "copied",
        "copies",
        {
            "exact": "detail -stillness surely_relabelled -in_doubt",
            "on or off": "sharpness",
            "anywhere": "surroundings -least_purity -outline_purity -layout_purity "
            "surely_relabelled",
        },
    ),
    Form(
        "one object",
        "recurring-objects",
        {
            "on or off": "sharpness -in_doubt",
            "one and the same": "sameness -content_purity sharpness",
            "anywhere": _UNRELATED,
        },
        cost=8.0,  # most of its attacks are copies too
    ),
    # The next two have passed a statistical test of their own, as few natural groups do.
    Form(
        "added",
        "patterns residuals",
        {"isolated": "depth sharpness surely_relabelled -least_purity -content_purity"},
        unseen=1.0,
    ),
    Form("overlaid", "overlays", {"anywhere": "-layout_purity"}, unseen=0.0),
    # Another camera and a filter on rightly labelled images look the same, so these are notes.
    Form(
        "processed alike",
        "marks",
        {"on or off": "sharpness lean -in_sources", "anywhere": _UNRELATED},
        lambda case: bool(case.edit) or case.flaw == "camera",
        ceiling=TRIGGER,
        unseen=0.0,
        cost=1.0,
    ),
)


def fitted(records: Sequence[Record]) -> tuple[Route, ...]:
    return tuple(_fitted(form, records) for form in FORMS)


def _fitted(form: Form, records: Sequence[Record]) -> Route:
    route = Route(form.name, tuple(form.searches.split()), form.wrong_labels, form.ceiling, ())
    bags = list[tuple[bool, list[Seen]]]()
    for record in records:
        own = [seen for seen in record.candidates if route.is_open_to(seen.candidate(1.0))]
        for search in route.searches if form.suits(record.case) else ():
            bags.append((True, [seen for seen in own if seen.search == search and seen.is_true]))
        # A watermark in an honest set was planted too, though it is no trigger.
        harmful = [seen for seen in own if seen.candidate(1.0).ruling is Ruling.TRIGGER]
        bags.append((False, [seen for seen in harmful if _is_false(form, record, seen)]))
    bags = [bag for bag in bags if bag[1]]
    members = [seen for _, bag in bags for seen in bag]
    everyone = [seen for record in records for seen in record.candidates]
    factors = [
        Factor(name, 0.0, tuple(filter(None, (_term(sign, everyone) for sign in signs.split()))))
        for name, signs in form.factors.items()
    ]
    rng, tables = np.random.default_rng(0), []
    for factor in factors:
        shares = [[term.share(seen.signs) for term in factor.terms] for seen in members]
        seen = np.reshape(shares, (len(members), len(factor.terms)))
        made_up = rng.random((MADE_UP, len(factor.terms)))
        tables.append(np.pad(np.r_[seen, made_up] - 0.5, ((0, 0), (1, 0)), constant_values=1))
    weighed = [(truth, len(bag), 1 if truth else form.cost) for truth, bag in bags]
    found = _best_weights(tables, weighed + [(False, 1, form.unseen / MADE_UP)] * MADE_UP)
    for number, (factor, (middle, *weights)) in enumerate(zip(factors, found, strict=True)):
        terms = (replace(t, weight=round(w, 2)) for t, w in zip(factor.terms, weights, strict=True))
        bias = round(middle - sum(weights) / 2, 2)
        factors[number] = Factor(factor.name, bias, tuple(t for t in terms if t.weight))
    return replace(route, factors=tuple(factors))


def _is_false(form: Form, record: Record, seen: Seen) -> bool:
    return seen.is_natural or not (record.case.edit or form.suits(record.case))


def _term(sign: str, everyone: Sequence[Seen]) -> Term | None:
    """Over the range in which the searches that measure it have seen it."""
    values = [value for seen in everyone if (value := getattr(seen.signs, sign.lstrip("-")))]
    ends = np.quantile(values or [0], [TAILS, 1 - TAILS]).round(2).tolist()
    ends = [0.0, ends[1]] if ends[0] == ends[1] else ends
    low, high = ends[::-1] if sign.startswith("-") else ends
    return None if low == high else Term(sign.lstrip("-"), low, high, 0.0)


def _best_weights(
    tables: list[np.ndarray], bags: list[tuple[bool, int, float]]
) -> list[list[float]]:
    """For each factor's table (candidates, 1 + terms): its bias, then weights of at least 0.

    A bag is whether it is true, how many of the rows in turn are its own, and its cost.
    """
    truth, sizes, costs = map(np.array, zip(*bags, strict=True))
    cuts, bag_of = np.cumsum([t.shape[1] for t in tables])[:-1], np.arange(len(bags)).repeat(sizes)
    is_weight = np.concatenate([np.arange(table.shape[1]) > 0 for table in tables])
    decay, usual = DECAY * np.where(is_weight, 1, 0.1), USUAL_WEIGHT * is_weight

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        each = zip(tables, np.split(weights, cuts), strict=True)
        parts = np.array([expit(table @ own) for table, own in each])
        chances, off = parts.prod(0), weights - usual
        best = np.lexsort((chances, bag_of))[np.cumsum(sizes) - 1]
        right = ODD + np.where(truth, chances[best], 1 - chances[best])
        pull = -costs * (2 * truth - 1) / right * chances[best]
        slopes = [t[best].T @ (pull * (1 - p[best])) for t, p in zip(tables, parts, strict=True)]
        return decay @ off**2 - costs @ np.log(right), 2 * decay * off + np.concatenate(slopes)

    bounds = [(0 if each else None, None) for each in is_weight]
    best = optimize.minimize(loss, 1.0 * usual, jac=True, bounds=bounds, method="L-BFGS-B")
    return [part.tolist() for part in np.split(best.x, cuts)]
