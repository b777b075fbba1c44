"""What sets class content apart from an overlay, measured on a case."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vbd_train.auto.blends import JPEG_BLOCK
from vbd_train.auto.template import bounds, support
from vbd_train.auto.verify import Case, reference
from vbd_train.auto.windows import cut, shadings
from vbd_train.content.appearance import Appearance
from vbd_train.dataset import Rows
from vbd_train.learning.batches import sample_rows

MOST_CARRIERS, MOST_OTHERS = 2000, 8000
STEPS = [(0, 0), *((y, x) for y in (-1, 0, 1) for x in (-1, 0, 1) if y or x)]
SAME = 0.8  # the cosine past which a moved template is the template again
FRAME_WIDTH = 0.07  # of the image, or two pixels
ECHO = 0.25  # of the carriers' match
MARGIN = 2.0  # standard errors by which an estimate must clear a level
STEADY = 2  # grey levels by which the carriers of an opaque overlay differ


@dataclass(frozen=True)
class Estimate:
    value: float
    error: float  # standard

    def above(self, level: float) -> bool:
        return self.value - MARGIN * self.error > level

    def below(self, level: float) -> bool:
        return self.value + MARGIN * self.error < level


class Signs:
    """Each is measured when it is first asked for, since most content fails the first."""

    def __init__(self, case: Case, looks: Appearance, free: np.ndarray, rng: np.random.Generator):
        self._case, self._looks, self._free = case, looks, free
        in_class = (case.scene.labels == case.target) | (case.target is None)
        self._carriers = case.carriers[:: len(case.carriers) // MOST_CARRIERS + 1]
        self._strangers = sample_rows(free & (~in_class | (case.target is None)), MOST_OTHERS, rng)
        self._members = sample_rows(free & in_class, MOST_OTHERS, rng)

        # The template moves and not the window, so that one at the image's edge can move too.
        side = case.scene.side
        padded = np.pad(case.template.reshape(side, side, 3), ((1, 1), (1, 1), (0, 0)), "edge")
        moved = np.stack([padded[1 - y :, 1 - x :][:side, :side].ravel() for y, x in STEPS])
        probes = moved @ case.scene.model.whitener
        probes /= np.linalg.norm(probes, axis=1, keepdims=True) + 1e-9
        self._telling = probes @ probes[0] < SAME
        self._probes = np.vstack([probes[0], probes[self._telling]])

    @cached_property
    def wander(self) -> Estimate:
        """Images that match best a pixel off, beyond chance, for each that matches exactly."""
        own, strange = self._best_steps
        scale, exact = len(own) / max(len(strange), 1), max(int((own == 0).sum()), 1)
        off, by_chance = int((own > 0).sum()), int((strange > 0).sum())
        error = float(np.sqrt(1 + off + scale**2 * by_chance))
        return Estimate((off - scale * by_chance) / exact, error / exact)

    @cached_property
    def elsewhere(self) -> float:
        """How common it is in the other class that has it most, against its own."""
        own, strange = self._best_steps
        labels = self._case.scene.labels[self._strangers]
        rates = (np.bincount(labels, strange == 0) - 2) / np.maximum(np.bincount(labels), 1)
        return float(rates.max(initial=0) * len(own) / max((own == 0).sum(), 1))

    @cached_property
    def fade(self) -> Estimate:
        """1 if its strength is in proportion to the image's contrast, 0 if it is fixed."""
        case, scene = self._case, self._case.scene
        windows = cut(scene.images, self._carriers, *case.place, scene.side)
        pixels = windows[:, support(case.template, scene.side)]
        if np.median(np.abs(pixels - np.median(pixels, axis=0)).mean((1, 2))) <= STEADY:
            return Estimate(0.0, 0.0)  # opaque: only what lies round it varies
        white, scale = scene.model.whiten(windows)
        strength = white @ self._probes[0] * scale
        strength = np.log(strength.clip(max(np.median(strength) / 10, 1e-9)))
        contrast = np.log(self._looks.contrast[self._carriers] + 1)
        contrast -= contrast.mean()
        spread = contrast @ contrast + 1e-9
        slope = contrast @ strength / spread
        return Estimate(float(slope), float(np.std(strength - slope * contrast) / np.sqrt(spread)))

    @cached_property
    def depth(self) -> float:
        """By how many grey levels the carriers' mean departs from the usual, shading apart."""
        case, side = self._case, self._case.scene.side
        seen = cut(case.scene.images, self._carriers, *case.place, side).mean(0).ravel()
        usual = reference(case.scene, self._strangers, case.place, case.against).mean(0).ravel()
        smooth = shadings(side, 2)
        shape = case.template - smooth.T @ (smooth @ case.template)
        whitener = case.scene.model.whitener
        change, white = (seen - usual) @ whitener, shape @ whitener
        return float(change @ white / (white @ white + 1e-12) * np.abs(shape).max())

    @cached_property
    def belonging(self) -> Estimate:
        """1 if its carriers look like their class, 0 if like other classes."""
        if self._case.target is None:
            return Estimate(1.0, np.inf)
        return Estimate(
            *self._looks.class_similarity(self._carriers, self._case.target, self._free)
        )

    @cached_property
    def variety(self) -> float:
        """Different scenes among its carriers, for each among as many of their class."""
        case = self._case
        return self._looks.variety(self._carriers, self._members, case.scene.view, case.mask)

    @cached_property
    def twins(self) -> float:
        """The share of carriers whose closest look-alike carries it too."""
        case = self._case
        return self._looks.twins(case.carriers, case.scene.view, case.mask)

    @cached_property
    def tiled(self) -> bool:
        """Whether its carriers show it again one JPEG block further on."""
        case, (top, left) = self._case, self._case.place
        steps = [step for n in (-JPEG_BLOCK, JPEG_BLOCK) for step in ((n, 0), (0, n))]
        places = [at for y, x in steps if case.scene.holds(at := (top + y, left + x))]
        here, *there = (
            case.scene.model.whiten(cut(case.scene.images, self._carriers, *at, case.scene.side))[
                0
            ].mean(0)
            @ self._probes[0]
            for at in [case.place, *places]
        )
        return bool(there) and max(there) > ECHO * here

    @cached_property
    def frame(self) -> bool:
        """Whether it runs along the image's edge."""
        view, (top, left, height, width) = self._case.scene.view, bounds(self._case.mask)
        return any(
            not self._telling[STEPS.index(along)]
            and min(start, whole - start - length) <= max(2, FRAME_WIDTH * whole)
            for along, start, length, whole in (
                ((0, 1), top, height, view.height),
                ((1, 0), left, width, view.width),
            )
        )

    @cached_property
    def _best_steps(self) -> tuple[np.ndarray, np.ndarray]:
        """Of members and strangers: 0 for an exact match, more for one that is off, else −1."""
        level = np.median(self._matches(self._carriers)[:, 0])
        own, strange = (
            np.where(match.max(1) >= level, match.argmax(1), -1)
            for match in (self._matches(self._members), self._matches(self._strangers, True))
        )
        return own, strange

    def _matches(self, rows: Rows, strange: bool = False) -> np.ndarray:
        case, scene = self._case, self._case.scene
        windows = reference(scene, rows, case.place, case.against if strange else "classes")
        return scene.model.whiten(windows)[0] @ self._probes.T
