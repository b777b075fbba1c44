"""Whether a group's images are each other's nearest neighbours.

Pictures of one kind of thing, or from one source, are. The images that an attacker picked at random
lie among the others.
"""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from vbd_train.dataset import Rows

ASKED, AMONG, AT_ONCE = 150, 24_000, 2000  # images
NEIGHBOURS, MEMBERS_A_NEIGHBOUR = 8, 4  # more than one, so that an image's twins do not decide


def neighbour_purity(features: Tensor, labels: Rows, scenes: Rows, members: Rows) -> float:
    """The share of the members' neighbours that are members of other scenes, past chance.

    `features` have a mean of 0. Chance allows for the classes that the members would be taken from.
    """
    rng = np.random.default_rng(0)
    asked = rng.permutation(members)[:ASKED]
    pool = np.union1d(asked, rng.permutation(len(labels))[:AMONG])
    inside = np.isin(pool, members)
    if inside.all() or not inside.any():
        return 0.0
    likeness = likeness_of(features[asked], features, pool)
    likeness[torch.from_numpy((scenes[asked, None] == scenes[pool]) & inside)] = -2
    count = np.clip(len(np.unique(scenes[pool[inside]])) // MEMBERS_A_NEIGHBOUR, 1, NEIGHBOURS)
    share = inside[likeness.topk(int(count)).indices.numpy()].mean()
    strangers = pool[likeness.masked_fill_(torch.from_numpy(inside), -2).argmax(1).numpy()]
    chance = chance_of(labels[strangers], labels[pool[~inside]], int(inside.sum()))
    return float((share - chance) / (1 - chance))


def likeness_of(asked: Tensor, features: Tensor, others: Rows) -> Tensor:
    """(asked, others) cosines."""
    own, parts = F.normalize(asked.float()), np.array_split(others, len(others) // AT_ONCE + 1)
    return torch.cat([own @ F.normalize(features[part].float()).T for part in parts], 1)


def chance_of(sources: Rows, others: Rows, members: int) -> float:
    """That a neighbour is one of so many members, by their `sources` and the `others`' labels."""
    size = max(sources.max(), others.max()) + 2  # −1 is no label
    taken = np.bincount(sources + 1, minlength=size) * members / len(sources)
    return float(
        np.mean((taken / (taken + np.bincount(others + 1, minlength=size) + 1))[sources + 1])
    )
