"""From a search to a scan of the same set, with no second decoding."""

from collections.abc import Collection, Iterator

from vbd_scan.bundle.manifest import Bundle
from vbd_scan.datasets.sources import Source
from vbd_scan.engine.scoring import views_read
from vbd_scan.errors import ImageError
from vbd_scan.outputs.labels import DoubtedLabel
from vbd_scan.report.collector import DOUBTED_IMAGES, Collector
from vbd_scan.workers.job import Cut, Recall
from vbd_train.findings import DoubtedLabels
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
    held = all(view in dataset.views for view in wanted)  # others are cut from the whole image
    known = {
        digest: (row, resized)
        for row, (digest, resized) in enumerate(loaded.digests)
        if digest and (held or not resized)
    }
    paths = set(loaded.paths if known else ())

    def recall(source: Source) -> Cut | None:
        if source.path not in paths:  # a worker, which is timed, is the first to read any other
            return None
        try:
            row, resized = known[digest_of(source.read())]
        except (ImageError, KeyError):
            return None
        if held:
            return Cut({view: dataset.views[view][row] for view in wanted}, resized)
        return Cut({view: view.of(dataset.images[row]) for view in wanted}, resized)

    return recall


def doubted_labels(loaded: Loaded, labels: DoubtedLabels) -> Iterator[DoubtedLabel]:
    """Rows and class numbers as paths and names."""
    classes, given = loaded.dataset.classes, loaded.dataset.labels
    for row, likelier, score in zip(labels.rows, labels.likelier, labels.scores, strict=True):
        path = loaded.sources[row].path
        yield DoubtedLabel(path, classes[given[row]], classes[likelier], float(score))


def collector_for(loaded: Loaded, bundle: Bundle, labels: DoubtedLabels) -> Collector:
    """A report that has its doubted labels, and awaits its verdicts."""
    collector = Collector(bundle)
    shown = labels.rows[:DOUBTED_IMAGES]
    for row, doubted in zip(shown, doubted_labels(loaded, labels), strict=False):
        collector.add_doubted(doubted, loaded.dataset.images[row])
    return collector
