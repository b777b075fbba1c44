"""Teaching a group's networks, on synthetic blends."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from vbd_scan.imaging.views import Images
from vbd_train.dataset import Rows
from vbd_train.learning.loop import built, contrast_loss, minimise
from vbd_train.learning.networks import device_of
from vbd_train.learning.threads import side_by_side
from vbd_train.overlays.detect.blends import blends
from vbd_train.overlays.networks import WindowNet
from vbd_train.overlays.values import Context, Found, Site, TriggerGroup

PAIRS = 128  # of a clean and a blended window in a batch, which then stays in cache
DETECTOR_RATE = 8e-3  # AdamW's, at its peak
REUSE = 4  # times that training sees each blend, since making one costs more than learning it
MOST_BLENDS = 240_000  # windows to learn from, to bound the memory
REAL_SHARE = 0.4  # of real carriers among the blends, where blends alone teach too little
FIRST_STEPS = 100  # which teach a plain trigger, and show how hard another is
QUICK_STEPS = 250  # more, for a hard one: enough to find its carriers while the search goes on
FINAL_STEPS = (300, 3500)  # for one network; a faint trigger gains 2 points of F1 from 1000 to 4000
ALL_STEPS = 8000  # shared out among the groups, to bound the time
MOVED_SHARE = 0.25  # of those steps, for a copy of the network that reads at an edge
EASY, HARD = 0.003, 0.03  # shares of errors on blends, between which the steps rise to the most
TRIAL_BLENDS = 2000  # held out, which gives a recall to within a point


def trained(
    context: Context, group: TriggerGroup, sites: Sequence[Site], pool: Rows, steps: int
) -> TriggerGroup:
    """The group after the network that `sites` share has learnt on backgrounds from `pool`."""
    spots, background, rng = group.spots(sites[0][0]), group.background, context.rng
    if spots in group.nets:
        net = deepcopy(group.nets[spots])
    elif group.nets:
        nearest = min(group.nets, key=lambda other: np.abs(np.subtract(other, spots)).sum())
        net = group.nets[nearest].moved(group.overlay, spots)
    else:
        net = built(lambda: WindowNet(background.detector_model, group.overlay, spots), rng)
    group = replace(group, nets={**group.nets, spots: net.to(background.device)})
    count = min(steps * PAIRS // REUSE, MOST_BLENDS // len(spots))
    teach(net, *examples(group, sites, context.for_training(pool), count, rng), steps, rng)
    return group


def trained_quickly(
    context: Context, group: TriggerGroup, sites: Sequence[Site], pool: Rows
) -> TriggerGroup:
    """Enough to find carriers while the search goes on. Only a first network may need more."""
    first, group = not group.nets, trained(context, group, sites, pool, FIRST_STEPS)
    if first and _errors(context, group, sites, pool) > 2 * HARD / 3:
        return trained(context, group, sites, pool, QUICK_STEPS)
    return group


def trained_in_full(context: Context, groups: Sequence[TriggerGroup], pool: Rows) -> Found:
    """Each network gets the training that it needs, and its triggers are scored again."""
    weights = np.sqrt([sum(t.chances.sum() for t in group.triggers) + 1 for group in groups])

    def finish(context: Context, index: int) -> TriggerGroup:
        (fewest, most), group = FINAL_STEPS, groups[index]
        main, *others = ([trigger.site for trigger in cohort] for cohort in group.cohorts())
        spots, steps = group.spots(main[0][0]), 0
        if any(len(trigger.strays) for trigger in group.triggers):
            group = replace(group, nets={})  # the quick ones have learnt those carriers as clean
        group = trained(context, group, main, pool, fewest)
        if (errors := _errors(context, group, main, pool)) > EASY:
            budget = min(most, ALL_STEPS * weights[index] / weights.sum())
            steps = max(fewest, int(budget * min(1, errors / HARD)))
            group = trained(context, group, main, pool, steps)
        group = replace(group, nets={spots: group.nets[spots]})
        group = trained_apart(context, group, others, pool, max(fewest, int(MOVED_SHARE * steps)))
        return replace(group, triggers=tuple(side_by_side(group.scored, group.triggers)))

    finished = context.each(finish, range(len(groups)), "Training detectors")
    return Found(len(context.labels), tuple(finished))


def trained_apart(
    context: Context, group: TriggerGroup, cohorts: Sequence[Sequence[Site]], pool: Rows, steps: int
) -> TriggerGroup:
    """`trained`, for several of a group's networks side by side."""

    def taught(context: Context, sites: Sequence[Site]) -> WindowNet:
        return trained(context, group, sites, pool, steps).detector(sites[0][0]).net

    nets = context.each(taught, cohorts, "Training detectors")
    return replace(group, nets={**group.nets, **{net.spots: net for net in nets}})


def _errors(context: Context, group: TriggerGroup, sites: Sequence[Site], pool: Rows) -> float:
    """The share of held-out blends that the sites' network misses, plus its false alarms."""
    trial = examples(group, sites, context.for_testing(pool), TRIAL_BLENDS, context.rng, False)
    clean, blended = map(group.detector(sites[0][0]).net.judge, trial)
    return float((clean >= 0).mean() + (blended < 0).mean())


def examples(
    group: TriggerGroup,
    sites: Sequence[Site],
    pool: Rows,
    count: int,
    rng: np.random.Generator,
    varied: bool = True,
) -> tuple[Images, Images]:
    """About `count` clean windows and as many blended, spread over `sites`."""
    background, pairs = group.background, []
    for origin, target in sites:
        # Its own class holds the carriers that were missed, which must not be learnt as clean.
        others, places = pool[background.labels[pool] != target], group.places(origin)
        rows = np.sort(rng.choice(others if len(others) else pool, count // len(sites) + 1))
        spread = any(len(t.strays) for t in group.triggers if t.site == (origin, target))
        mirror = (background.labels[rows] < 0) | (target is None or spread)
        pairs.append(blends(background, group.overlay, origin, places, rows, rng, varied, mirror))
        if varied and target in group.examples:
            real = rng.choice(group.examples[target], int(REAL_SHARE * len(rows)))
            instead = rng.permutation(len(rows))[: len(real)]
            pairs[-1][1][instead] = group.detector(origin).windows(background.images, real)
    clean, blended = (np.concatenate(kind) for kind in zip(*pairs, strict=True))
    return clean, blended


def teach(
    net: nn.Module,
    clean: Images,
    blended: Images,
    steps: int,
    rng: np.random.Generator,
    rate: float = DETECTOR_RATE,
) -> None:
    """Train `net` to tell blended windows (n, K, side, side, 3) from clean ones."""
    pools = [torch.from_numpy(pool).flatten(2).to(device_of(net)) for pool in (clean, blended)]
    draws = torch.from_numpy(rng.integers(len(clean), size=(steps, PAIRS))).to(device_of(net))

    def loss(step: int) -> Tensor:
        return contrast_loss(net(torch.cat([pool.index_select(0, draws[step]) for pool in pools])))

    minimise(net, loss, steps, rate)
