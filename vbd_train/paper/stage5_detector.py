"""Stage 5: train a detector to tell the gradient of a patched image from that of a clean one."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from vbd_scan.bundle.manifest import Threshold
from vbd_scan.imaging.views import Images, View
from vbd_scan.progress import Progress, silent
from vbd_train.dataset import Dataset, Rows
from vbd_train.findings import Finding, Pattern, PoisonedModel
from vbd_train.learning.batches import batches, read
from vbd_train.learning.loop import Descent, seeded
from vbd_train.learning.networks import GradientDetector
from vbd_train.paper.probing import gradients, read_patched
from vbd_train.paper.settings import PaperSettings

FILTERS = 32
DROPOUT = 0.5
THRESHOLD = 0.0  # the logit of the paper's 0.5
HELD_OUT = 0.2  # of the other classes' images, to measure the detector on
RELABELLING = (5 / 20, 12 / 20)  # the paper's epochs 5 to 11 of 20, as shares of the run
FEWEST_STEPS = 400  # a small set gets more epochs, or its detector would stop half-trained
ALPHA_SPREAD = 0.25  # blends vary this much about a pattern's α, where that is known
INPUT_SCALE = 0.5  # root mean square of the gradients, as the detector's convolution gets them


def train_detector(
    model: PoisonedModel,
    dataset: Dataset,
    pattern: Pattern,
    settings: PaperSettings,
    seed: int,
    progress: Progress = silent,
) -> Finding | None:
    """Algorithm 3. None where the detector is too weak to keep.

    The model is fixed, so each image's gradient is computed once and used in every epoch.
    """
    target = pattern.target
    if target is None:
        raise ValueError("a pattern that is in all classes has no class to take a gradient towards")
    rng = np.random.default_rng(seed)
    members = np.flatnonzero(dataset.labels == target)
    others = rng.permutation(np.flatnonzero(dataset.labels != target))[: settings.detector_images]
    held = math.ceil(HELD_OUT * len(others))
    if held == len(others) or not len(members):
        return None
    alphas = rng.uniform(*_alpha_range(pattern, settings), len(others))
    clean = _gradients(model, dataset, others, target)
    patched = _gradients(model, dataset, others, target, (pattern, alphas))
    unlabelled = _gradients(model, dataset, rng.permutation(members)[: len(others)], target)

    name = f"Stage 5: detector for {dataset.classes[target]}"
    with seeded(seed):
        detector = _fit(clean[held:], patched[held:], unlabelled, settings, name, progress)

    recall = float((_judge(detector, patched[:held]) >= THRESHOLD).float().mean())
    false_alarms = float((_judge(detector, clean[:held]) >= THRESHOLD).float().mean())
    accuracy = (recall + 1 - false_alarms) / 2
    if accuracy < settings.min_detector_accuracy:
        return None
    scores = [
        detector_logits(detector, model, read(dataset, members[batch], model.view), target)
        for batch in batches(len(members), model.view)
    ]
    threshold = Threshold(THRESHOLD, recall, false_alarms)
    carriers = members[np.concatenate(scores) >= THRESHOLD]
    evidence = {"detector accuracy": accuracy}
    return Finding(pattern, detector, model, threshold, threshold, carriers, None, evidence)


def detector_logits(
    detector: torch.nn.Module, model: PoisonedModel, images: Images, target: int
) -> np.ndarray:
    """Stage 6 in PyTorch: (N,) logits for images in the model's view."""
    return _judge(detector, gradients(model, images, target)).cpu().numpy()


def _fit(
    clean: Tensor,
    patched: Tensor,
    unlabelled: Tensor,
    settings: PaperSettings,
    name: str,
    progress: Progress,
) -> GradientDetector:
    """Supervised at first; then also on the target's own images, as the detector labels them."""
    inputs = torch.cat([clean, patched, unlabelled])
    supervised = 2 * len(clean)
    labels = torch.zeros(len(inputs), device=inputs.device)
    labels[len(clean) : supervised] = 1

    gain = INPUT_SCALE / (float(inputs.norm()) / math.sqrt(inputs.numel()) or 1.0)
    detector = GradientDetector(inputs.shape[2], inputs.shape[3], FILTERS, DROPOUT, gain)
    detector.to(inputs.device, memory_format=torch.channels_last)  # type: ignore[call-overload]
    per_epoch = math.ceil(supervised / settings.batch_size)
    epochs = max(settings.detector_epochs, math.ceil(FEWEST_STEPS / per_epoch))
    start, stop = (math.ceil(share * epochs) for share in RELABELLING)
    sizes = [supervised if epoch < start else len(inputs) for epoch in range(epochs)]
    steps = sum(math.ceil(size / settings.batch_size) for size in sizes)
    descent = Descent(detector, settings.learning_rate, steps)
    for epoch, size in enumerate(sizes):
        if start <= epoch < stop:
            labels[supervised:] = _judge(detector.eval(), unlabelled) >= THRESHOLD
        detector.train()
        for batch in torch.randperm(size).split(settings.batch_size):
            descent.step(F.binary_cross_entropy_with_logits(detector(inputs[batch]), labels[batch]))
        progress(name, epoch + 1, epochs)
    detector.zero_grad()
    return detector.eval().requires_grad_(False)


def _alpha_range(pattern: Pattern, settings: PaperSettings) -> tuple[float, float]:
    if pattern.alpha is None:
        return settings.min_alpha, 1.0
    return (1 - ALPHA_SPREAD) * pattern.alpha, min(1.0, (1 + ALPHA_SPREAD) * pattern.alpha)


def _gradients(
    model: PoisonedModel,
    dataset: Dataset,
    rows: Rows,
    target: int,
    patch: tuple[Pattern, np.ndarray] | None = None,
) -> Tensor:
    parts = []
    for batch in batches(len(rows), model.view):
        if patch is None:
            images = read(dataset, rows[batch], model.view)
        else:
            images = read_patched(dataset, rows[batch], model.view, patch[0], patch[1][batch])
        parts.append(gradients(model, images, target))
    return torch.cat(parts)


@torch.no_grad()
def _judge(detector: torch.nn.Module, inputs: Tensor) -> Tensor:
    view = View(inputs.shape[2], inputs.shape[3])
    return torch.cat([detector(inputs[batch]) for batch in batches(len(inputs), view)])
