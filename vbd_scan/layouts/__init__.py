"""How datasets give their labels: class folders, splits, manifests, arrays and shards."""

from vbd_scan.layouts.options import LayoutOptions
from vbd_scan.layouts.recognise import Layout, recognise
from vbd_scan.layouts.stream import labelled

__all__ = ["Layout", "LayoutOptions", "labelled", "recognise"]
