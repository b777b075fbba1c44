"""How datasets give their labels: class folders, splits, manifests, arrays and shards."""

from vbd_scan.datasets.layouts.recognise import recognise
from vbd_scan.datasets.layouts.stream import labelled
from vbd_scan.datasets.layouts.survey import Layout
from vbd_scan.datasets.options import LayoutOptions

__all__ = ["Layout", "LayoutOptions", "labelled", "recognise"]
