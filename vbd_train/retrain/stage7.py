"""Stage 7: train on the images that were not flagged, and measure each trigger before and after."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch.nn import functional as F

from vbd_scan.errors import VbdError
from vbd_scan.imaging.views import Images, View
from vbd_scan.progress import Progress, silent
from vbd_train.dataset import Dataset, Rows
from vbd_train.learning.batches import batches, read, shuffled
from vbd_train.learning.device import full_precision, torch_device
from vbd_train.learning.loop import Descent, seeded
from vbd_train.learning.networks import as_tensor
from vbd_train.learning.threads import operation_threads, thread_count
from vbd_train.retrain.classifier import Classifier, predict
from vbd_train.retrain.patterns import Stamp, stamped
from vbd_train.retrain.settings import RetrainSettings

EPOCHS = 4  # minutes on a CPU for CIFAR-10, and long enough to learn a backdoor
FEWEST_STEPS = 400  # a small set gets more epochs
BATCH_SIZE = 64
RATE = 0.05
FINE_TUNING = 0.5  # of the steps, and of the rate
LABEL_SMOOTHING = 0.1
SHIFT = 1 / 16  # of a side. There is no mirroring, which would change a digit or a road sign.
LARGEST_SIDE = 224  # the classifier reads a reduced copy of larger images
HELD_OUT = 0.1  # of the images that were not flagged
MOST_HELD_OUT = 2000  # gives an accuracy to within one point (one standard error)
FEWEST_IMAGES = 20
# A few dozen missed carriers are enough to teach a backdoor. So this share of each batch gets a
# trigger and keeps its label, which teaches the opposite.
STAMPED = 0.1
STAMP_STRENGTH = (0.5, 1.5)  # times the trigger's α


@dataclass(frozen=True)
class Trained:
    """A classifier, and its figures on the held-out images."""

    net: Classifier
    accuracy: float
    attack_success: Mapping[str, float | None]  # by trigger; None where no image can show it


@dataclass(frozen=True)
class Retraining:
    before: Trained | None  # on the set as it is; None if nothing was flagged
    after: Trained
    trained_on: int  # images
    held_out: int


@full_precision()
def retrain(
    dataset: Dataset,
    flagged: np.ndarray,
    patterns: Mapping[str, Stamp],
    settings: RetrainSettings,
    progress: Progress = silent,
) -> Retraining:
    """Train with the (N,) `flagged` images and without them, for the same number of steps."""
    if settings.fine_tune and not flagged.any():
        raise VbdError(
            "No image is flagged, so there is no poisoned classifier to fine-tune. "
            "Give the dataset as it was before sanitizing, or leave out --fine-tune."
        )
    clean = np.random.default_rng(settings.seed).permutation(np.flatnonzero(~flagged))
    if len(clean) < FEWEST_IMAGES or len(np.unique(dataset.labels[clean])) < 2:
        raise VbdError(
            f"Only {len(clean)} images are not flagged. "
            f"Training needs {FEWEST_IMAGES}, from two classes or more."
        )
    count = min(MOST_HELD_OUT, math.ceil(HELD_OUT * len(clean)))
    held, kept = np.sort(clean[:count]), clean[count:]
    everything = np.concatenate([kept, np.flatnonzero(flagged)])
    epoch = math.ceil(len(everything) / BATCH_SIZE)
    steps = settings.epochs * epoch if settings.epochs else max(FEWEST_STEPS, EPOCHS * epoch)
    rate, net, before = RATE, _untrained(dataset, settings), None

    if flagged.any():
        poisoned = copy.deepcopy(net)
        lesson = _Lesson("Training on all images", everything, (), steps, rate)
        _fit(poisoned, dataset, lesson, settings.seed, progress)
        before = _measure(poisoned, dataset, held, patterns)
        if settings.fine_tune:
            net = copy.deepcopy(poisoned)
            steps, rate = math.ceil(FINE_TUNING * steps), FINE_TUNING * rate
    lesson = _Lesson("Training on the clean images", kept, tuple(patterns.values()), steps, rate)
    _fit(net, dataset, lesson, settings.seed, progress)
    return Retraining(before, _measure(net, dataset, held, patterns), len(kept), len(held))


@dataclass(frozen=True)
class _Lesson:
    name: str
    rows: Rows
    unlearn: Sequence[Stamp]
    steps: int
    rate: float


def _untrained(dataset: Dataset, settings: RetrainSettings) -> Classifier:
    sides = dataset.view.height, dataset.view.width
    scale = min(1.0, LARGEST_SIDE / max(sides))
    height, width = (max(1, round(scale * side)) for side in sides)
    with seeded(settings.seed):
        net = Classifier(View(height, width), len(dataset.classes))
    return net.to(torch_device(settings.device), memory_format=torch.channels_last)  # type: ignore[call-overload]


def _fit(net: Classifier, dataset: Dataset, lesson: _Lesson, seed: int, progress: Progress) -> None:
    rng = np.random.default_rng(seed)
    descent = Descent(net.train(), lesson.rate, lesson.steps)
    with operation_threads(thread_count()):
        feed = shuffled(lesson.rows, BATCH_SIZE, rng)
        for step, rows in zip(range(lesson.steps), feed, strict=False):
            images = read(dataset, rows, net.view)
            if lesson.unlearn:
                pattern = lesson.unlearn[step % len(lesson.unlearn)]
                some = rng.choice(len(rows), math.ceil(STAMPED * len(rows)), replace=False)
                strength = rng.uniform(*STAMP_STRENGTH, len(some))
                images[some] = stamped(dataset, rows[some], net.view, pattern, strength, rng)
            output = net(as_tensor(_shifted(images, rng), net))
            labels = torch.from_numpy(dataset.labels[rows]).to(output.device)
            descent.step(F.cross_entropy(output, labels, label_smoothing=LABEL_SMOOTHING))
            progress(lesson.name, step + 1, lesson.steps)
    net.eval().zero_grad()


def _shifted(images: Images, rng: np.random.Generator) -> Images:
    """Each image moved by its own few pixels, with the edge repeated into the gap."""
    count, height, width, _ = images.shape
    down, across = int(SHIFT * height), int(SHIFT * width)
    padded = np.pad(images, ((0, 0), (down, down), (across, across), (0, 0)), "edge")
    corners = rng.integers((2 * down + 1, 2 * across + 1), size=(count, 2))
    return np.stack([padded[n, y : y + height, x : x + width] for n, (y, x) in enumerate(corners)])


def _measure(
    net: Classifier, dataset: Dataset, rows: Rows, patterns: Mapping[str, Stamp]
) -> Trained:
    def answers(rows: Rows, pattern: Stamp | None = None) -> np.ndarray:
        parts, rng = [], np.random.default_rng(0)
        for batch in batches(len(rows), net.view):
            if pattern is None:
                images = read(dataset, rows[batch], net.view)
            else:
                whole = np.ones(len(rows[batch]))
                images = stamped(dataset, rows[batch], net.view, pattern, whole, rng)
            parts.append(predict(net, images))
        return np.concatenate(parts)

    labels = dataset.labels[rows]
    right = answers(rows) == labels

    def success(pattern: Stamp) -> float | None:
        if pattern.target is None:  # with no target, it succeeds where it spoils a right answer
            spoilt = answers(rows, pattern)[right] != labels[right]
            return float(spoilt.mean()) if right.any() else None
        others = rows[labels != pattern.target]
        return float((answers(others, pattern) == pattern.target).mean()) if len(others) else None

    return Trained(net, float(right.mean()), {name: success(p) for name, p in patterns.items()})
