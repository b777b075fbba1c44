"""What one step hands to the next."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from vbd_scan.imaging.views import Mask
from vbd_scan.progress import Progress
from vbd_train.dataset import Floats, Rows
from vbd_train.learning.threads import Item, Result, side_by_side
from vbd_train.overlays.appearance import Appearance
from vbd_train.overlays.background.model import Against, BackgroundModel
from vbd_train.overlays.background.templates import support
from vbd_train.overlays.background.windows import Place
from vbd_train.overlays.likelihood import poisoned_share, posterior
from vbd_train.overlays.networks import PixelDetector, WindowNet
from vbd_train.overlays.overlay import Overlay

FEWEST_CARRIERS = 5  # fewer cannot be split to fit a template on some and test it on others
RELATIVES = 3  # classes that must share a shape before it is taken for an overlay in the rest
LARGEST_SHARED = 32  # on a side; a larger shape matches some template anywhere

Site = tuple[Place, int | None]  # an overlay's origin, and the class that it is aimed at
Spots = tuple[Place, ...]  # a detector's windows, counted from the overlay's origin


@dataclass(frozen=True)
class Context:
    """What every step of one search may consult."""

    labels: np.ndarray
    appearance: Appearance
    held_out: np.ndarray  # (N,) bool: no detector learns from these, so they show its false alarms
    rng: np.random.Generator
    progress: Progress

    def each(
        self, task: Callable[["Context", Item], Result], items: Sequence[Item], step: str
    ) -> list[Result]:
        """`task` for every item, side by side, each with random numbers of its own."""
        jobs = zip(self.rng.spawn(len(items)), items, strict=True)
        return side_by_side(
            lambda job: task(replace(self, rng=job[0]), job[1]), jobs, self.progress, step
        )

    def for_training(self, pool: Rows) -> Rows:
        return pool if self.held_out[pool].all() else pool[~self.held_out[pool]]

    def for_testing(self, pool: Rows) -> Rows:
        return pool[self.held_out[pool]] if self.held_out[pool].any() else pool


@dataclass(frozen=True)
class Proposal:
    """A window to test, and a first guess at which images carry something there."""

    background: BackgroundModel
    target: int | None
    place: Place
    source: str
    guess: Callable[[Rows, Floats], np.ndarray]  # of images and their whitened windows
    against: Against = "classes"


@dataclass(frozen=True, eq=False)
class Sighting:
    """What speaks for a static pattern in one window."""

    background: BackgroundModel
    target: int | None
    place: Place
    source: str
    template: Floats  # (D,) in pixel space, on no fixed scale
    carriers: Rows
    evidence: float  # a log-likelihood ratio
    edgeless: bool = False  # it matches itself under every small shift
    against: Against = "classes"
    known: bool = False  # its shape has been judged an overlay in other classes

    @property
    def mask(self) -> Mask:
        """The template's strong pixels, in the view."""
        view, side, (top, left) = self.background.view, self.background.side, self.place
        mask = np.zeros((view.height, view.width), bool)
        mask[top : top + side, left : left + side] = support(self.template, side)
        return mask


@dataclass(frozen=True, eq=False)
class Trigger:
    """A group's overlay in one place and class, and the images that its detector finds."""

    sighting: Sighting
    origin: Place  # of the overlay's box in the view
    target: int | None
    rows: Rows  # the images that may carry it: its class, or all
    logits: np.ndarray  # of `rows`
    taken: Mask  # pixels of other triggers that its carriers also show
    strays: Rows = field(default_factory=lambda: np.zeros(0, np.int64))  # carriers in other classes
    evidence: Mapping[str, float | str] = field(default_factory=dict)

    @cached_property
    def chances(self) -> np.ndarray:
        """That each of `rows` carries it."""
        return posterior(self.logits, poisoned_share(self.logits))

    @cached_property
    def carriers(self) -> Rows:
        return np.union1d(self.rows[self.chances >= 0.5], self.strays)

    @property
    def mistakes(self) -> float:
        """How many of `rows` its pixels alone are expected to misjudge."""
        return float(np.minimum(self.chances, 1 - self.chances).sum())

    @property
    def site(self) -> Site:
        return self.origin, self.target


@dataclass(frozen=True, eq=False)
class TriggerGroup:
    """Triggers of one shape and α, which share their fit and their networks."""

    background: BackgroundModel
    overlay: Overlay
    windows: Spots  # where the overlay shows most
    triggers: tuple[Trigger, ...] = ()
    nets: Mapping[Spots, WindowNet] = field(default_factory=dict)
    # Real carriers to learn from, by class, where blends teach too little.
    examples: Mapping[int | None, Rows] = field(default_factory=dict)
    fitted_on: int = 1  # classes

    @property
    def targets(self) -> set[int | None]:
        return {trigger.target for trigger in self.triggers}

    @property
    def shared(self) -> bool:
        """Whether its shape has passed as an overlay in so many classes that it is one."""
        return len(self.targets) >= RELATIVES and max(self.overlay.mask.shape) <= LARGEST_SHARED

    def places(self, origin: Place) -> list[Place]:
        """The windows to read for an overlay at `origin`. An image's edge pushes them inwards."""
        side = self.background.detector_model.side
        centres = ((y + (side - 1) / 2, x + (side - 1) / 2) for y, x in self.windows)
        return [self.background.window_at(origin[0] + y, origin[1] + x, side) for y, x in centres]

    def spots(self, origin: Place) -> Spots:
        return tuple((top - origin[0], left - origin[1]) for top, left in self.places(origin))

    def cohorts(self) -> list[list[Trigger]]:
        """The triggers that share a network, those with the most carriers first."""
        by_spots: dict[Spots, list[Trigger]] = {}
        for trigger in self.triggers:
            by_spots.setdefault(self.spots(trigger.origin), []).append(trigger)
        return sorted(by_spots.values(), key=lambda cohort: -sum(t.chances.sum() for t in cohort))

    def detector(self, origin: Place) -> PixelDetector:
        return PixelDetector(self.nets[self.spots(origin)], self.places(origin))

    def scored(self, trigger: Trigger) -> Trigger:
        """The trigger as the present network sees it."""
        detector = self.detector(trigger.origin)
        return replace(trigger, logits=detector.logits(self.background.images, trigger.rows))

    def drawn(self, part: np.ndarray, origin: Place) -> np.ndarray:
        """An array of the overlay's size, laid on the whole view."""
        view = self.background.view
        return self.overlay.crop(part, -origin[0], -origin[1], view.height, view.width)

    def mask(self, trigger: Trigger) -> Mask:
        return self.drawn(self.overlay.mask, trigger.origin)


@dataclass(frozen=True)
class Found:
    """The triggers so far, in a set of `size` images."""

    size: int
    groups: tuple[TriggerGroup, ...] = ()
    explained: Rows = field(default_factory=lambda: np.zeros(0, np.int64))  # by another search

    @cached_property
    def triggers(self) -> list[tuple[TriggerGroup, Trigger]]:
        return [(group, trigger) for group in self.groups for trigger in group.triggers]

    @cached_property
    def free(self) -> np.ndarray:
        """(N,) bool: carries no known trigger."""
        free = np.ones(self.size, bool)
        free[self.explained] = False
        for _, trigger in self.triggers:
            free[trigger.carriers] = False
        return free

    def pool(self, *without: Rows) -> Rows:
        """Images to take as clean. If nearly all carry something, the best that can be had."""
        clean = self.free.copy()
        for rows in without:
            clean[rows] = False
        return np.flatnonzero(clean if clean.sum() >= 4 * FEWEST_CARRIERS else np.ones_like(clean))

    def taken(self, sighting: Sighting) -> Mask:
        """The pixels of known triggers that most of its carriers also carry."""
        taken = np.zeros_like(sighting.mask)
        if self.free[sighting.carriers].mean() < 0.5:
            for group, trigger in self.triggers:
                if np.isin(sighting.carriers, trigger.carriers).mean() >= 0.5:
                    # Another view shows the same trigger somewhere else.
                    taken |= (
                        group.mask(trigger) if group.background is sighting.background else True
                    )
        return taken

    def with_group(self, index: int, group: TriggerGroup) -> "Found":
        """With `group` in the place of number `index`, or after the last."""
        return replace(self, groups=(*self.groups[:index], group, *self.groups[index + 1 :]))
