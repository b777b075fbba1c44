"""From a dataset to a bundle: overlays, then marks among the other images, then the export."""

from dataclasses import dataclass, replace

from vbd_scan.bundle.manifest import Bundle
from vbd_scan.progress import Progress, silent
from vbd_train.content import patches
from vbd_train.content.encoder import load_encoder
from vbd_train.dataset import Dataset
from vbd_train.export.assemble import assemble
from vbd_train.findings import DoubtedLabels, Outcome
from vbd_train.learning.device import torch_device
from vbd_train.loading import Loaded, read_layout
from vbd_train.marks import algorithm as marks
from vbd_train.marks import coverage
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
    if settings.encoder:
        load_encoder(settings.encoder, patches.VIEW)


def examine_files(
    loaded: Loaded, settings: Settings, progress: Progress, workers: int | None
) -> tuple[Loaded, Examined]:
    """The first reading of the files that shows a trigger, or else the stored one.

    A trigger can lie in transparency or in a rotation tag, which only some loaders apply. A scan
    scores every reading, so the bundle of any one serves.
    """
    stored = examine(loaded.dataset, settings, progress)
    for background in () if stored.bundle.manifest.triggers else loaded.backgrounds:
        viewed = read_layout("The dataset", loaded.listing, progress, workers, background)
        if (examined := examine(viewed.dataset, settings, progress)).bundle.manifest.triggers:
            return viewed, examined
        del viewed  # before the next is read
    return loaded, stored


def examine(dataset: Dataset, settings: Settings, progress: Progress = silent) -> Examined:
    """The bundle, and the labels that the images' content speaks against."""
    device = torch_device(settings.device)
    encoder = load_encoder(settings.encoder, dataset.view) if settings.encoder else None

    def find_overlays() -> Outcome:
        if settings.method == "paper":
            found = paper.run(dataset, settings.paper, settings.seed, device, progress)
        else:
            found = overlays.run(dataset, settings.seed, device, progress)
        return replace(found, searches=(coverage.of_overlays(dataset, found),))

    if settings.method == "auto":
        outcome = marks.run(dataset, find_overlays, settings.seed, device, encoder, progress)
    else:
        outcome = find_overlays()
        left_out = coverage.skipped(f"--method {settings.method} leaves this search out.")
        outcome = replace(outcome, searches=outcome.searches + left_out)
    return Examined(assemble(outcome, dataset, settings, progress), outcome.flips.images)
