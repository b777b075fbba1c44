"""From a dataset to a bundle: the paper's Algorithm 1, by either method, then the export."""

from dataclasses import dataclass

from vbd_scan.bundle.manifest import Bundle
from vbd_scan.progress import Progress, silent
from vbd_train.dataset import Dataset
from vbd_train.export.assemble import assemble
from vbd_train.findings import DoubtedLabels
from vbd_train.learning.device import torch_device
from vbd_train.overlays import algorithm as overlays
from vbd_train.paper import algorithm as paper
from vbd_train.settings import Settings


@dataclass(frozen=True)
class Examined:
    bundle: Bundle
    labels: DoubtedLabels  # these name rows, so they stay out of the bundle


def train(dataset: Dataset, settings: Settings, progress: Progress = silent) -> Bundle:
    """Find the dataset's triggers, and give all that a scan for them needs."""
    return examine(dataset, settings, progress).bundle


def check_settings(settings: Settings) -> None:
    """Raise now, before any image is read, if the device or the encoder cannot be had."""
    torch_device(settings.device)


def examine(dataset: Dataset, settings: Settings, progress: Progress = silent) -> Examined:
    """The bundle, and the labels that the images' content speaks against."""
    device = torch_device(settings.device)
    if settings.method == "paper":
        outcome = paper.run(dataset, settings.paper, settings.seed, device, progress)
    else:
        outcome = overlays.run(dataset, settings.seed, device, progress)
    return Examined(assemble(outcome, dataset, settings, progress), DoubtedLabels())
