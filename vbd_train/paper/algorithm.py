"""The paper's Algorithm 1, up to the detectors. Stage 6 is the scanner, and 7 `vbd retrain`."""

from dataclasses import replace

import torch

from vbd_scan.errors import VbdError
from vbd_scan.progress import Progress, silent
from vbd_train.dataset import Dataset, Rows
from vbd_train.findings import Outcome, PoisonedModel
from vbd_train.learning.batches import read
from vbd_train.learning.device import full_precision
from vbd_train.learning.networks import Architecture
from vbd_train.learning.threads import operation_threads, thread_count
from vbd_train.paper.probing import gradients
from vbd_train.paper.settings import PaperSettings
from vbd_train.paper.stage1_model import find_suspects, split, too_small, train_model
from vbd_train.paper.stage2_classes import p_value
from vbd_train.paper.stage3_pattern import compute_pattern
from vbd_train.paper.stage4_check import Ballot, attack_success, vote
from vbd_train.paper.stage5_detector import train_detector


@full_precision()
def run(
    dataset: Dataset,
    settings: PaperSettings,
    seed: int = 0,
    device: str | torch.device = "cpu",
    progress: Progress = silent,
) -> Outcome:
    """Stages 1–4 for each model of the ensemble, the vote, then stage 5 for each winner."""
    if len(dataset.classes) < 2:
        raise VbdError("The paper's method needs labels of two classes. Leave out --method.")
    rows = split(dataset, settings, seed)
    models, candidates, findings = [], [], []
    with operation_threads(thread_count()):
        for shape in settings.ensemble:
            model = train_model(
                dataset, rows.training, Architecture(*shape), settings, seed, device, progress
            )
            models.append(model)
            candidates += find_candidates(model, dataset, rows.examined, settings, progress)

        for best, votes in vote(candidates, settings):
            if found := train_detector(best.model, dataset, best.pattern, settings, seed, progress):
                evidence = {"class test p-value": best.p_value, "votes": votes, **found.evidence}
                success = best.attack_success
                findings.append(replace(found, attack_success=success, evidence=evidence))
    return Outcome(tuple(models), tuple(findings), not_judged=too_small(dataset))


def find_candidates(
    model: PoisonedModel,
    dataset: Dataset,
    rows: Rows,
    settings: PaperSettings,
    progress: Progress = silent,
) -> list[Ballot]:
    """A pattern and its attack success for each class that fails the test of stage 2."""
    candidates = []
    classes = len(dataset.classes)
    for target in range(classes):
        progress("Stages 2–4: patterns", target, classes)
        suspects = find_suspects(model, dataset, rows, target, settings.suspects)
        if suspects is None:
            continue
        images = read(dataset, suspects.rows, model.view)
        gradient = gradients(model, images, target).cpu().numpy()
        clean = gradients(model, read(dataset, suspects.presumed_clean, model.view), target)
        p = p_value(gradient, clean.cpu().numpy())
        if p < settings.significance and (pattern := compute_pattern(images, gradient, target)):
            success = attack_success(model, dataset, rows, pattern)
            candidates.append(Ballot(pattern, model, p, success))
    progress("Stages 2–4: patterns", classes, classes)
    return candidates
