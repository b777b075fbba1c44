"""What sets class content apart from an overlay, measured on a sighting."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from vbd_train.dataset import Rows
from vbd_train.learning.batches import sample_rows
from vbd_train.overlays.appearance import Appearance
from vbd_train.overlays.background.templates import bounds, support
from vbd_train.overlays.background.windows import JPEG_BLOCK, cut, shadings
from vbd_train.overlays.values import Sighting
from vbd_train.scenes import count_scenes, spread

MOST_CARRIERS, MOST_CONTROLS = 2000, 8000  # more would not sharpen an estimate enough to matter
NUDGES = [(0, 0), *((y, x) for y in (-1, 0, 1) for x in (-1, 0, 1) if y or x)]
SAME = 0.8  # the cosine past which a moved template is the template again
FRAME_WIDTH = 0.07  # of the image, or two pixels: where borders and letterboxes lie
ECHO = 0.25  # of the carriers' match; a pasted pattern has none a block away
SIGNIFICANCE = 0.023  # one-sided: two standard errors
AGREEING = 0.8  # of carriers, since a few of those that a template picks are wrong
EDGE_STEP = 32  # grey levels between neighbours, which no flat region has
FEWEST_CORNERS = 3  # 2×2 blocks with such an edge each way; a 3×3 grid has four
OPAQUE_SPREAD = 2  # grey levels by which the carriers of an opaque overlay differ


@dataclass(frozen=True)
class Estimate:
    value: float
    error: float  # standard

    @classmethod
    def pooled(cls, estimates: Iterable["Estimate"]) -> "Estimate":
        """Of one quantity, each weighted by its precision."""
        values, errors = np.reshape([(e.value, e.error) for e in estimates], (-1, 2)).T
        weights = 1 / (np.square(errors) + 1e-12)
        total = float(weights.sum())
        return cls(float(values @ weights) / total, total**-0.5) if total else cls(0.0, np.inf)

    def above(self, level: float, tests: int = 1) -> bool:
        """Whether it is significantly so, as one of this many `tests` (Bonferroni)."""
        return bool(self.value + ndtri(SIGNIFICANCE / tests) * self.error > level)

    def below(self, level: float, tests: int = 1) -> bool:
        return Estimate(-self.value, self.error).above(-level, tests)


class Signs:
    """Each is measured when it is first asked for, since most content fails the first."""

    def __init__(
        self,
        sighting: Sighting,
        appearance: Appearance,
        free: np.ndarray,
        rng: np.random.Generator,
    ):
        self._sighting, self._appearance, self._free = sighting, appearance, free
        in_class = (sighting.background.labels == sighting.target) | (sighting.target is None)
        self._carriers = sighting.carriers[:: len(sighting.carriers) // MOST_CARRIERS + 1]
        count = MOST_CONTROLS // 4 if sighting.known else MOST_CONTROLS  # it needs less proof
        self._controls = sample_rows(free & (~in_class | (sighting.target is None)), count, rng)
        self._members = sample_rows(free & in_class, MOST_CONTROLS, rng)

        # The template moves and not the window, so that one at the image's edge can move too.
        side = sighting.background.side
        padded = np.pad(sighting.template.reshape(side, side, 3), ((1, 1), (1, 1), (0, 0)), "edge")
        moved = np.stack([padded[1 - y :, 1 - x :][:side, :side].ravel() for y, x in NUDGES])
        probes = moved @ sighting.background.model.whitener
        probes /= np.linalg.norm(probes, axis=1, keepdims=True) + 1e-9
        self._telling = probes @ probes[0] < SAME
        self._probes = np.vstack([probes[0], probes[self._telling]])

    @cached_property
    def position_jitter(self) -> Estimate:
        """Images that match best a pixel off, beyond chance, for each that matches exactly."""
        own, control = self._best_steps
        scale, exact = len(own) / max(len(control), 1), max(int((own == 0).sum()), 1)
        off, by_chance = int((own > 0).sum()), int((control > 0).sum())
        error = float(np.sqrt(1 + off + scale**2 * by_chance))
        return Estimate((off - scale * by_chance) / exact, error / exact)

    @cached_property
    def elsewhere(self) -> float:
        """How common it is in the other class that has it most, against its own."""
        own, control = self._best_steps
        labels = self._sighting.background.labels[self._controls] + 1  # −1 is no label
        rates = (np.bincount(labels, control == 0) - 2) / np.maximum(np.bincount(labels), 1)
        return float(rates.max(initial=0) * len(own) / max((own == 0).sum(), 1))

    @cached_property
    def contrast_slope(self) -> Estimate:
        """1 if its strength is in proportion to the image's contrast, 0 if it is fixed."""
        sighting, background = self._sighting, self._sighting.background
        windows = cut(background.images, self._carriers, *sighting.place, background.side)
        pixels = windows[:, support(sighting.template, background.side)]
        if np.median(np.abs(pixels - np.median(pixels, axis=0)).mean((1, 2))) <= OPAQUE_SPREAD:
            return Estimate(0.0, 0.0)  # opaque: only what lies round it varies
        white, scale = background.model.whiten(windows)
        strength = white @ self._probes[0] * scale
        strength = np.log(strength.clip(max(np.median(strength) / 10, 1e-9)))
        contrast = np.log(self._appearance.contrast[self._carriers] + 1)
        contrast -= contrast.mean()
        power = contrast @ contrast + 1e-9
        slope = contrast @ strength / power
        return Estimate(float(slope), float(np.std(strength - slope * contrast) / np.sqrt(power)))

    @cached_property
    def pasted(self) -> bool:
        """Whether its carriers agree to the grey level on pixels that form a fine pattern.

        Scenes agree only where they are flat, as a frame or a blank background is.
        """
        sighting, background = self._sighting, self._sighting.background
        windows = cut(background.images, self._carriers, *sighting.place, background.side)
        typical = np.median(windows, axis=0)
        equal = (windows == typical).all(3).mean(0) >= AGREEING
        pixels = np.where(equal[..., None], typical, np.nan)
        down, across = (np.abs(np.diff(pixels, axis=axis)).max(2) > EDGE_STEP for axis in (0, 1))
        corners = (down[:, 1:] | down[:, :-1]) & (across[1:] | across[:-1])
        return bool(corners.sum() >= FEWEST_CORNERS)

    @cached_property
    def depth(self) -> float:
        """By how many grey levels the carriers' mean departs from the usual, shading apart."""
        sighting, side = self._sighting, self._sighting.background.side
        seen = (
            cut(sighting.background.images, self._carriers, *sighting.place, side).mean(0).ravel()
        )
        usual = (
            sighting.background.control(self._controls, sighting.place, sighting.against)
            .mean(0)
            .ravel()
        )
        smooth = shadings(side, 2)
        shape = sighting.template - smooth.T @ (smooth @ sighting.template)
        whitener = sighting.background.model.whitener
        change, white = (seen - usual) @ whitener, shape @ whitener
        return float(change @ white / (white @ white + 1e-12) * np.abs(shape).max())

    @cached_property
    def class_similarity(self) -> Estimate:
        """1 if its carriers look like their class, 0 if like other classes."""
        if self._sighting.target is None:
            return Estimate(1.0, np.inf)
        return Estimate(
            *self._appearance.class_similarity(self._carriers, self._sighting.target, self._free)
        )

    @cached_property
    def variety(self) -> float:
        """Different scenes among its carriers, for each among as many of their class."""
        return spread(self._appearance.scenes, self._carriers, self._members)

    @cached_property
    def scenes(self) -> float:
        return count_scenes(self._appearance.scenes, self._sighting.carriers)

    @cached_property
    def twins(self) -> float:
        """The share of carriers whose closest look-alike carries it too."""
        sighting = self._sighting
        return self._appearance.twins(sighting.carriers, sighting.background.view, sighting.mask)

    @cached_property
    def tiled(self) -> bool:
        """Whether its carriers show it again one JPEG block further on."""
        sighting, (top, left) = self._sighting, self._sighting.place
        steps = [step for n in (-JPEG_BLOCK, JPEG_BLOCK) for step in ((n, 0), (0, n))]
        places = [at for y, x in steps if sighting.background.holds(at := (top + y, left + x))]
        here, *there = (
            sighting.background.whitened(self._carriers, at).mean(0) @ self._probes[0]
            for at in [sighting.place, *places]
        )
        return bool(there) and max(there) > ECHO * here

    @cached_property
    def frame(self) -> bool:
        """Whether it runs along the image's edge."""
        view, (top, left, height, width) = (
            self._sighting.background.view,
            bounds(self._sighting.mask),
        )
        return any(
            not self._telling[NUDGES.index(along)]
            and min(start, whole - start - length) <= max(2, FRAME_WIDTH * whole)
            for along, start, length, whole in (
                ((0, 1), top, height, view.height),
                ((1, 0), left, width, view.width),
            )
        )

    @cached_property
    def _best_steps(self) -> tuple[np.ndarray, np.ndarray]:
        """Of members and controls: 0 for an exact match, more for one that is off, else −1."""
        level = np.median(self._matches(self._carriers)[:, 0])
        own, control = (
            np.where(match.max(1) >= level, match.argmax(1), -1)
            for match in (self._matches(self._members), self._matches(self._controls, True))
        )
        return own, control

    def _matches(self, rows: Rows, control: bool = False) -> np.ndarray:
        sighting = self._sighting
        against = sighting.against if control else "classes"
        return sighting.background.whitened(rows, sighting.place, against) @ self._probes.T
