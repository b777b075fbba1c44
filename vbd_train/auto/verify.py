"""Step 2: one test for every nomination, whoever made it.

A template fitted on half of the class must match the other half more often than it matches other
images, more often than its own negative does, and more often than it does a little way off.
"""

from dataclasses import dataclass

import numpy as np

from vbd_scan.imaging.views import Images, Mask
from vbd_train.auto.chance import surplus
from vbd_train.auto.nominate import Against, Nomination
from vbd_train.auto.scene import Scene
from vbd_train.auto.template import support
from vbd_train.auto.windows import Place, cut
from vbd_train.dataset import Floats, Rows
from vbd_train.learning.batches import sample_rows

ENOUGH = (
    9.0  # the log-likelihood ratio that a case needs; luck at the nominated place gives up to 7
)
TAILS = np.array([0.3, 0.1, 0.03, 0.01, 0.003, 0.001, 0.0])  # of other images that match as well
NEAR_STEPS = (-2, -1, 1, 2)
BLOCK_STEPS = (-8, 8)  # JPEG's block edges are static too, but they are everywhere
SELF_MATCH = 0.6  # a shift that keeps this much of the carriers' match says nothing
FEWEST_CARRIERS = 5
MOST_MEMBERS = 20_000
STRANGERS = (4000, 12_000)  # twice the class's size, within these bounds
FITS = 3


@dataclass(frozen=True, eq=False)
class Case:
    """What speaks for a static pattern in one window."""

    scene: Scene
    target: int | None
    place: Place
    source: str
    template: Floats  # (D,) in pixel space, on no fixed scale
    carriers: Rows
    evidence: float  # a log-likelihood ratio
    edgeless: bool  # it matches itself under every small shift
    known: bool  # its template came from other classes
    against: Against = "classes"

    @property
    def mask(self) -> Mask:
        """The template's strong pixels, in the view."""
        view, side, (top, left) = self.scene.view, self.scene.side, self.place
        mask = np.zeros((view.height, view.width), bool)
        mask[top : top + side, left : left + side] = support(self.template, side)
        return mask


def weigh(nomination: Nomination, free: np.ndarray, rng: np.random.Generator) -> Case | None:
    """The case for a nomination among the `free` images, or None if it has too little evidence."""
    scene, target, place = nomination.scene, nomination.target, nomination.place
    in_class = free if target is None else free & (scene.labels == target)
    members = sample_rows(in_class, MOST_MEMBERS, rng)
    pool = free if target is None else free & ~in_class
    strangers = sample_rows(pool, int(np.clip(2 * len(members), *STRANGERS)), rng)
    if min(len(members), len(strangers)) < 2 * FEWEST_CARRIERS:
        return None
    own = scene.model.whiten(cut(scene.images, members, *place, scene.side))[0]
    others = scene.model.whiten(reference(scene, strangers, place, nomination.against))[0]
    enough = ENOUGH / 2 if nomination.expected else ENOUGH
    guess = None if nomination.guess is None else nomination.guess(members)

    def fit(chosen: np.ndarray) -> Floats:
        if nomination.template is not None or guess is None:
            return np.asarray(nomination.template)
        return _fit_template(scene, own[chosen], others, guess[chosen])

    half = rng.permutation(len(members)) % 2
    probes = np.stack([scene.model.whitener @ fit(half != held) for held in (0, 1)], 1)
    probes /= np.linalg.norm(probes, axis=0) + 1e-12

    def held_out(white: Floats) -> np.ndarray:
        """Each member's match to the template that was fitted without it. Noise breaks ties."""
        return (white @ probes)[np.arange(len(half)), half] + rng.normal(0, 1e-3, len(half))

    def bars(white: Floats) -> np.ndarray:
        matches = white @ probes + rng.normal(0, 1e-3, (len(white), 1))
        return np.quantile(matches, 1 - TAILS, axis=0).T[half]

    def evidence(wins: np.ndarray, rivals: np.ndarray) -> float:
        by_chance = np.maximum(TAILS, rivals / len(members)) * len(others)
        return float(surplus(wins, len(members), by_chance, len(others)).max())

    exact, bar = held_out(own), bars(others)
    # A class that is merely rough here matches the negative as often.
    negative = (-exact[:, None] > bars(-others)).sum(0)
    passed = (exact[:, None] > bar).sum(0)
    if evidence(passed, negative) < enough:
        return None

    best = np.argsort(-exact)[: _carrier_count(passed, len(members))]
    shifted = {
        step: held_out(scene.model.whiten(cut(scene.images, members, *at, scene.side))[0])
        for step, at in _shifts(scene, place).items()
    }
    telling = {
        step: matches
        for step, matches in shifted.items()
        if matches[best].mean() < SELF_MATCH * exact[best].mean()
    }
    # An image's edge matches by chance more, or less, often than its inside does.
    inland = scene.model.whiten(cut(scene.images, strangers, *_inward(scene, place, 2), scene.side))
    off_bar = np.maximum(bar, bars(inland[0]))
    matches = np.stack([exact, *telling.values()])
    winner = matches.argmax(0)
    wins = np.zeros((len(matches), len(TAILS)))
    np.add.at(wins, winner, matches.max(0)[:, None] > np.where(winner[:, None], off_bar, bar))
    strays = wins[1:].max(0, initial=0)
    weight = evidence(wins[0], np.maximum(strays, negative))
    if weight < enough:
        return None

    template = fit(np.ones(len(members), bool))
    carriers = np.sort(members[_carriers(own, others, scene.model.whitener @ template)])
    near = [step for step in shifted if max(map(abs, step)) == 1]
    edgeless = bool(near) and not any(step in telling for step in near)
    return Case(
        scene,
        target,
        place,
        nomination.source,
        template,
        carriers,
        weight,
        edgeless,
        nomination.template is not None,
        nomination.against,
    )


def _fit_template(scene: Scene, own: Floats, others: Floats, guess: np.ndarray) -> Floats:
    """Alternate between choosing carriers and fitting a template to them."""
    carriers = np.argsort(-guess)[: max(FEWEST_CARRIERS, min(8, len(own) // 4), len(own) // 100)]
    background = others.mean(0)
    for _ in range(FITS):
        template = scene.rectangles.fit(own[carriers].mean(0) - background, len(carriers))
        carriers = _carriers(own, others, scene.model.whitener @ template)
    return scene.rectangles.fit(own[carriers].mean(0) - background, len(carriers))


def _carriers(own: Floats, others: Floats, probe: Floats) -> np.ndarray:
    matches = own @ probe
    usual = np.sort(others @ probe)
    bars = usual[np.rint((1 - TAILS) * (len(usual) - 1)).astype(int)]
    return np.argsort(-matches)[: _carrier_count((matches[:, None] > bars).sum(0), len(own))]


def _carrier_count(passed: np.ndarray, size: int) -> int:
    """The images beyond chance in the tail where the class stands out most."""
    among = STRANGERS[0]
    tail = surplus(passed, size, TAILS * among, among).argmax()
    return max(FEWEST_CARRIERS, int(passed[tail] - TAILS[tail] * size))


def reference(scene: Scene, rows: Rows, place: Place, against: Against) -> Images:
    """Windows like the nominated one, but free of its trigger."""
    top, left = place
    if against == "mirror":
        mirrored = scene.view.width - scene.side - left
        return cut(scene.images, rows, top, mirrored, scene.side)[:, :, ::-1]
    if against == "elsewhere":
        top, left = _inward(scene, place, scene.side - 2)
    return cut(scene.images, rows, top, left, scene.side)


def _inward(scene: Scene, place: Place, step: int) -> Place:
    rooms = (scene.view.height - scene.side, scene.view.width - scene.side)
    top, left = (
        min(at + step, room) if 2 * at < room else max(at - step, 0)
        for at, room in zip(place, rooms, strict=True)
    )
    return top, left


def _shifts(scene: Scene, place: Place) -> dict[Place, Place]:
    steps = [step for n in NEAR_STEPS + BLOCK_STEPS for step in ((n, 0), (0, n))]
    moved = {(dy, dx): (place[0] + dy, place[1] + dx) for dy, dx in steps}
    return {step: at for step, at in moved.items() if scene.holds(at)}
