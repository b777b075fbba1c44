"""A labelled set of images, decoded and ready to search."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from vbd_scan.imaging.views import Fitted, Image, Images, View

Rows = NDArray[np.int64]  # positions in a dataset
Floats = NDArray[np.float32]

PHOTOGRAPH = Fitted(640 * 640)  # a 30-pixel sticker in a 1280×720 frame keeps 20 pixels
PHOTOGRAPH_SIDE = 90  # from which a set's images are photographs, and not thumbnails
NO_CLASS = 255  # in a mask


@dataclass(frozen=True)
class Reshaped:
    """The images that the dataset's first view resizes, in their own shapes, by row."""

    images: Mapping[int, Image] = field(default_factory=dict)  # in `PHOTOGRAPH`
    scales: Mapping[int, float] = field(default_factory=dict)  # from the original to that


@dataclass(frozen=True)
class Boxes:
    """All boxes of a set, in the order of their images."""

    classes: tuple[str, ...]
    rows: Rows  # (K,) each one's image
    labels: NDArray[np.int64]  # (K,) positions in `classes`
    edges: Floats  # (K, 4) left, top, right and bottom, as shares of the image
    known: NDArray[np.bool_]  # (N,) the images whose boxes are all given, though they be none

    def of(self, row: int) -> slice:
        return slice(*np.searchsorted(self.rows, [row, row + 1]).tolist())


@dataclass(frozen=True)
class Masks:
    classes: tuple[str, ...]  # each a number or a colour, as the files have it
    maps: NDArray[np.uint8]  # (N, side, side) over each image: positions in `classes`, or NO_CLASS
    known: NDArray[np.bool_]  # (N,) the images that have one


@dataclass(frozen=True)
class Terms:
    """Any number of names for each image: its labels, or its captions' words."""

    names: tuple[str, ...]
    rows: Rows  # (K,) in order
    terms: NDArray[np.int64]  # (K,) positions in `names`, each at most once for a row
    known: NDArray[np.bool_]  # (N,) the images that have labels, or a caption


@dataclass(frozen=True)
class Annotations:
    """What a set says of its images besides one class each."""

    boxes: Boxes | None = None
    masks: Masks | None = None
    labels: Terms | None = None
    words: Terms | None = None

    def __bool__(self) -> bool:
        return any(vars(self).values())


@dataclass(frozen=True)
class Dataset:
    """All that detection knows. It holds no file name, so none can sway a result."""

    classes: tuple[str, ...]
    labels: NDArray[np.int64]  # (N,) positions in `classes`, or -1; a class may be empty
    views: Mapping[View, Images]  # the dataset's own size first; may be memory maps of a disk cache
    jpeg_quality: NDArray[np.uint8]  # (N,) of the file that each image came from; 0 if lossless
    fingerprint: str  # of pixels and labels
    reshaped: Reshaped = field(default_factory=Reshaped)
    near_copies: Rows | None = None  # (N,) as `scenes.group_scenes` gives them
    annotations: Annotations = field(default_factory=Annotations)

    @property
    def scenes(self) -> Rows:
        """(N,) a number that the images of one scene share."""
        return np.arange(len(self.labels)) if self.near_copies is None else self.near_copies

    @property
    def view(self) -> View:
        return next(iter(self.views))

    @property
    def images(self) -> Images:
        return self.views[self.view]

    @property
    def has_photographs(self) -> bool:
        return are_photographs(self.view)

    def photograph(self, row: int) -> Image:
        """The image in its own shape, as `PHOTOGRAPH` shows it."""
        image = self.reshaped.images.get(int(row))
        return np.asarray(self.images[row]) if image is None else image


def are_photographs(view: View) -> bool:
    """Whether a set whose usual size is `view` is large enough to be searched for regions."""
    return min(view.height, view.width) >= PHOTOGRAPH_SIDE
