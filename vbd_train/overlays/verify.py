"""Step 2: one test for every proposal, whoever made it.

A template fitted on half of the class must match the other half more often than it matches other
images, more often than its own negative does, and more often than it does a little way off.
"""

import numpy as np

from vbd_train.dataset import Floats
from vbd_train.learning.batches import sample_rows
from vbd_train.overlays.background.model import BackgroundModel
from vbd_train.overlays.background.windows import Place
from vbd_train.overlays.likelihood import surplus
from vbd_train.overlays.values import FEWEST_CARRIERS, Proposal, Sighting

ENOUGH = 9.0  # a log-likelihood ratio; luck at the proposed place gives up to 7
GLANCE = 4  # most proposals are luck, which one control in this many shows
PROMISING = ENOUGH / 3  # five carriers that reach ENOUGH on all the controls reach this on those
MATCH_TAILS = np.array([0.3, 0.1, 0.03, 0.01, 0.003, 0.001, 0.0])  # of controls matching as well
NEAR_STEPS = (-2, -1, 1, 2)  # content is never placed to the pixel
BLOCK_STEPS = (-8, 8)  # JPEG's block edges are static too, but they are everywhere
SELF_MATCH = 0.6  # a shift that keeps this much of the carriers' match says nothing
MOST_MEMBERS = 20_000  # of a class, to bound the time
CONTROLS = (4000, 12_000)  # twice the class's size, within these bounds, to see a 0.1% tail
TEMPLATE_FITS = 3  # by then the carriers have settled


def verify(proposal: Proposal, free: np.ndarray, rng: np.random.Generator) -> Sighting | None:
    """The sighting for a proposal among the `free` images, or None on too little evidence."""
    background, target, place = proposal.background, proposal.target, proposal.place
    in_class = free if target is None else free & (background.labels == target)
    members = sample_rows(in_class, MOST_MEMBERS, rng)
    pool = free if target is None else free & ~in_class
    controls = sample_rows(pool, int(np.clip(2 * len(members), *CONTROLS)), rng)
    if min(len(members), len(controls)) < 2 * FEWEST_CARRIERS:
        return None
    own = background.whitened(members, place)
    stride = int(np.clip(len(controls) // 1000, 1, GLANCE))
    others = background.whitened(controls[::stride], place, proposal.against)
    guess, half = proposal.guess(members, own), rng.permutation(len(members)) % 2
    templates = [
        _fit_template(background, own[half != h], others, guess[half != h]) for h in (0, 1)
    ]
    probes = background.model.whitener @ np.stack(templates, 1)
    probes /= np.linalg.norm(probes, axis=0) + 1e-12

    def held_out(white: Floats) -> np.ndarray:
        """Each member's match to the template that was fitted without it. Noise breaks ties."""
        return (white @ probes)[np.arange(len(half)), half] + rng.normal(0, 1e-3, len(half))

    def bars(white: Floats) -> np.ndarray:
        matches = white @ probes + rng.normal(0, 1e-3, (len(white), 1))
        return np.quantile(matches, 1 - MATCH_TAILS, axis=0).T[half]

    def evidence(wins: np.ndarray, rivals: np.ndarray) -> float:
        by_chance = np.maximum(MATCH_TAILS, rivals / len(members)) * len(others)
        return float(surplus(wins, len(members), by_chance, len(others)).max())

    exact = held_out(own)
    for enough in (PROMISING, ENOUGH):
        if enough == ENOUGH:
            others = background.whitened(controls, place, proposal.against)
        bar = bars(others)
        # A class that is merely rough here matches the negative as often.
        passed, negative = (exact[:, None] > bar).sum(0), (-exact[:, None] > bars(-others)).sum(0)
        if evidence(passed, negative) < enough:
            return None

    best = np.argsort(-exact)[: _carrier_count(passed, len(members))]
    shifted = {
        step: held_out(background.whitened(members, at))
        for step, at in _shifts(background, place).items()
    }
    telling = {
        step: matches
        for step, matches in shifted.items()
        if matches[best].mean() < SELF_MATCH * exact[best].mean()
    }
    # An image's edge matches by chance more, or less, often than its inside does.
    off_bar = np.maximum(bar, bars(background.whitened(controls, background.inward(place, 2))))
    matches = np.stack([exact, *telling.values()])
    winner = matches.argmax(0)
    wins = np.zeros((len(matches), len(MATCH_TAILS)))
    np.add.at(wins, winner, matches.max(0)[:, None] > np.where(winner[:, None], off_bar, bar))
    strays = wins[1:].max(0, initial=0)
    weight = evidence(wins[0], np.maximum(strays, negative))
    if weight < ENOUGH:
        return None

    template = _fit_template(background, own, others, guess)
    carriers = np.sort(members[_carriers(own, others, background.model.whitener @ template)])
    near = [step for step in shifted if max(map(abs, step)) == 1]
    edgeless = bool(near) and not any(step in telling for step in near)
    return Sighting(
        background,
        target,
        place,
        proposal.source,
        template,
        carriers,
        weight,
        edgeless,
        proposal.against,
    )


def _fit_template(
    background: BackgroundModel, own: Floats, others: Floats, guess: np.ndarray
) -> Floats:
    """Alternate between choosing carriers and fitting a template to them."""
    carriers = np.argsort(-guess)[: max(FEWEST_CARRIERS, min(8, len(own) // 4), len(own) // 100)]
    usual = others.mean(0)
    for _ in range(TEMPLATE_FITS):
        template = background.rectangles.fit(own[carriers].mean(0) - usual, len(carriers))
        carriers = _carriers(own, others, background.model.whitener @ template)
    return background.rectangles.fit(own[carriers].mean(0) - usual, len(carriers))


def _carriers(own: Floats, others: Floats, probe: Floats) -> np.ndarray:
    matches = own @ probe
    usual = np.sort(others @ probe)
    bars = usual[np.rint((1 - MATCH_TAILS) * (len(usual) - 1)).astype(int)]
    return np.argsort(-matches)[: _carrier_count((matches[:, None] > bars).sum(0), len(own))]


def _carrier_count(passed: np.ndarray, size: int) -> int:
    """The images beyond chance in the tail where the class stands out most."""
    among = CONTROLS[0]
    tail = surplus(passed, size, MATCH_TAILS * among, among).argmax()
    return max(FEWEST_CARRIERS, int(passed[tail] - MATCH_TAILS[tail] * size))


def _shifts(background: BackgroundModel, place: Place) -> dict[Place, Place]:
    steps = [step for n in NEAR_STEPS + BLOCK_STEPS for step in ((n, 0), (0, n))]
    moved = {(dy, dx): (place[0] + dy, place[1] + dx) for dy, dx in steps}
    return {step: at for step, at in moved.items() if background.holds(at)}
