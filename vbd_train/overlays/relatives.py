"""Looking in the other classes for a shape that several share, with that shape's own detector.

It has been fitted and judged once, over the classes that showed it best. What is left to ask of
another class is only where it lies, if anywhere.
"""

from collections.abc import Sequence

import numpy as np
import torch
from scipy.special import logit
from torch.nn import functional as F

from vbd_train.dataset import Rows
from vbd_train.learning.batches import sample_rows
from vbd_train.overlays.background.templates import bounds
from vbd_train.overlays.background.windows import Place
from vbd_train.overlays.detect.training import FIRST_STEPS, QUICK_STEPS, trained, trained_apart
from vbd_train.overlays.fit.groups import refit
from vbd_train.overlays.likelihood import mixture_evidence, poisoned_share, posterior
from vbd_train.overlays.networks import PixelDetector
from vbd_train.overlays.propose.anomaly_net import CELL
from vbd_train.overlays.propose.class_statistics import ClassStatistics
from vbd_train.overlays.propose.proposals import heat_surplus, mean_scores
from vbd_train.overlays.values import FEWEST_CARRIERS, Context, Found, Sighting, TriggerGroup

MOST_READ = 3000  # images of a class, to bound the time
FEWEST_PLACES = 6  # tried in a class, so that the best has others to be compared with
MOST_RIVALS = 30  # places that pass, of which one is chosen; bounds the time
SUREST = 8.0  # logit; a quick detector has seen too few clean windows to vouch for more
ODDS = 100.0  # that a class has the shape in its best place, from which it is a sighting


def find_relatives(
    context: Context,
    found: Found,
    group: TriggerGroup,
    statistics: ClassStatistics,
    missing: Sequence[int],
    windows: int,
) -> tuple[TriggerGroup, list[Sighting]]:
    """The group, fitted on all its classes, and a sighting in each `missing` class that has it."""
    background, free = group.background, found.free
    missing = [c for c in missing if 0 < statistics.classes[c].size < statistics.total.size]
    if len(group.targets) >= 2 * group.fitted_on:
        group = refit(context, found, group)
        main = [trigger.site for trigger in group.cohorts()[0]]
        group = trained(context, group, main, found.pool(), QUICK_STEPS)
    ranked = {target: _ranked(group, statistics, target, windows) for target in missing}
    # A window at the image's edge is off centre, and needs a network of its own.
    sites = [t.site for t in group.triggers] + [(at[0], target) for target, at in ranked.items()]
    lacking = {group.spots(s[0]): [s] for s in sites if group.spots(s[0]) not in group.nets}
    group = trained_apart(context, group, list(lacking.values()), found.pool(), FIRST_STEPS)
    # Before looking, a class has it as often as the others do, and in any place alike.
    prior = logit(len(group.targets) / (len(group.targets) + len(missing) + 1))
    needed = np.log(ODDS * background.view.height * background.view.width) - prior

    def look(context: Context, target: int) -> Sighting | None:
        rows = sample_rows(free & (context.labels == target), MOST_READ, context.rng)
        count = max(FEWEST_PLACES, windows // max(len(rows), 1))
        origins = [at for at in ranked[target][:count] if group.spots(at) in group.nets]
        logits = [group.detector(at).logits(background.images, rows) for at in origins]
        weights = mixture_evidence(np.minimum(logits, SUREST))
        # A class whose texture sets the detector off does so in every place.
        excess = weights - np.quantile(weights, 0.25)
        ranks = [n for n in np.argsort(-excess)[:MOST_RIVALS].tolist() if excess[n] >= needed]
        if not ranks:
            return None
        # Aligned content may match better than a faint overlay, but does so a pixel off too.
        best = max(ranks, key=lambda n: excess[n] - _nudged(group, origins[n], rows))
        carriers = rows[posterior(logits[best], poisoned_share(logits[best])) >= 0.5]
        if len(carriers) < FEWEST_CARRIERS:
            return None
        (y, x), side, weight = origins[best], background.side, float(excess[best])
        top, left, height, width = bounds(group.drawn(group.overlay.mask, (y, x)))
        place = background.window_at(top + (height - 1) / 2, left + (width - 1) / 2)
        shape = group.overlay.crop(group.overlay.shift, place[0] - y, place[1] - x, side, side)
        return Sighting(
            background, target, place, "other classes", shape.ravel(), carriers, weight, known=True
        )

    return group, list(filter(None, context.each(look, missing, "Looking for a shared shape")))


def _nudged(group: TriggerGroup, origin: Place, rows: Rows) -> float:
    """The evidence that the detector finds one pixel from `origin`, all sides together."""
    background, detector, weight = group.background, group.detector(origin), 0.0
    for down, across in ((0, 1), (1, 0), (0, -1), (-1, 0)):
        places = [(top + down, left + across) for top, left in detector.places]
        if all(background.holds(place, detector.net.side) for place in places):
            logits = PixelDetector(detector.net, places).logits(background.images, rows)
            weight += max(0, mixture_evidence(np.minimum(logits, SUREST)[None])[0])
    return weight


def _ranked(
    group: TriggerGroup, statistics: ClassStatistics, target: int, windows: int
) -> list[Place]:
    """Origins for the overlay, by how well the class's mean residual and hot cells fit it there."""
    kernel, (height, width) = group.background.residual.kernel.cpu(), group.overlay.mask.shape
    halo, drawn = kernel.shape[-1] // 2, torch.from_numpy(group.overlay.shift).permute(2, 0, 1)
    probe = F.conv2d(drawn[None], kernel, padding=2 * halo)
    scores = torch.from_numpy(mean_scores(statistics, target))
    match = F.conv2d(scores[None], probe, padding=halo)[0, 0].numpy()
    ys, xs = np.indices(match.shape)
    hot = heat_surplus(statistics, target)[(ys + height // 2) // CELL, (xs + width // 2) // CELL]
    z = match / (match.std() + 1e-9) + np.sqrt(2 * hot.clip(0))
    order = np.argsort(-z, axis=None)[: FEWEST_PLACES + windows // statistics.classes[target].size]
    return [divmod(at, z.shape[1]) for at in order.tolist()]
