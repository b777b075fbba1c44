"""How datasets give their labels: class folders, splits, manifests, arrays and shards."""

from vbd_scan.layouts.options import LayoutOptions
from vbd_scan.layouts.recognise import recognise
from vbd_scan.layouts.stream import labelled
from vbd_scan.layouts.survey import Layout

__all__ = ["Layout", "LayoutOptions", "labelled", "recognise"]
