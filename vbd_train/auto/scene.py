"""One view of the dataset, with the models of its pixels that every step uses."""

import numpy as np
import torch

from vbd_scan.imaging.views import View
from vbd_train.auto.residual import Residual
from vbd_train.auto.template import Rectangles
from vbd_train.auto.windows import SIDE, Place, WindowModel
from vbd_train.dataset import Dataset

SNUG_SIDE = 7  # a detector's window; on a faint 3×3 square it beats 9 by half a point of F1
SMALLEST_SIDE = 5  # of images that can be searched at all


class Scene:
    def __init__(
        self, dataset: Dataset, view: View, device: str | torch.device, rng: np.random.Generator
    ) -> None:
        self.view, self.images, self.labels = view, dataset.views[view], dataset.labels
        self.jpeg_quality = dataset.jpeg_quality
        self.device = torch.device(device)
        self.side = min(SIDE, view.height, view.width)
        self.model = WindowModel.of(self.images, self.side, rng, shading=2)
        self.snug_model = WindowModel.of(self.images, min(SNUG_SIDE, self.side), rng)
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
