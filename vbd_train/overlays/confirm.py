"""Step 6: fit a sighting, teach it a quick detector, and see whether that finds its carriers."""

from dataclasses import replace
from functools import partial

import numpy as np

from vbd_train.dataset import Rows
from vbd_train.overlays.background.windows import Place
from vbd_train.overlays.detect.training import trained_quickly
from vbd_train.overlays.fit.groups import align, fit_group, refit
from vbd_train.overlays.likelihood import poisoned_share, posterior, surplus
from vbd_train.overlays.networks import PixelDetector
from vbd_train.overlays.reasons import Reason
from vbd_train.overlays.values import (
    FEWEST_CARRIERS,
    Context,
    Found,
    Sighting,
    Trigger,
    TriggerGroup,
)

CONFIRMS = 5.0  # a log-likelihood ratio, which chance reaches once in a thousand
KINSHIP = 0.6  # the share of a sighting's carriers that a detector must find, to be its detector
TRIAL_IMAGES = (3000, 24_000)  # of other classes, for a first look and a second
LEAST_RATIO = 3  # times as often as by chance; content is only somewhat commoner in one class
AS_SURE = 1.5  # logits under the typical carrier, within which most plain carriers lie
EVERYWHERE = 2.0  # with this many times its own class's carriers elsewhere, a trigger has no class


def develop(
    context: Context, found: Found, sighting: Sighting, certain: bool
) -> tuple[Found, int, TriggerGroup, Trigger | Reason]:
    """The sighting as a trigger of a known group, or else of a new one, with that group's number.

    If it is `certain` and blends are unlike its carriers, the detector learns from those too.
    """
    pool = found.pool(sighting.carriers)
    for index, group in enumerate(found.groups):
        if (origin := align(group, sighting)) is not None:
            if group.spots(origin) not in group.nets:
                group = trained_quickly(context, group, [(origin, sighting.target)], pool)
                found = found.with_group(index, group)
            trigger = _trigger(found, group, sighting, origin)
            if _finds(trigger, sighting) or sighting.known:
                return found, index, group, _confirmed(context, group, trigger)

    group, origin = fit_group(context, found, sighting)
    group = trained_quickly(context, group, [(origin, sighting.target)], pool)
    trigger = _trigger(found, group, sighting, origin)
    if certain and not _finds(trigger, sighting):
        group = replace(group, examples={sighting.target: sighting.carriers})
        group = trained_quickly(context, group, [trigger.site], pool)
        trigger = group.scored(trigger)
    if len(trigger.carriers) < FEWEST_CARRIERS:
        return found, len(found.groups), group, Reason.NO_FIT
    group = refit(context, found, replace(group, triggers=(trigger,)))
    trigger, group = group.triggers[0], replace(group, triggers=())
    group = trained_quickly(context, group, [trigger.site], found.pool(trigger.carriers))
    return found, len(found.groups), group, _confirmed(context, group, group.scored(trigger))


def _trigger(found: Found, group: TriggerGroup, sighting: Sighting, origin: Place) -> Trigger:
    background, target = group.background, sighting.target
    rows = np.flatnonzero((background.labels == target) | (target is None))
    logits = group.detector(origin).logits(background.images, rows)
    return Trigger(sighting, origin, target, rows, logits, found.taken(sighting))


def _finds(trigger: Trigger, sighting: Sighting) -> bool:
    return bool(np.isin(sighting.carriers, trigger.carriers).mean() >= KINSHIP)


def _confirmed(context: Context, group: TriggerGroup, trigger: Trigger) -> Trigger | Reason:
    """The trigger, unless its detector finds no more in its class than in other images."""
    if len(trigger.carriers) < FEWEST_CARRIERS:
        return Reason.NO_FIT
    sure = float(np.median(trigger.logits[trigger.chances >= 0.5]))
    own, size = int((trigger.logits >= sure).sum()), len(trigger.rows)
    logits = partial(group.detector(trigger.origin).logits, group.background.images)
    others = context.rng.permutation(np.flatnonzero(context.labels != trigger.target))
    if trigger.target is not None:
        few = np.sort(others[: np.clip(size, *TRIAL_IMAGES)])
        usual = int((logits(few) >= sure).sum())
        # A second look is slow, and a shape that hundreds of classes share would always get one.
        if usual < (FEWEST_CARRIERS if trigger.sighting.known else 1) and _stands_out(
            own, size, usual, len(few)
        ):
            return trigger
    # It fires in other classes too. Those images are carriers if it does so in this place alone.
    many = np.sort(others[: TRIAL_IMAGES[1]])
    usual = by_chance = _by_chance(group, trigger, many, sure)
    if trigger.target is not None:
        usual = int((logits(many) >= sure).sum())
        # Less proof will do where the trigger stands without them.
        likely = usual > LEAST_RATIO * (by_chance + 1) and _stands_out(own, size, usual, len(many))
        if likely or _stands_out(usual, len(many), by_chance, len(many)):
            return _spread(group, trigger, sure)
    return trigger if _stands_out(own, size, usual, len(many)) else Reason.UNCONFIRMED


def _by_chance(group: TriggerGroup, trigger: Trigger, rows: Rows, level: float) -> int:
    """How many of `rows` reach `level` where the trigger is not: mirrored, or a little off."""
    background, detector, counts = group.background, group.detector(trigger.origin), [0]
    controls = [(detector, background.images[:, :, ::-1])]
    for step in ((2, 0), (0, 2), (-2, 0), (0, -2)):
        places = [(top + step[0], left + step[1]) for top, left in detector.places]
        if all(background.holds(place, detector.net.side) for place in places):
            controls.append((PixelDetector(detector.net, places), background.images))
    for control, images in controls:
        if (control.logits(images, trigger.carriers[:200]) >= level).mean() < 0.15:
            counts.append(int((control.logits(images, rows) >= level).sum()))
    return max(counts)


def _spread(group: TriggerGroup, trigger: Trigger, sure: float) -> Trigger:
    """With the carriers of other classes taken in."""
    labels = group.background.labels
    others = np.flatnonzero(labels != trigger.target)
    logits = group.detector(trigger.origin).logits(group.background.images, others)
    if ((logits >= sure) & (labels[others] >= 0)).sum() > EVERYWHERE * (
        trigger.logits >= sure
    ).sum():
        return group.scored(replace(trigger, target=None, rows=np.arange(len(labels))))
    # A quick detector is too modest to outweigh how rare they are, so like scores count as well.
    alike = logits >= max(sure - AS_SURE, trigger.logits[trigger.chances >= 0.5].min())
    return replace(
        trigger, strays=others[alike | (posterior(logits, poisoned_share(logits)) >= 0.5)]
    )


def _stands_out(hits: int, total: int, by_chance: int, among: int) -> bool:
    return bool(surplus(hits, total, min(LEAST_RATIO * by_chance, among), among) >= CONFIRMS)
