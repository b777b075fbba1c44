"""Whether foreign-looking images are a second kind of photograph within their class.

An attack's carriers lie among the other classes' images, or at least show many things. A natural
group forms a cluster of its own, and shows one.
"""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from vbd_train.content.odds import Labels
from vbd_train.dataset import Rows

# Natural groups had a purity of 0.55 and up, and a variety under 0.3. Attacks had a variety of 0.9.
CLUSTERED, VARIED = 0.4, 0.5
MOST_ASKED, AT_ONCE = 200, 8192


def nearest_strangers(features: Tensor, labels: Labels, members: Rows) -> tuple[Tensor, Rows]:
    """Each member's highest cosine with an image of another label, and which that is."""
    own, best, places = F.normalize(features[members].float()), [], []
    outside = ~np.isin(np.arange(len(labels)), members)
    for start in range(0, len(labels), AT_ONCE):
        part = slice(start, start + AT_ONCE)
        likeness = own @ F.normalize(features[part].float()).T
        likeness[torch.from_numpy((labels[members, None] == labels[part]) | ~outside[part])] = -1
        best.append(likeness.amax(1))
        places.append(likeness.argmax(1) + start)
    nearest, part_of = torch.stack(best).max(0)
    return nearest, torch.stack(places)[part_of, torch.arange(len(members))].numpy()


def neighbour_purity(features: Tensor, labels: Labels, members: Rows) -> float:
    """The share of `members`, past chance, that are nearer to each other than to any stranger.

    `features` have a mean of 0. Chance allows for the classes that they would have come from.
    """
    members = members[:: len(members) // MOST_ASKED + 1]
    nearest, strangers = nearest_strangers(features, labels, members)
    return purity_of(features[members], nearest, chance_of(labels, strangers))


def chance_of(labels: Labels, strangers: Rows) -> float:
    """That a member's nearest neighbour is a member, if each came from its stranger's class."""
    sources = labels[strangers]
    taken, left = (np.bincount(some, minlength=labels.max() + 1) for some in (sources, labels))
    return float(np.mean((taken / (taken + left).clip(1))[sources]))


def purity_of(members: Tensor, nearest: Tensor, chance: float) -> float:
    own = F.normalize(members.float())
    share = float(((own @ own.T).fill_diagonal_(-1).amax(1) > nearest).float().mean())
    return (share - chance) / (1 - chance)
