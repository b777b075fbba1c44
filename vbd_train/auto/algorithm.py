"""The default method from top to bottom. docs/method.md explains each step."""

import numpy as np
import torch

from vbd_scan.progress import Progress, silent
from vbd_train.auto import nominate
from vbd_train.auto.develop import Workshop
from vbd_train.auto.finish import conclude, pixel_reader, polish
from vbd_train.auto.gradient import better_reader
from vbd_train.auto.scene import SMALLEST_SIDE, Scene
from vbd_train.auto.search import Search
from vbd_train.auto.spotter import train_spotter
from vbd_train.auto.survey import Survey
from vbd_train.content.appearance import Appearance
from vbd_train.dataset import Dataset
from vbd_train.findings import Outcome, Pattern, PoisonedModel
from vbd_train.learning.loop import seeded
from vbd_train.learning.networks import Architecture
from vbd_train.paper.algorithm import find_candidates
from vbd_train.paper.settings import PaperSettings
from vbd_train.paper.stage1_model import default_steps, split, too_small, train_model

SIMPLE_MODEL = Architecture(filters=16, blocks=2)
SIMPLE_STEPS = 400  # whatever the dataset's size; a plain trigger is learnt in a few hundred
PAPER = PaperSettings(largest_side=32)


def run(
    dataset: Dataset, seed: int = 0, device: str | torch.device = "cpu", progress: Progress = silent
) -> Outcome:
    model, patterns = _paper_stages(dataset, seed, device, progress)
    views = [view for view in dataset.views if min(view.height, view.width) >= SMALLEST_SIDE]
    unjudged = too_small(dataset) if views else tuple(range(len(dataset.classes)))
    if not views:
        return Outcome((model,), (), not_judged=unjudged)

    rng, classes = np.random.default_rng(seed), len(dataset.classes)
    with seeded(seed), torch.no_grad():
        surveys = []
        for view in views:
            progress("Learning what pasted pixels look like", 0, 0)
            scene = Scene(dataset, view, device, rng)
            spotter = train_spotter(scene.images, scene.residual, rng)
            surveys.append(Survey(scene, spotter, classes, rng, progress))

        looks = Appearance(dataset.images, dataset.labels, rng)
        workshop = Workshop(dataset.labels, looks, rng)
        search = Search(surveys, workshop, looks, rng, progress)
        hints = [nominate.from_pattern(surveys[0].scene, pattern) for pattern in patterns]
        search.run(sorted(set(range(classes)) - set(unjudged)), hints)
        dismissals = tuple(search.dismissals())
        if not workshop.leads:
            return Outcome((model,), (), dismissals, unjudged)

        polish(workshop, progress)
        pool, readers = workshop.trials(workshop.pool()), []
        for lead in workshop.leads:
            reader = pixel_reader(lead, pool)
            readers.append(better_reader(lead, reader, dataset, pool, model, seed, progress))
            if readers[-1] is not reader:
                lead.take(readers[-1].logits(lead.rows))
        findings, doubts = conclude(dataset, workshop, readers, model, rng, progress)
    return Outcome((model,), findings, dismissals, unjudged, doubts)


def _paper_stages(
    dataset: Dataset, seed: int, device: str | torch.device, progress: Progress
) -> tuple[PoisonedModel, list[Pattern]]:
    """The paper's stages 1–4 on a budget: its simple model, and the patterns that fool it."""
    rows = split(dataset, PAPER, seed)
    steps = min(SIMPLE_STEPS, default_steps(len(rows.training), PAPER))
    model = train_model(dataset, rows.training, SIMPLE_MODEL, PAPER, seed, device, progress, steps)
    candidates = find_candidates(model, dataset, rows.examined, PAPER, progress)
    return model, [c.pattern for c in candidates if c.attack_success >= PAPER.min_attack_success]
