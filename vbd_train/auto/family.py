"""Triggers of one shape and α, which share their fit and their networks."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from vbd_scan.imaging.views import Mask
from vbd_train.auto.blends import blends
from vbd_train.auto.chance import poisoned_share, posterior
from vbd_train.auto.detector import PAIRS, PixelDetector, WindowNet, teach
from vbd_train.auto.overlay import Overlay
from vbd_train.auto.scene import Scene
from vbd_train.auto.verify import Case
from vbd_train.auto.windows import Place
from vbd_train.dataset import Rows

ALIKE = 0.75  # the cosine between a template and the shape of its family
LARGEST_SHARED = 32  # on a side
MOST_WINDOWS = 8
WEAKEST_WINDOW = 0.15  # of the best window's signal
MOST_BLENDS = 240_000  # windows to learn from
REAL = 0.4  # the share of real carriers among the blends, where they are needed
REUSE = 4  # times that training sees each blend

Site = tuple[Place, int | None]  # an overlay's origin, and the class that it is aimed at


@dataclass(eq=False)
class Lead:
    """A trigger under study: a family's overlay, in one place and class."""

    case: Case
    family: "Family"
    origin: Place  # of the overlay's box in the view
    target: int | None
    rows: Rows  # the images that may carry it: its class, or all
    logits: np.ndarray  # of `rows`
    chances: np.ndarray  # that each of `rows` carries it
    strays: Rows  # images of other classes that do
    taken: Mask  # pixels of other triggers that its carriers also show
    evidence: dict[str, float | str] = field(default_factory=dict)

    def take(self, logits: np.ndarray) -> None:
        self.logits, self.chances = logits, posterior(logits, poisoned_share(logits))

    @property
    def carriers(self) -> Rows:
        return np.union1d(self.rows[self.chances >= 0.5], self.strays)

    @property
    def site(self) -> Site:
        return self.origin, self.target

    @property
    def detector(self) -> PixelDetector:
        return self.family.detector(self.origin)

    @property
    def mask(self) -> Mask:
        return self.family.drawn(self.family.overlay.mask, self.origin)


class Family:
    def __init__(self, scene: Scene, overlay: Overlay, rng: np.random.Generator) -> None:
        self.scene, self.overlay, self._rng = scene, overlay, rng
        self.leads: list[Lead] = []
        self.examples: dict[int | None, Rows] = {}  # by class, where blends alone do not teach it
        self._spots = _best_spots(scene, overlay)
        self._nets: dict[tuple[Place, ...], WindowNet] = {}

    def refitted(self, overlay: Overlay, moved: Place) -> None:
        """Take a better overlay, whose box lies this far from the old one's. Nets must relearn."""
        same = moved == (0, 0) and np.array_equal(overlay.mask, self.overlay.mask)
        self.overlay = overlay
        if not same:
            self._spots, self._nets = _best_spots(self.scene, overlay), {}
        for net in self._nets.values():
            net.aim(overlay)
        for lead in self.leads:
            lead.origin = (lead.origin[0] + moved[0], lead.origin[1] + moved[1])

    def places(self, origin: Place) -> list[Place]:
        """The windows to read for an overlay at `origin`. An image's edge pushes them inwards."""
        side = self.scene.snug_model.side
        centres = ((y + (side - 1) / 2, x + (side - 1) / 2) for y, x in self._spots)
        return [self.scene.window_at(origin[0] + y, origin[1] + x, side) for y, x in centres]

    def spots(self, origin: Place) -> tuple[Place, ...]:
        """Those windows, counted from `origin`."""
        return tuple((top - origin[0], left - origin[1]) for top, left in self.places(origin))

    def groups(self) -> list[list[Lead]]:
        """The leads that share a network, those with the most carriers first."""
        by_spots: dict[tuple[Place, ...], list[Lead]] = {}
        for lead in self.leads:
            by_spots.setdefault(self.spots(lead.origin), []).append(lead)
        return sorted(by_spots.values(), key=lambda group: -sum(x.chances.sum() for x in group))

    def knows(self, origin: Place) -> bool:
        return self.spots(origin) in self._nets

    def detector(self, origin: Place) -> PixelDetector:
        return PixelDetector(self._nets[self.spots(origin)], self.places(origin))

    def train(self, sites: Sequence[Site], pool: Rows, steps: int) -> None:
        """Teach the network of `sites`, which share one, on backgrounds from `pool`."""
        spots = self.spots(sites[0][0])
        if spots not in self._nets:
            net = WindowNet(self.scene.snug_model, self.overlay, spots)
            self._nets[spots] = net.to(self.scene.device)
        count = min(steps * PAIRS // REUSE, MOST_BLENDS // len(spots))
        teach(self._nets[spots], *self.blends(sites, pool, count), steps)

    def blends(
        self, sites: Sequence[Site], pool: Rows, count: int, varied: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """About `count` clean windows and as many blended, spread over `sites`."""
        pairs = []
        for origin, target in sites:
            # Its own class holds the carriers that were missed, which must not be learnt as clean.
            others = pool[self.scene.labels[pool] != target]
            places = self.places(origin)
            rows = np.sort(
                self._rng.choice(others if len(others) else pool, count // len(sites) + 1)
            )
            pairs.append(blends(self.scene, self.overlay, origin, places, rows, self._rng, varied))
            if varied and target in self.examples:
                real = self._rng.choice(self.examples[target], int(REAL * len(rows)))
                instead = self._rng.permutation(len(rows))[: len(real)]
                pairs[-1][1][instead] = self.detector(origin).windows(self.scene.images, real)
        clean, blended = (np.concatenate(kind) for kind in zip(*pairs, strict=True))
        return clean, blended

    def align(self, case: Case) -> Place | None:
        """Where this family's overlay would give the case's template, if anywhere."""
        scene, (height, width) = self.scene, self.overlay.mask.shape
        if case.scene is not scene or max(height, width) > LARGEST_SHARED:
            return None
        reach = scene.side - 1
        around = self.overlay.crop(
            self.overlay.shift, -reach, -reach, height + 2 * reach, width + 2 * reach
        )
        shapes = sliding_window_view(around, (scene.side, scene.side, 3))[:, :, 0]
        flat, whitener = shapes.reshape(*shapes.shape[:2], -1), scene.model.whitener
        # Whitening hides a template's stray shading, but magnifies the tint of what lay under it.
        cosines = np.maximum(
            _cosines(flat, case.template), _cosines(flat @ whitener, case.template @ whitener)
        )
        y, x = divmod(int(cosines.argmax()), cosines.shape[1])
        top, left = case.place[0] + reach - y, case.place[1] + reach - x
        inside = 0 <= top <= scene.view.height - height and 0 <= left <= scene.view.width - width
        return (top, left) if inside and cosines[y, x] >= ALIKE else None

    def drawn(self, part: np.ndarray, origin: Place) -> np.ndarray:
        """An array of the overlay's size, laid on the whole view."""
        view = self.scene.view
        return self.overlay.crop(part, -origin[0], -origin[1], view.height, view.width)


def _cosines(vectors: np.ndarray, other: np.ndarray) -> np.ndarray:
    return vectors @ other / (np.linalg.norm(vectors, axis=-1) * np.linalg.norm(other) + 1e-9)


def _best_spots(scene: Scene, overlay: Overlay) -> list[Place]:
    """One window centred on a small overlay, or those where a large one shows most."""
    side, (height, width) = scene.snug_model.side, overlay.mask.shape
    if max(height, width) <= side - 2:
        return [((height - side) // 2, (width - side) // 2)]
    margin = side // 2
    around = overlay.crop(overlay.shift, -margin, -margin, height + 2 * margin, width + 2 * margin)
    shapes = sliding_window_view(around, (side, side, 3))[:, :, 0]
    whitener = scene.snug_model.whitener
    signal = np.array([np.square(r.reshape(len(r), -1) @ whitener).sum(1) for r in shapes])
    floor, spots = WEAKEST_WINDOW * signal.max(), list[Place]()
    while len(spots) < MOST_WINDOWS and signal.max() >= floor:
        y, x = divmod(int(signal.argmax()), width)
        spots.append((y - margin, x - margin))
        signal[max(y - side + 2, 0) : y + side - 1, max(x - side + 2, 0) : x + side - 1] = -1
    return spots
