"""Teaching a group's networks, on synthetic blends."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from vbd_scan.imaging.views import Images
from vbd_train.dataset import Rows
from vbd_train.learning.loop import contrast_loss, minimise
from vbd_train.learning.networks import device_of
from vbd_train.overlays.detect.blends import blends
from vbd_train.overlays.networks import WindowNet
from vbd_train.overlays.values import Context, Found, Site, TriggerGroup

PAIRS = 128  # of a clean and a blended window in a batch, which then stays in cache
DETECTOR_RATE = 8e-3  # AdamW's, at its peak
REUSE = 4  # times that training sees each blend, since making one costs more than learning it
MOST_BLENDS = 240_000  # windows to learn from, to bound the memory
REAL_SHARE = 0.4  # of real carriers among the blends, where blends alone teach too little
ALL_STEPS = 9000  # shared out among the networks, to bound the time
NET_STEPS = (500, 3500)  # for one network; a faint trigger gains 2 points of F1 from 1000 to 4000
EASY = 0.003  # a network that errs on fewer blends than this needs only the fewest steps
TRIAL_BLENDS = 2000  # held out for each trigger, which gives its recall to within a point


def trained(
    context: Context, group: TriggerGroup, sites: Sequence[Site], pool: Rows, steps: int
) -> TriggerGroup:
    """The group after the network that `sites` share has learnt on backgrounds from `pool`."""
    spots, background = group.spots(sites[0][0]), group.background
    net = deepcopy(group.nets.get(spots)) or WindowNet(
        background.detector_model, group.overlay, spots
    )
    group = replace(group, nets={**group.nets, spots: net.to(background.device)})
    count = min(steps * PAIRS // REUSE, MOST_BLENDS // len(spots))
    teach(net, *examples(group, sites, context.for_training(pool), count, context.rng), steps)
    return group


def trained_in_full(context: Context, groups: Sequence[TriggerGroup], pool: Rows) -> Found:
    """Each network gets the training that it needs, and its triggers are scored again."""
    cohorts = [(index, cohort) for index, g in enumerate(groups) for cohort in g.cohorts()]
    weights = np.sqrt([sum(t.chances.sum() for t in cohort) + 1 for _, cohort in cohorts])
    groups, held_out = list(groups), context.for_testing(pool)
    for done, ((index, cohort), weight) in enumerate(zip(cohorts, weights, strict=True), 1):
        sites = [trigger.site for trigger in cohort]
        steps = int(np.clip(ALL_STEPS * weight / weights.sum(), *NET_STEPS))
        group = trained(context, groups[index], sites, pool, NET_STEPS[0])
        trial = examples(group, sites, held_out, 2 * TRIAL_BLENDS, context.rng, varied=False)
        clean, blended = map(group.detector(sites[0][0]).net.judge, trial)
        if steps > NET_STEPS[0] and (clean >= 0).mean() + (blended < 0).mean() > EASY:
            group = trained(context, group, sites, pool, steps)
        groups[index] = group
        context.progress("Training detectors", done, len(cohorts))
    scored = (replace(group, triggers=tuple(map(group.scored, group.triggers))) for group in groups)
    return Found(len(context.labels), tuple(scored))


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
        pairs.append(blends(background, group.overlay, origin, places, rows, rng, varied))
        if varied and target in group.examples:
            real = rng.choice(group.examples[target], int(REAL_SHARE * len(rows)))
            instead = rng.permutation(len(rows))[: len(real)]
            pairs[-1][1][instead] = group.detector(origin).windows(background.images, real)
    clean, blended = (np.concatenate(kind) for kind in zip(*pairs, strict=True))
    return clean, blended


def teach(
    net: nn.Module, clean: Images, blended: Images, steps: int, rate: float = DETECTOR_RATE
) -> None:
    """Train `net` to tell blended windows (n, K, side, side, 3) from clean ones."""
    pools = [torch.from_numpy(pool).flatten(2).to(device_of(net)) for pool in (clean, blended)]

    def loss(step: int) -> Tensor:
        rows = torch.randint(len(clean), (PAIRS,))
        return contrast_loss(net(torch.cat([pool[rows] for pool in pools])))

    minimise(net, loss, steps, rate)
