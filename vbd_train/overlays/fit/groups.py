"""One overlay for all the triggers of a shape: its first fit, its refit, and who belongs."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from vbd_scan.imaging.views import Mask
from vbd_train.dataset import Floats, Rows
from vbd_train.learning.batches import sample_rows
from vbd_train.overlays.background.model import BackgroundModel
from vbd_train.overlays.background.templates import bounds
from vbd_train.overlays.background.windows import Place, anywhere, cut
from vbd_train.overlays.fit.extent import fit_extent
from vbd_train.overlays.fit.window import fit_window
from vbd_train.overlays.overlay import Overlay
from vbd_train.overlays.values import (
    FEWEST_CARRIERS,
    LARGEST_SHARED,
    Context,
    Found,
    Sighting,
    Spots,
    TriggerGroup,
)

ALIKE = 0.75  # the cosine between a template and its group's shape; a shift by a pixel gives less
FIT_WINDOWS = 6000  # of carriers, and of clean images: 25 for each dimension of their covariance
LEAST_CHANCE = 0.05  # of an image that a refit looks at, since faint carriers are unsure ones
MOST_WINDOWS = 8  # that a detector reads, to bound a scan's time
WEAKEST_WINDOW = 0.15  # of the best window's signal; a weaker one adds mostly noise

Seed = tuple[Rows, np.ndarray, Place]  # images, the chance that each is a carrier, and a window


def fit_group(context: Context, found: Found, sighting: Sighting) -> tuple[TriggerGroup, Place]:
    """A group for the sighting's overlay, still empty, and where that overlay lies."""
    background, carriers = sighting.background, sighting.carriers
    seeds, pool = [(carriers, np.ones(len(carriers)), sighting.place)], found.pool(carriers)
    overlay, at = _fit(context, background, seeds, sighting.mask, found.taken(sighting), pool)
    return TriggerGroup(background, overlay, best_windows(background, overlay)), at


def refit(context: Context, found: Found, group: TriggerGroup) -> TriggerGroup:
    """The group, fitted on all that its largest cohort has found. Its networks must learn again."""
    background, cohort = group.background, group.cohorts()[0]
    first, side, mask = cohort[0], background.side, group.mask(cohort[0])
    if len(first.carriers) < FEWEST_CARRIERS:
        return group
    place = first.sighting.place
    if max(group.overlay.mask.shape) <= side - 2:
        top, left, height, width = bounds(mask)
        place = background.window_at(top + (height - 1) / 2, left + (width - 1) / 2)
    seeds = []
    for trigger in cohort:
        if background.holds(at := _moved(place, first.origin, trigger.origin)):
            likely = trigger.chances >= LEAST_CHANCE
            seeds.append((trigger.rows[likely], trigger.chances[likely], at))
    known, window = (
        np.zeros_like(mask),
        np.s_[place[0] : place[0] + side, place[1] : place[1] + side],
    )
    known[window] = mask[window]
    pool = found.pool(*(trigger.carriers for trigger in cohort))
    known = known if known.any() else first.sighting.mask
    overlay, origin = _fit(context, background, seeds, known, first.taken, pool)
    same = origin == first.origin and np.array_equal(overlay.mask, group.overlay.mask)
    return TriggerGroup(
        background,
        overlay,
        group.windows if same else best_windows(background, overlay),
        tuple(replace(t, origin=_moved(t.origin, first.origin, origin)) for t in group.triggers),
        {spots: deepcopy(net).aim(overlay) for spots, net in group.nets.items() if same},
        {**group.examples, **{t.target: t.carriers for t in cohort if t.target in group.examples}},
        len(group.targets),
    )


def align(group: TriggerGroup, sighting: Sighting) -> Place | None:
    """Where the group's overlay would give the sighting's template, if anywhere."""
    background, template, (height, width) = (
        group.background,
        sighting.template,
        group.overlay.mask.shape,
    )
    if sighting.background is not background or max(height, width) > LARGEST_SHARED:
        return None
    reach, view, whitener = background.side - 1, background.view, background.model.whitener
    shapes = _every_window(group.overlay, background.side, reach)
    # Whitening hides a template's stray shading, but magnifies the tint of what lay under it.
    cosines = np.maximum(
        _cosines(shapes, template), _cosines(shapes @ whitener, template @ whitener)
    )
    y, x = divmod(int(cosines.argmax()), cosines.shape[1])
    top, left = sighting.place[0] + reach - y, sighting.place[1] + reach - x
    inside = 0 <= top <= view.height - height and 0 <= left <= view.width - width
    return (top, left) if inside and cosines[y, x] >= ALIKE else None


def _fit(
    context: Context,
    background: BackgroundModel,
    seeds: Sequence[Seed],
    known: Mask,
    taken: Mask,
    pool: Rows,
) -> tuple[Overlay, Place]:
    images, side, rng = background.images, background.side, context.rng
    own = np.concatenate([cut(images, rows, *at, side) for rows, _, at in seeds])
    chances = np.concatenate([chances for _, chances, _ in seeds])
    chosen = sample_rows(chances > 0, FIT_WINDOWS, rng)
    # Clean windows are taken from the same places. A small set is filled up from anywhere.
    each = min(len(pool), FIT_WINDOWS // len(seeds) + 1) * (2 * len(pool) > len(images))
    usual = [cut(images, np.sort(rng.permutation(pool)[:each]), *at, side) for _, _, at in seeds]
    usual.append(anywhere(images, max(FIT_WINDOWS - each * len(seeds), 500), side, rng))
    rows, weights, (top, left) = seeds[0]
    seed = known[top : top + side, left : left + side]
    overlay, (y, x) = fit_window(own[chosen], chances[chosen], np.concatenate(usual), seed)
    part, carriers = (overlay, (top + y, left + x)), rows[weights >= 0.5]
    return fit_extent(background, context.appearance, carriers, pool, part, taken) or part


def best_windows(background: BackgroundModel, overlay: Overlay) -> Spots:
    """One window centred on a small overlay, or those where a large one shows most."""
    model, (height, width) = background.detector_model, overlay.mask.shape
    side, margin = model.side, model.side // 2
    if max(height, width) <= side - 2:
        return (((height - side) // 2, (width - side) // 2),)
    shapes = _every_window(overlay, side, margin)
    signal = np.array([np.square(line @ model.whitener).sum(1) for line in shapes])
    floor, spots = WEAKEST_WINDOW * signal.max(), list[Place]()
    while len(spots) < MOST_WINDOWS and signal.max() >= floor:
        y, x = divmod(int(signal.argmax()), signal.shape[1])
        spots.append((y - margin, x - margin))
        signal[max(y - side + 2, 0) : y + side - 1, max(x - side + 2, 0) : x + side - 1] = -1
    return tuple(spots)


def _every_window(overlay: Overlay, side: int, margin: int) -> Floats:
    """The overlay's shift in each window (·, ·, D) that reaches at most `margin` past its box."""
    height, width = (length + 2 * margin for length in overlay.mask.shape)
    around = overlay.crop(overlay.shift, -margin, -margin, height, width)
    shapes = sliding_window_view(around, (side, side, 3))[:, :, 0]
    return shapes.reshape(*shapes.shape[:2], -1)


def _moved(place: Place, start: Place, end: Place) -> Place:
    return place[0] + end[0] - start[0], place[1] + end[1] - start[1]


def _cosines(vectors: np.ndarray, other: np.ndarray) -> np.ndarray:
    return vectors @ other / (np.linalg.norm(vectors, axis=-1) * np.linalg.norm(other) + 1e-9)
