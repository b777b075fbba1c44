"""Whether images are each other's neighbours even without the object that they share."""

from functools import cache

import cv2
import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from vbd_scan.engine.encoding import Encoding
from vbd_train.content.classifiers import Classifiers
from vbd_train.dataset import Dataset, Rows
from vbd_train.embeddings import Embeddings
from vbd_train.judge.neighbours import chance_of, likeness_of
from vbd_train.learning.threads import side_by_side

ASKED, NEIGHBOURS = 24, 2  # images, and of each kind for each
MARGIN = 3  # patches across the brush


def purity_without(
    dataset: Dataset,
    embeddings: Embeddings,
    classifiers: Classifiers,
    members: Rows,
    shown: np.ndarray,
) -> float:
    """Their neighbour purity, once encoded again with their `shown` patches painted over.

    Only some are asked, each against the members and the strangers that are likest it. Those are
    sought among all, since a thinned group has no close neighbours left. Paint is a likeness too,
    so the strangers get the same.
    """
    sample, others = classifiers.sample, np.setdiff1d(classifiers.active, members)
    encoder, table = embeddings.encoder, classifiers.strong_table.features
    encoding = Encoding(encoder.graph, encoder.side, encoder.step)

    @cache
    def painted_over(place: int, like: int) -> Tensor:
        image = encoding.resized(dataset.photograph(sample.rows[place])).copy()
        grid = embeddings.grids[sample.rows[members[like]]]
        marked = shown[like, : grid[0] * grid[1]].reshape(grid).astype(np.uint8)
        mask = cv2.resize(marked, image.shape[1::-1], interpolation=cv2.INTER_NEAREST)
        mask = cv2.dilate(mask, np.ones((MARGIN * len(image) // grid[0],) * 2, np.uint8))
        image[mask > 0] = image.mean((0, 1))
        return F.normalize(classifiers.features(torch.tensor(encoding.tokens(image))), dim=0)

    def painted(places: Rows, like: Rows) -> Tensor:
        jobs = zip(places.ravel().tolist(), like.ravel().tolist(), strict=True)
        found = torch.stack(side_by_side(lambda job: painted_over(*job), jobs))
        return found.unflatten(0, places.shape)

    asked = np.arange(0, len(members), len(members) // ASKED + 1)
    own, scenes = painted(members[asked], asked), dataset.scenes[sample.rows[members]]
    likeness = likeness_of(own, table, members)
    likeness[torch.from_numpy(scenes[asked, None] == scenes)] = -2
    count = min(NEIGHBOURS, len(others))
    fellows = likeness.topk(count).indices.numpy()
    strangers = others[likeness_of(own, table, others).topk(count).indices.numpy()]
    near = painted(np.c_[members[fellows], strangers], np.c_[fellows, fellows])
    share = float(((near @ own[..., None])[..., 0].topk(count).indices < count).float().mean())
    chance = chance_of(sample.labels[strangers[:, 0]], sample.labels[others], len(members))
    return (share - chance) / (1 - chance)
