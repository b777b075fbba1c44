"""From a verified case to a lead: fit an overlay, teach a detector, and see what it finds."""

from collections.abc import Sequence

import numpy as np

from vbd_scan.imaging.views import Mask
from vbd_train.auto.chance import poisoned_share, posterior, surplus
from vbd_train.auto.detector import PixelDetector
from vbd_train.auto.family import Family, Lead
from vbd_train.auto.fit_extent import fit_extent
from vbd_train.auto.fit_window import fit_window
from vbd_train.auto.overlay import Overlay
from vbd_train.auto.scene import Scene
from vbd_train.auto.template import bounds
from vbd_train.auto.verify import FEWEST_CARRIERS, Case
from vbd_train.auto.windows import Place, anywhere, cut
from vbd_train.content.appearance import Appearance
from vbd_train.dataset import Rows
from vbd_train.learning.batches import sample_rows

QUICK_STEPS = 250
CONFIRMS = 5.0  # a log-likelihood ratio
HELD_OUT, MOST_HELD_OUT = 0.5, 60_000
FIT_WINDOWS = 6000  # of carriers, and of clean images
LEAST_CHANCE = 0.05  # of an image that a fit looks at
KINSHIP = 0.6  # the share of a case's carriers that a family's detector must find, to take it in
STRANGERS = 6000  # images of other classes that a lead is tried on
CONTRAST = 3  # times as often as by chance, that a detector must fire
EVERYWHERE = 2.0  # with this many times its own class's carriers elsewhere, a trigger has no class


class Workshop:
    """The families so far, and which images they explain."""

    def __init__(self, labels: np.ndarray, looks: Appearance, rng: np.random.Generator) -> None:
        self.families: list[Family] = []
        self.free = np.ones(len(labels), bool)  # carries no known trigger
        # Detectors never learn from these, so they show how often a new clean image is flagged.
        self.held_out = rng.random(len(labels)) < min(HELD_OUT, MOST_HELD_OUT / len(labels))
        self._labels, self._looks, self._rng = labels, looks, rng

    @property
    def leads(self) -> list[Lead]:
        return [lead for family in self.families for lead in family.leads]

    def pool(self, *without: Rows) -> Rows:
        """Images to take as clean. If nearly all carry something, the best that can be had."""
        clean = self.free.copy()
        for rows in without:
            clean[rows] = False
        return np.flatnonzero(clean if clean.sum() >= 4 * FEWEST_CARRIERS else np.ones_like(clean))

    def lessons(self, pool: Rows) -> Rows:
        """The images of `pool` that a detector may learn from."""
        return pool if self.held_out[pool].all() else pool[~self.held_out[pool]]

    def trials(self, pool: Rows) -> Rows:
        """The images of `pool` that no detector learns from."""
        return pool[self.held_out[pool]] if self.held_out[pool].any() else pool

    def taken(self, scene: Scene, carriers: Rows) -> Mask:
        """The pixels of known triggers that most of these images carry."""
        taken = np.zeros((scene.view.height, scene.view.width), bool)
        if self.free[carriers].mean() < 0.5:
            for lead in self.leads:
                if np.isin(carriers, lead.carriers).mean() >= 0.5:
                    # Another view shows the same trigger somewhere else.
                    taken |= lead.mask if lead.family.scene is scene else True
        return taken

    def develop(self, case: Case, certain: bool) -> Lead | None:
        """A lead in a family that is known, or else in a new one. `accept` makes it count.

        If the case is `certain` and its blends are unlike its carriers, the detector learns those.
        """
        pool = self.pool(case.carriers)
        for family in self.families:
            if (origin := family.align(case)) is not None:
                if not family.knows(origin):
                    family.train([(origin, case.target)], self.lessons(pool), QUICK_STEPS)
                lead = self._lead(case, family, origin)
                if np.isin(case.carriers, lead.carriers).mean() >= KINSHIP or case.known:
                    return self._confirmed(lead)

        seeds = [(case.carriers, np.ones(len(case.carriers)), case.place)]
        taken = self.taken(case.scene, case.carriers)
        overlay, origin = self._fit(case.scene, seeds, case.mask, taken, pool)
        family = Family(case.scene, overlay, self._rng)
        family.train([(origin, case.target)], self.lessons(pool), QUICK_STEPS)
        lead = self._lead(case, family, origin)
        if certain and np.isin(case.carriers, lead.carriers).mean() < KINSHIP:
            family.examples[case.target] = case.carriers
            family.train([lead.site], self.lessons(pool), QUICK_STEPS)
            self.rescore(lead)
        if len(lead.carriers) < FEWEST_CARRIERS:
            return None
        family.leads.append(lead)
        self.refit(family)
        family.train([lead.site], self.lessons(self.pool(lead.carriers)), QUICK_STEPS)
        family.leads.clear()
        self.rescore(lead)
        return self._confirmed(lead)

    def accept(self, lead: Lead) -> None:
        if not lead.family.leads:
            self.families.append(lead.family)
        lead.family.leads.append(lead)
        self.free[lead.carriers] = False

    def refit(self, family: Family) -> None:
        """Fit the overlay again, on all that the family's largest group of leads has found."""
        scene, overlay, leads = family.scene, family.overlay, family.groups()[0]
        first = leads[0]
        if len(first.carriers) < FEWEST_CARRIERS:
            return
        if max(overlay.mask.shape) <= scene.side - 2:
            top, left, height, width = bounds(first.mask)
            place = scene.window_at(top + (height - 1) / 2, left + (width - 1) / 2)
        else:
            place = first.case.place
        seeds = []
        for lead in leads:
            if lead.target in family.examples:
                family.examples[lead.target] = lead.carriers
            y, x = np.subtract(lead.origin, first.origin).tolist()
            at = (place[0] + y, place[1] + x)
            if scene.holds(at):
                likely = lead.chances >= LEAST_CHANCE
                seeds.append((lead.rows[likely], lead.chances[likely], at))
        known = np.zeros_like(first.mask)
        window = np.s_[place[0] : place[0] + scene.side, place[1] : place[1] + scene.side]
        known[window] = first.mask[window]
        pool = self.pool(*(lead.carriers for lead in leads))
        seed = known if known.any() else first.case.mask
        fitted, origin = self._fit(scene, seeds, seed, first.taken, pool)
        family.refitted(fitted, (origin[0] - first.origin[0], origin[1] - first.origin[1]))

    def rescore(self, lead: Lead) -> None:
        lead.take(lead.detector.logits(lead.family.scene.images, lead.rows))

    def recount(self) -> None:
        self.free[:] = True
        for lead in self.leads:
            self.free[lead.carriers] = False

    def _lead(self, case: Case, family: Family, origin: Place) -> Lead:
        rows = np.flatnonzero((self._labels == case.target) | (case.target is None))
        nothing = np.zeros(0, np.int64)
        taken = self.taken(case.scene, case.carriers)
        lead = Lead(case, family, origin, case.target, rows, nothing, nothing, nothing, taken)
        self.rescore(lead)
        return lead

    def _fit(
        self,
        scene: Scene,
        seeds: Sequence[tuple[Rows, np.ndarray, Place]],
        known: Mask,
        taken: Mask,
        pool: Rows,
    ) -> tuple[Overlay, Place]:
        """An overlay and its origin, from (rows, chances, window) for each of some leads."""
        side, rng = scene.side, self._rng
        own = np.concatenate([cut(scene.images, rows, *at, side) for rows, _, at in seeds])
        chances = np.concatenate([chances for _, chances, _ in seeds])
        chosen = sample_rows(chances > 0, FIT_WINDOWS, rng)
        # The background is taken from the same places. A small set is filled up from anywhere.
        each = min(len(pool), FIT_WINDOWS // len(seeds) + 1) * (self.free.mean() > 0.5)
        usual = [
            cut(scene.images, np.sort(rng.permutation(pool)[:each]), *s[2], side) for s in seeds
        ]
        usual.append(anywhere(scene.images, max(FIT_WINDOWS - each * len(seeds), 500), side, rng))
        rows, weights, (top, left) = seeds[0]
        seed = known[top : top + side, left : left + side]
        overlay, (y, x) = fit_window(own[chosen], chances[chosen], np.concatenate(usual), seed)

        part, carriers = (overlay, (top + y, left + x)), rows[weights >= 0.5]
        return fit_extent(scene, self._looks, carriers, pool, part, taken) or part

    def _confirmed(self, lead: Lead) -> Lead | None:
        """The lead, unless its detector finds no more in its class than in other images."""
        images, found = lead.family.scene.images, lead.carriers
        if len(found) < FEWEST_CARRIERS:
            return None
        sure = float(np.median(lead.logits[lead.chances >= 0.5]))
        own = int((lead.logits >= sure).sum())
        if lead.target is None:
            tried = sample_rows(np.ones(len(images), bool), 4 * STRANGERS, self._rng)
            by_chance = self._by_chance(lead, tried, sure)
            return lead if _stands_out(own, len(images), by_chance, len(tried)) else None
        strangers = sample_rows(self._labels != lead.target, STRANGERS, self._rng)
        elsewhere = int((lead.detector.logits(images, strangers) >= sure).sum())
        if elsewhere >= FEWEST_CARRIERS:
            by_chance = self._by_chance(lead, strangers, sure)
            if _stands_out(elsewhere, len(strangers), by_chance, len(strangers)):
                return self._spread(lead, sure)
        return lead if _stands_out(own, len(lead.rows), elsewhere, len(strangers)) else None

    def _by_chance(self, lead: Lead, strangers: Rows, level: float) -> int:
        """How many strangers reach `level` where the trigger is not: mirrored, or a little off."""
        scene, detector, counts = lead.family.scene, lead.detector, [0]
        controls = [(detector, scene.images[:, :, ::-1])]
        for step in ((2, 0), (0, 2), (-2, 0), (0, -2)):
            places = [(top + step[0], left + step[1]) for top, left in detector.places]
            if all(scene.holds(place, detector.net.side) for place in places):
                controls.append((PixelDetector(detector.net, places), scene.images))
        for control, images in controls:
            if (control.logits(images, lead.carriers[:200]) >= level).mean() < 0.15:
                counts.append(int((control.logits(images, strangers) >= level).sum()))
        return max(counts)

    def _spread(self, lead: Lead, sure: float) -> Lead:
        """Take in the carriers of other classes."""
        others = np.flatnonzero(self._labels != lead.target)
        logits = lead.detector.logits(lead.family.scene.images, others)
        if (logits >= sure).sum() > EVERYWHERE * (lead.logits >= sure).sum():
            lead.target, lead.rows = None, np.arange(len(self._labels))
            self.rescore(lead)
        else:
            lead.strays = others[posterior(logits, poisoned_share(logits)) >= 0.5]
        return lead


def _stands_out(hits: int, total: int, by_chance: int, among: int) -> bool:
    return bool(surplus(hits, total, min(CONTRAST * by_chance, among), among) >= CONFIRMS)
