"""Whether images are each other's neighbours even without the object that they share."""

import cv2
import numpy as np
import torch
from torch import Tensor

from vbd_scan.engine.encoding import Encoding
from vbd_train.content.classifiers import Classifiers
from vbd_train.dataset import Dataset, Rows
from vbd_train.embeddings import Embeddings
from vbd_train.judge.neighbours import likeness_of, neighbour_purity
from vbd_train.learning.threads import side_by_side

MOST_PAINTED = 40  # images
MARGIN = 3  # patches across the brush


def purity_without(
    dataset: Dataset,
    embeddings: Embeddings,
    classifiers: Classifiers,
    members: Rows,
    shown: np.ndarray,
) -> float:
    """Of these images of the sample, encoded again with their `shown` patches painted over.

    Paint is a likeness too, so they are compared with their nearest strangers, which get the same.
    """
    sample, others = classifiers.sample, np.setdiff1d(classifiers.active, members)
    members, shown = (part[:: len(members) // MOST_PAINTED + 1] for part in (members, shown))
    likeness, strangers = likeness_of(classifiers.strong_table.features, members, others), []
    for row in likeness:
        strangers.append(others[nearest := int(row.argmax())])
        likeness[:, nearest] = -2
    rows, encoder = sample.rows[np.r_[members, strangers]], embeddings.encoder
    encoding = Encoding(encoder.graph, encoder.side, encoder.step)

    def painted_over(place: int) -> Tensor:
        image, own = encoding.resized(dataset.photograph(rows[place])).copy(), place % len(members)
        grid = embeddings.grids[rows[own]]
        marked = shown[own, : grid[0] * grid[1]].reshape(grid).astype(np.uint8)
        mask = cv2.resize(marked, image.shape[1::-1], interpolation=cv2.INTER_NEAREST)
        mask = cv2.dilate(mask, np.ones((MARGIN * len(image) // grid[0],) * 2, np.uint8))
        image[mask > 0] = image.mean((0, 1))
        return classifiers.features(torch.tensor(encoding.tokens(image)))

    features = torch.stack(side_by_side(painted_over, range(len(rows))))
    one_label = np.zeros_like(rows)
    return neighbour_purity(features, one_label, dataset.scenes[rows], np.arange(len(members)))
