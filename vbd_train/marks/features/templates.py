"""A mark's sharp template, if it has one: at one place, or sliding."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from vbd_train.dataset import Dataset, Rows
from vbd_train.learning.features import over
from vbd_train.learning.ridge import FOLDS
from vbd_train.marks.features.residual import Residual, match, slid

MOST_CARRIERS, CONTROLS = 1000, 400
SHARP = 4.0  # deviations between held-out carriers and other images
WINDOW = 7  # enough of any sticker to know it by
SEED_IMAGES, TRIAL_IMAGES, ALIGNED_IMAGES = 3, 12, 120
SEEDS, ALIGNMENTS = 6, 3


class Template(nn.Module):
    """uint8 images to (N,): how well their residual matches `kernel` (1, 3, h, w), at its best."""

    kernel: Tensor

    def __init__(self, residual: Residual, kernel: Tensor) -> None:
        super().__init__()
        self.residual = residual
        self.register_buffer("kernel", kernel.to(residual.mean.device))

    @property
    def slides(self) -> bool:
        return self.kernel.shape[2:] != self.residual.mean.shape[1:]

    def forward(self, images: Tensor) -> Tensor:
        return match(self.residual(images), self.kernel)[:, 0]


@dataclass(frozen=True)
class TemplateFit:
    """A kernel for each fold, averaged from the carriers of the other folds."""

    residual: Residual
    kernels: Tensor

    @property
    def template(self) -> Template:
        return Template(self.residual, self.kernels.mean(0, keepdim=True))

    def scores(self, dataset: Dataset, rows: Rows) -> np.ndarray:
        """Out of fold."""
        device = self.residual.mean.device
        kernels = self.kernels.to(device)
        matches = over(
            lambda x: match(self.residual(x), kernels), dataset, rows, self.residual.view, device
        )
        return matches.numpy()[np.arange(len(rows)), rows % FOLDS]


def residual_of(residual: Residual, dataset: Dataset, rows: Rows) -> Tensor:
    return over(residual, dataset, rows, residual.view, residual.mean.device)


def fit_fixed(residual: Residual, dataset: Dataset, carriers: Rows) -> TemplateFit:
    carriers = carriers[:: len(carriers) // MOST_CARRIERS + 1]
    return _averaged(residual, residual_of(residual, dataset, carriers), carriers)


def sharp_template(
    residuals: list[Residual], dataset: Dataset, carriers: Rows, controls: Rows
) -> TemplateFit | None:
    """The template that best tells `carriers` from `controls`, if any does so plainly."""
    carriers = carriers[:: len(carriers) // MOST_CARRIERS + 1]
    best, widest = None, SHARP
    for residual in residuals:
        marked, plain = (
            residual_of(residual, dataset, rows) for rows in (carriers, controls[:CONTROLS])
        )
        fits = [_averaged(residual, marked, carriers)]
        if min(marked.shape[2:]) >= 2 * WINDOW:
            fits.append(
                _sliding(residual, marked[:ALIGNED_IMAGES], plain, carriers[:ALIGNED_IMAGES])
            )
        for fit in fits:
            held_out = match(marked, fit.kernels)[np.arange(len(carriers)), carriers % FOLDS]
            gap = float(_gap(held_out, match(plain, fit.kernels[:1])[:, 0]))
            if gap > widest:
                best, widest = fit, gap
    return best


def best_places(residual: Tensor, kernel: Tensor) -> tuple[Tensor, Tensor]:
    """The row and column at which each image matches one kernel best."""
    matches = slid(residual, kernel)
    places = matches.flatten(1).argmax(1)
    return places // matches.shape[3], places % matches.shape[3]


def _sliding(residual: Residual, marked: Tensor, plain: Tensor, rows: Rows) -> TemplateFit:
    """Start from the window of one carrier that others share best, then align and average."""
    windows = F.unfold(marked[:SEED_IMAGES], WINDOW, stride=WINDOW // 2).transpose(1, 2)
    seeds = F.normalize(windows.flatten(0, 1)).view(-1, 3, WINDOW, WINDOW)
    trial = marked[SEED_IMAGES : SEED_IMAGES + TRIAL_IMAGES]
    gains = match(trial, seeds).mean(0) - match(plain[:TRIAL_IMAGES], seeds).mean(0)
    kernels = seeds[gains.topk(min(SEEDS, len(seeds))).indices]
    for _ in range(ALIGNMENTS):
        kernels = torch.stack([_cut(marked, kernel[None]).mean(0) for kernel in kernels])
    best = _gap(match(marked, kernels), match(plain, kernels)).argmax()
    return _averaged(residual, _cut(marked, kernels[best][None]), rows)


def _cut(residual: Tensor, kernel: Tensor) -> Tensor:
    tops, lefts = best_places(residual, kernel)
    windows = F.pad(residual, (WINDOW // 2,) * 4).unfold(2, WINDOW, 1).unfold(3, WINDOW, 1)
    return windows[torch.arange(len(residual)), :, tops, lefts]


def _averaged(residual: Residual, pieces: Tensor, rows: Rows) -> TemplateFit:
    taught = torch.from_numpy(np.arange(FOLDS)[:, None] != rows % FOLDS).float()
    return TemplateFit(
        residual, F.normalize(taught @ pieces.flatten(1)).view(FOLDS, *pieces.shape[1:])
    )


def _gap(marked: Tensor, plain: Tensor) -> Tensor:
    return (marked.median(0).values - plain.median(0).values) / (plain.std(0) + 1e-9)
