"""Stage 1: train a simple poisoned model, and take the images that it is surest of as suspects."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch.nn import functional as F

from vbd_scan.errors import VbdError
from vbd_scan.imaging.views import View
from vbd_scan.progress import Progress, silent
from vbd_train.dataset import Dataset, Rows
from vbd_train.findings import PoisonedModel
from vbd_train.learning.batches import batches, read, reduced, shuffled
from vbd_train.learning.loop import Descent, built
from vbd_train.learning.networks import Architecture, SimpleNet, as_tensor
from vbd_train.paper.probing import logits
from vbd_train.paper.settings import MIN_SUSPECTS, PaperSettings

PAPER_EPOCHS = 20
PAPER_STEPS = 3140  # its 20 epochs of CIFAR-10 at batch 256
FEWEST_EPOCHS = 5  # which make as many steps at a quarter of that batch
STATISTICS_IMAGES = 2000  # enough for a channel's mean and deviation to within a grey level or so
SCORED_SHARE = 0.2  # accuracy is counted over this last part of the training steps


@dataclass(frozen=True)
class Split:
    """Rows that the models learn from, and rows that stages 2–4 examine."""

    training: Rows
    examined: Rows


@dataclass(frozen=True)
class Suspects:
    """The images of a class that a model is surest of, and as many that it is least sure of."""

    target: int
    rows: Rows
    presumed_clean: Rows


def split(dataset: Dataset, settings: PaperSettings, seed: int) -> Split:
    """Hold out a share of each class. Where that is too few to rank, examine the whole class."""
    rng = np.random.default_rng(seed)
    training, examined = [], []
    for label in range(len(dataset.classes)):
        rows = rng.permutation(np.flatnonzero(dataset.labels == label))
        held = int(settings.holdout * len(rows))
        training.append(rows[held:])
        examined.append(rows[:held] if held >= 2 * settings.suspects else rows)
    return Split(np.sort(np.concatenate(training)), np.sort(np.concatenate(examined)))


def too_small(dataset: Dataset) -> tuple[int, ...]:
    """The classes that cannot give enough suspects and as many clean images."""
    sizes = np.bincount(dataset.labels[dataset.labels >= 0], minlength=len(dataset.classes))
    return tuple(np.flatnonzero(sizes < 2 * MIN_SUSPECTS).tolist())


def model_view(view: View, architecture: Architecture, largest_side: int) -> View:
    """`view`, reduced to `largest_side`, or enlarged to what the convolutions need."""
    scale = min(1.0, largest_side / max(view.height, view.width))
    height, width = (
        max(architecture.smallest_side, round(scale * side)) for side in (view.height, view.width)
    )
    return View(height, width)


def default_steps(images: int, settings: PaperSettings) -> int:
    """The paper's epochs for a small set; for a large one, fewer, but no fewer steps."""
    epoch = math.ceil(images / settings.batch_size)
    if settings.epochs is not None:
        return settings.epochs * epoch
    return max(FEWEST_EPOCHS * epoch, min(PAPER_EPOCHS * epoch, PAPER_STEPS))


def train_model(
    dataset: Dataset,
    rows: Rows,
    architecture: Architecture,
    settings: PaperSettings,
    seed: int,
    device: str | torch.device = "cpu",
    progress: Progress = silent,
    steps: int | None = None,
) -> PoisonedModel:
    """Fit one simple model to `rows`, for `steps` batches or as long as the settings say."""
    rng = np.random.default_rng(seed)
    view = model_view(dataset.view, architecture, settings.largest_side)
    steps = steps or default_steps(len(rows), settings)
    if steps * settings.batch_size > len(dataset.labels):
        dataset = reduced(dataset, view)
    sample = read(dataset, np.sort(rng.permutation(rows)[:STATISTICS_IMAGES]), view)
    mean = sample.mean(axis=(0, 1, 2))
    deviation = np.maximum(sample.std(axis=(0, 1, 2), dtype=np.float64), 1.0)  # even if all flat
    shape = (view.height, view.width, max(1, len(dataset.classes)))
    net = built(lambda: SimpleNet(architecture, *shape, mean, deviation), seed)
    net.to(device).convolutions.to(memory_format=torch.channels_last)  # type: ignore[call-overload]
    descent = Descent(net, settings.learning_rate, steps)
    name = f"Stage 1: model of {architecture.blocks} × {architecture.filters} filters"
    hits = []
    for step, batch in zip(range(steps), shuffled(rows, settings.batch_size, rng), strict=False):
        output = net(as_tensor(read(dataset, batch, view), net))
        labels = torch.from_numpy(dataset.labels[batch]).to(output.device)
        descent.step(F.cross_entropy(output, labels))
        if step >= int((1 - SCORED_SHARE) * steps):
            hits.append((output.argmax(1) == labels).float().mean().item())
        progress(name, step + 1, steps)
    if not all(tensor.isfinite().all() for tensor in net.state_dict().values()):
        raise VbdError("The simple model's training diverged. Lower the learning rate.")
    net.zero_grad()
    return PoisonedModel(net.eval().requires_grad_(False), view, float(np.mean(hits)))


def find_suspects(
    model: PoisonedModel, dataset: Dataset, rows: Rows, target: int, count: int
) -> Suspects | None:
    """The top `count` of the class's `rows` that the model gets right; None if too few."""
    rows = rows[dataset.labels[rows] == target]
    if len(rows) < 2 * MIN_SUSPECTS:
        return None
    output = torch.cat(
        [logits(model, read(dataset, rows[b], model.view)) for b in batches(len(rows), model.view)]
    )
    # Log odds rank as the probability does, and do not saturate at 1.
    others = output.index_fill(1, torch.tensor(target), -torch.inf)
    order = np.argsort((others.logsumexp(1) - output[:, target]).numpy(), kind="stable")
    surest = order[(output.argmax(1) == target).numpy()[order]][: min(count, len(rows) // 2)]
    if len(surest) < MIN_SUSPECTS:
        return None
    return Suspects(target, rows[surest], rows[order[-len(surest) :]])
