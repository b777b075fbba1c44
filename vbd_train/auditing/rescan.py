"""From a search to a scan of the same set, with no second decoding."""

from collections.abc import Collection, Iterator

import numpy as np

from vbd_scan.bundle.manifest import Bundle
from vbd_scan.datasets.layouts.manifests import place_of
from vbd_scan.datasets.sources import Source
from vbd_scan.engine.scoring import views_read
from vbd_scan.errors import ImageError
from vbd_scan.imaging.views import AnyView, Image, View
from vbd_scan.outputs.labels import DoubtedLabel
from vbd_scan.report.collector import DOUBTED_IMAGES, Collector
from vbd_scan.station.run import Station
from vbd_scan.workers.job import Cut, Recall
from vbd_train.content.flips import DoubtedLabels
from vbd_train.dataset import PHOTOGRAPH
from vbd_train.encoder.cache import feature_cache
from vbd_train.loading import Loaded
from vbd_train.loading.reading import digest_of
from vbd_train.settings import Settings


def scan_device(settings: Settings) -> str:
    """A GPU that PyTorch can use may be one that onnxruntime cannot, so a scan never insists."""
    return "cpu" if settings.device == "cpu" else "auto"


def recall_from(loaded: Loaded, bundle: Bundle, ignore: Collection[str] = ()) -> Recall:
    """Gives a scan the pixels that it would get by decoding, wherever training holds just those.

    A file is known by its bytes, so neither a change to it nor a second member of the same name
    can borrow another image's verdict.
    """
    dataset, wanted = loaded.dataset, views_read(bundle.manifest, ignore)
    held = {*dataset.views, PHOTOGRAPH}

    def has_original(row: int, resized: bool) -> bool:
        return not resized or dataset.reshaped.scales.get(row) == 1

    def shown(view: AnyView, row: int) -> Image:
        if isinstance(view, View) and view in held:
            return np.asarray(dataset.views[view][row])
        return dataset.photograph(row) if view in held else view.of(dataset.photograph(row))

    known = {
        digest: (row, resized)
        for row, (digest, resized) in enumerate(loaded.digests)
        if digest and (held.issuperset(wanted) or has_original(row, resized))
    }
    paths = set(loaded.paths if known else ())

    def recall(source: Source) -> Cut | None:
        if source.path not in paths:  # a worker, which is timed, is the first to read any other
            return None
        try:
            row, resized = known[digest_of(source.read())]
        except (ImageError, KeyError):
            return None
        return Cut({view: shown(view, row) for view in wanted}, resized)

    return Recall(recall, feature_cache() if bundle.manifest.encoder else None)


def brief(station: Station, loaded: Loaded) -> None:
    """Tell a scan which files are masks, and which samples have a broken annotation."""
    station.masks = loaded.listing.masks
    station.faults = {place_of(path): fault for path, fault in loaded.faults.items()}


def doubted_labels(loaded: Loaded, labels: DoubtedLabels) -> Iterator[DoubtedLabel]:
    """Rows and class numbers as paths and names."""
    classes, given = loaded.dataset.classes, loaded.dataset.labels
    for row, likelier, score in zip(labels.rows, labels.likelier, labels.scores, strict=True):
        path = loaded.sources[row].path
        yield DoubtedLabel(path, classes[given[row]], classes[likelier], float(score))


def show_doubted(
    collector: Collector, loaded: Loaded, labels: DoubtedLabels, flagged: Collection[str]
) -> DoubtedLabels:
    """Give a report the labels in doubt of the images that were not `flagged`, and return those."""
    kept = np.array([loaded.sources[row].path not in flagged for row in labels.rows], np.bool_)
    labels = DoubtedLabels(labels.rows[kept], labels.likelier[kept], labels.scores[kept])
    shown = labels.rows[:DOUBTED_IMAGES]
    for row, doubted in zip(shown, doubted_labels(loaded, labels), strict=False):
        collector.add_doubted(doubted, loaded.dataset.photograph(row))
    return labels
