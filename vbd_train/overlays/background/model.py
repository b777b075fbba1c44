"""One view of the dataset, with the models of its pixels that every step uses."""

from typing import Literal

import numpy as np
import torch

from vbd_scan.imaging.views import Images, View
from vbd_train.dataset import Dataset, Floats, Rows
from vbd_train.overlays.background.residual import Residual
from vbd_train.overlays.background.templates import Rectangles
from vbd_train.overlays.background.windows import WINDOW_SIDE, Place, WindowModel, cut

DETECTOR_SIDE = 7  # on a faint 3×3 square it beats 9 by half a point of F1
SMALLEST_SIDE = 5  # of images that can be searched at all

# What windows are compared with: other classes, their own mirror image, or their other pixels.
Against = Literal["classes", "mirror", "elsewhere"]


class BackgroundModel:
    def __init__(
        self, dataset: Dataset, view: View, device: str | torch.device, rng: np.random.Generator
    ) -> None:
        self.view, self.images, self.labels = view, dataset.views[view], dataset.labels
        self.jpeg_quality = dataset.jpeg_quality
        self.device = torch.device(device)
        self.side = min(WINDOW_SIDE, view.height, view.width)
        self.model = WindowModel.of(self.images, self.side, rng, shading=2)
        self.detector_model = WindowModel.of(self.images, min(DETECTOR_SIDE, self.side), rng)
        self.rectangles = Rectangles(self.model)
        self.residual = Residual(self.images, rng).to(device)

    def holds(self, place: Place, side: int | None = None) -> bool:
        """Whether a window there lies inside the view."""
        side = side or self.side
        return 0 <= place[0] <= self.view.height - side and 0 <= place[1] <= self.view.width - side

    def window_at(self, y: float, x: float, side: int | None = None) -> Place:
        """The window that is centred on a point, or as nearly as the image allows."""
        side = side or self.side
        top, left = int(y - (side - 1) / 2 + 0.5), int(x - (side - 1) / 2 + 0.5)
        return (
            min(max(top, 0), self.view.height - side),
            min(max(left, 0), self.view.width - side),
        )

    def control(self, rows: Rows, place: Place, against: Against) -> Images:
        """Windows like the one at `place`, but free of its trigger."""
        top, left = self.inward(place, self.side - 2) if against == "elsewhere" else place
        if place[0] in (0, self.view.height - self.side):  # an edge is like no other part
            top = place[0]
        if against == "mirror":
            mirrored = self.view.width - self.side - left
            return cut(self.images, rows, top, mirrored, self.side)[:, :, ::-1]
        return cut(self.images, rows, top, left, self.side)

    def inward(self, place: Place, step: int) -> Place:
        """The window `step` pixels further from the nearer edges."""
        rooms = (self.view.height - self.side, self.view.width - self.side)
        top, left = (
            min(at + step, room) if 2 * at < room else max(at - step, 0)
            for at, room in zip(place, rooms, strict=True)
        )
        return top, left

    def whitened(self, rows: Rows, place: Place, against: Against = "classes") -> Floats:
        """The whitened windows (n, D) at `place`, or those that it is compared `against`."""
        return self.model.whiten(self.control(rows, place, against))[0]
