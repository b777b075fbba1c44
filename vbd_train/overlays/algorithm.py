"""The search for overlays from top to bottom. The package explains each step."""

from dataclasses import replace
from functools import partial

import numpy as np
import torch

from vbd_scan.progress import silent
from vbd_train.dataset import Dataset, Rows
from vbd_train.findings import Outcome, PoisonedModel, WorthALook
from vbd_train.inputs import Inputs
from vbd_train.judge.ruling import Judge
from vbd_train.learning.device import full_precision
from vbd_train.learning.networks import Architecture
from vbd_train.learning.threads import sharing_cores, side_by_side, together
from vbd_train.overlays.appearance import Appearance
from vbd_train.overlays.background.model import SMALLEST_SIDE, BackgroundModel
from vbd_train.overlays.calibrate.classes import by_class
from vbd_train.overlays.calibrate.findings import conclude
from vbd_train.overlays.detect.training import trained_in_full
from vbd_train.overlays.fit.groups import refit
from vbd_train.overlays.judge.harmless import sifted
from vbd_train.overlays.propose.anomaly_net import train_anomaly_net
from vbd_train.overlays.propose.class_statistics import ClassStatistics, count_classes
from vbd_train.overlays.search import Search, dismissals, search_all
from vbd_train.overlays.values import Context, Found
from vbd_train.paper.settings import PaperSettings
from vbd_train.paper.stage1_model import default_steps, too_small, train_model

HELD_OUT, MOST_HELD_OUT = 0.5, 60_000  # half of the images, or as many as calibration can use
# Every bundle holds one of the paper's simple models. Here it only shows what a trigger teaches.
SIMPLE_MODEL, SIMPLE_SETTINGS = Architecture(filters=8, blocks=1), PaperSettings(largest_side=32)
MOST_PASSES = 3
SIMPLE_STEPS = 250  # whatever the dataset's size; a plain trigger is learnt in as few


@full_precision()
def run(inputs: Inputs, explained: Rows | None = None) -> Outcome:
    """The overlays on all but the `explained` images. Some or all may have no label."""
    dataset, seed, device, progress = inputs.dataset, inputs.seed, inputs.device, inputs.progress
    views = [view for view in dataset.views if min(view.height, view.width) >= SMALLEST_SIDE]
    simple_model = partial(_simple_model, dataset, seed, device)
    rng, labels, unjudged = np.random.default_rng(seed), dataset.labels, too_small(dataset)

    def survey(job: tuple) -> ClassStatistics:
        view, rng = job
        background = BackgroundModel(dataset, view, device, rng)
        net = train_anomaly_net(background.images, background.residual, rng)
        return count_classes(background, net, rng, progress)

    with sharing_cores(), torch.no_grad():
        if not views:
            return Outcome((simple_model(),), (), not_judged=tuple(range(len(dataset.classes))))
        progress("Learning what pasted pixels look like", 0, 0)
        statistics, appearance = together(
            partial(side_by_side, survey, zip(views, rng.spawn(len(views)), strict=True)),
            partial(Appearance, dataset.images, labels, dataset.scenes, rng.spawn(1)[0]),
        )
        held_out = rng.random(len(labels)) < min(HELD_OUT, MOST_HELD_OUT / len(labels))
        context = Context(labels, appearance, held_out, rng, progress)
        classes = sorted(set(range(len(dataset.classes))) - set(unjudged))
        start = Found(len(labels)) if explained is None else Found(len(labels), (), explained)
        searched = partial(_past_harmless, context, inputs.judge, statistics, start, classes)
        (search, notes), model = together(searched, simple_model)
        outcome = Outcome((model,), (), dismissals(search), unjudged, groups=tuple(notes))
        if not search.found.groups:
            return outcome

        groups = [refit(context, search.found, group) for group in search.found.groups]
        found = by_class(context, trained_in_full(context, groups, search.found.pool()))
        findings, doubts = conclude(context, inputs, found, model)
    return replace(outcome, findings=findings, doubts=doubts)


def _past_harmless(
    context: Context,
    judge: Judge,
    statistics: list[ClassStatistics],
    found: Found,
    classes: list[int],
) -> tuple[Search, list[WorthALook]]:
    """A watermark's images were set aside as it was found, so they are searched again."""
    search, notes = Search((), found), list[WorthALook]()
    for _ in range(MOST_PASSES):
        explained = np.flatnonzero(~search.found.free)
        rest = tuple(each.without(explained) if len(explained) else each for each in statistics)
        search = search_all(context, replace(search, statistics=rest, tried=frozenset()), classes)
        found, fallen, new = sifted(judge, context.appearance, search.found)
        search, notes = (
            replace(search, found=found, harmless=(*search.harmless, *fallen)),
            notes + new,
        )
        if not fallen:
            break
    return search, notes


@torch.enable_grad()
def _simple_model(dataset: Dataset, seed: int, device: str | torch.device) -> PoisonedModel:
    """With no labels it has one class, and nothing to learn."""
    steps, rows = 1, np.flatnonzero(dataset.labels >= 0)
    if len(rows) > 1:
        steps = min(SIMPLE_STEPS, default_steps(len(rows), SIMPLE_SETTINGS))
    else:
        rows = np.arange(len(dataset.labels))
        dataset = replace(dataset, labels=np.zeros_like(rows))
    return train_model(dataset, rows, SIMPLE_MODEL, SIMPLE_SETTINGS, seed, device, silent, steps)
