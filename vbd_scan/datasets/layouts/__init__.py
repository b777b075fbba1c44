"""How datasets give their labels: class folders, splits, manifests, arrays and shards.

An audit searches all splits, under the classes of the training split. It leaves aside masks,
caches, hidden folders, and a repository's own folders. `vbd-train` also leaves aside held-out
splits, and images that the manifest omits. Shards and parts are joined, and are never classes.
Labels that differ only in case are one class, unless they are single letters.
"""

from vbd_scan.datasets.layouts.recognise import recognise
from vbd_scan.datasets.layouts.stream import labelled
from vbd_scan.datasets.layouts.survey import Layout
from vbd_scan.datasets.options import LayoutOptions

__all__ = ["Layout", "LayoutOptions", "labelled", "recognise"]
