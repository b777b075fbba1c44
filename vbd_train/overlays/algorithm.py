"""The search for overlays from top to bottom. docs/method.md explains each step."""

import numpy as np
import torch

from vbd_scan.progress import Progress, silent
from vbd_train.content.appearance import Appearance
from vbd_train.dataset import Dataset
from vbd_train.findings import Outcome, Pattern, PoisonedModel
from vbd_train.learning.device import full_precision
from vbd_train.learning.loop import seeded
from vbd_train.learning.networks import Architecture
from vbd_train.overlays.background.model import SMALLEST_SIDE, BackgroundModel
from vbd_train.overlays.calibrate.findings import conclude
from vbd_train.overlays.detect.gradient import better_scorer
from vbd_train.overlays.detect.scorer import pixel_scorer
from vbd_train.overlays.detect.training import trained_in_full
from vbd_train.overlays.fit.groups import refit
from vbd_train.overlays.pictures import pattern_of
from vbd_train.overlays.propose.anomaly_net import train_anomaly_net
from vbd_train.overlays.propose.class_statistics import count_classes
from vbd_train.overlays.propose.proposals import from_pattern
from vbd_train.overlays.search import Search, dismissals, search_all
from vbd_train.overlays.values import Context, Found
from vbd_train.paper.algorithm import find_candidates
from vbd_train.paper.settings import PaperSettings
from vbd_train.paper.stage1_model import default_steps, split, too_small, train_model

HELD_OUT, MOST_HELD_OUT = 0.5, 60_000  # half of the images, or as many as calibration can use
SIMPLE_MODEL = Architecture(filters=16, blocks=2)
SIMPLE_STEPS = 400  # whatever the dataset's size; a plain trigger is learnt in a few hundred
PAPER = PaperSettings(largest_side=32)


@full_precision()
def run(
    dataset: Dataset, seed: int = 0, device: str | torch.device = "cpu", progress: Progress = silent
) -> Outcome:
    model, patterns = _paper_stages(dataset, seed, device, progress)
    views = [view for view in dataset.views if min(view.height, view.width) >= SMALLEST_SIDE]
    unjudged = too_small(dataset) if views else tuple(range(len(dataset.classes)))
    if not views:
        return Outcome((model,), (), not_judged=unjudged)

    rng, labels = np.random.default_rng(seed), dataset.labels
    with seeded(seed), torch.no_grad():
        statistics = []
        for view in views:
            progress("Learning what pasted pixels look like", 0, 0)
            background = BackgroundModel(dataset, view, device, rng)
            net = train_anomaly_net(background.images, background.residual, rng)
            statistics.append(count_classes(background, net, rng, progress))
        appearance = Appearance(dataset.images, labels, rng)
        held_out = rng.random(len(labels)) < min(HELD_OUT, MOST_HELD_OUT / len(labels))
        context = Context(labels, appearance, held_out, rng, progress)

        hints = [from_pattern(statistics[0].background, pattern) for pattern in patterns]
        classes = sorted(set(range(len(dataset.classes))) - set(unjudged))
        search = search_all(context, Search(tuple(statistics), Found(len(labels))), classes, hints)
        if not search.found.groups:
            return Outcome((model,), (), dismissals(search), unjudged)

        groups = [refit(context, search.found, group) for group in search.found.groups]
        found = trained_in_full(context, groups, search.found.pool())
        pool, scorers = context.for_testing(found.pool()), []
        for group, trigger in found.triggers:
            pixels, pattern = (
                pixel_scorer(context, group, trigger, pool),
                pattern_of(group, trigger),
            )
            scorers.append(better_scorer(pattern, pixels, dataset, pool, model, seed, progress))
        findings, doubts = conclude(context, dataset, found, scorers, model)
    return Outcome((model,), findings, dismissals(search), unjudged, doubts)


def _paper_stages(
    dataset: Dataset, seed: int, device: str | torch.device, progress: Progress
) -> tuple[PoisonedModel, list[Pattern]]:
    """The paper's stages 1–4 on a budget: its simple model, and the patterns that fool it."""
    rows = split(dataset, PAPER, seed)
    steps = min(SIMPLE_STEPS, default_steps(len(rows.training), PAPER))
    model = train_model(dataset, rows.training, SIMPLE_MODEL, PAPER, seed, device, progress, steps)
    candidates = find_candidates(model, dataset, rows.examined, PAPER, progress)
    return model, [c.pattern for c in candidates if c.attack_success >= PAPER.min_attack_success]
