"""What is said of an image besides its class. A module for each format turns it into one value.

No reader raises for a broken annotation: it gives what it could read, and the `fault`.
"""

from vbd_scan.datasets.annotations.values import Annotation, Box

__all__ = ["Annotation", "Box"]
