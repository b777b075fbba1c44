"""A labelled set of images, decoded and ready to search."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from vbd_scan.imaging.views import Images, View

Rows = NDArray[np.int64]  # positions in a dataset
Floats = NDArray[np.float32]


@dataclass(frozen=True)
class Dataset:
    """All that detection knows. It holds no file name, so none can sway a result."""

    classes: tuple[str, ...]
    labels: NDArray[np.int64]  # (N,) positions in `classes`, or -1; a class may be empty
    views: Mapping[View, Images]  # the dataset's own size first; may be memory maps of a disk cache
    jpeg_quality: NDArray[np.uint8]  # (N,) of the file that each image came from; 0 if lossless
    fingerprint: str  # of pixels and labels

    @property
    def view(self) -> View:
        return next(iter(self.views))

    @property
    def images(self) -> Images:
        return self.views[self.view]
