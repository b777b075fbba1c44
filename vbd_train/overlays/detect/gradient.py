"""The paper's gradient detector, for a trigger that the pixels show poorly."""

import numpy as np
import torch

from vbd_scan.progress import Progress
from vbd_train.dataset import Dataset, Rows
from vbd_train.findings import Pattern, PoisonedModel
from vbd_train.learning.batches import batches, read
from vbd_train.overlays.detect.scorer import Scorer
from vbd_train.overlays.detect.training import TRIAL_BLENDS
from vbd_train.paper.probing import read_patched
from vbd_train.paper.settings import PaperSettings
from vbd_train.paper.stage4_check import attack_success
from vbd_train.paper.stage5_detector import detector_logits, train_detector

WEAK = 0.1  # the share of blends that a pixel detector must miss for the other kind to be tried
SETTINGS = PaperSettings(detector_images=2000, detector_epochs=6)


@torch.enable_grad()
def better_scorer(
    pattern: Pattern,
    pixels: Scorer,
    dataset: Dataset,
    pool: Rows,
    model: PoisonedModel,
    seed: int,
    progress: Progress,
) -> Scorer:
    """`pixels`, unless it is weak and the simple model's gradient shows the trigger better."""
    target, missed = pattern.target, float((pixels.blended < 0).mean())
    if target is None or missed < WEAK:
        return pixels
    others = pool[dataset.labels[pool] != target]
    others = others[:: len(others) // TRIAL_BLENDS + 1]
    if attack_success(model, dataset, others[::5], pattern) < SETTINGS.min_attack_success:
        return pixels
    finding = train_detector(model, dataset, pattern, SETTINGS, seed, progress)
    errors = missed + (pixels.logits(others) >= 0).mean()
    if (
        not finding
        or 1 - finding.own_class.expected_recall + finding.own_class.expected_false_alarms >= errors
    ):
        return pixels

    def logits(rows: Rows, patched: bool = False) -> np.ndarray:
        parts = []
        for batch in (rows[part] for part in batches(len(rows), model.view)):
            if patched:
                alphas = np.full(len(batch), pattern.alpha)
                images = read_patched(dataset, batch, model.view, pattern, alphas)
            else:
                images = read(dataset, batch, model.view)
            parts.append(detector_logits(finding.detector, model, images, target))
        return np.concatenate(parts)

    return Scorer(finding.detector, model, logits, logits(others, patched=True))
