"""What the images that show a mark are pictures of: the signs that tell an attack from nature."""

from dataclasses import dataclass

import numpy as np
from scipy.special import entr

from vbd_train.content.odds import MOST_MEASURED, Labels, some_of
from vbd_train.content.witness import Witness
from vbd_train.dataset import Rows
from vbd_train.learning.ridge import Ridge

FEWEST_HONEST = 10
MOST_GROUPS = 8
KIN_ASKED, KIN_AMONG, KIN_CHUNK = 150, 24_000, 2000


@dataclass(frozen=True)
class Content:
    """What a witness says of some images. 1 is what a random choice of relabelled images gives."""

    relabelled: float  # 0 if they look like their label, 1 if no more so than their sources do
    error: float  # the standard error of that
    diversity: float  # how many different classes they plainly show
    clarity: float  # how plainly each shows a class, beside the honest images of their sources


def content_of(
    witness: Witness, hits: Rows, honest: Rows, labels: Labels, sources: np.ndarray, ordinary: Rows
) -> Content:
    """`honest` are the other images with the hits' labels, and `ordinary` some of any label."""
    hits, classes = some_of(hits), len(sources)
    own, fitting = labels[hits], witness.logits[honest, labels[honest]]
    sizes = np.bincount(labels[honest], minlength=classes).clip(1)
    native = (np.bincount(labels[honest], fitting, classes) / sizes)[own]
    foreign = (sources * witness.typical.T).sum(1)[own]
    shortfall, gap = native - witness.logits[hits, own], max(float((native - foreign).mean()), 1e-9)
    enough = len(honest) >= FEWEST_HONEST
    variance = shortfall.var() / len(hits) + (fitting.var() / len(honest) if enough else np.inf)

    ordinary = ordinary[: MOST_GROUPS * len(hits) + MOST_MEASURED]
    shown, usual = witness.likeness(hits), witness.likeness(ordinary)
    weights = sources[own].mean(0) / np.bincount(labels[ordinary], minlength=classes).clip(1)
    plain = np.average(_plainness(usual), weights=weights[labels[ordinary]] + 1e-12)
    # Few images cannot show many classes, so the comparison is with as few.
    groups = np.array_split(usual, max(1, len(usual) // len(hits)))[:MOST_GROUPS]
    return Content(
        relabelled=float(shortfall.mean() / gap),
        error=float(np.sqrt(variance) / gap),
        diversity=information(shown) / float(np.mean([information(g) for g in groups]) + 1e-9),
        clarity=float(_plainness(shown).mean() / plain),
    )


def kinship(blind: Ridge, hits: Rows, rng: np.random.Generator) -> float:
    """How much more often than by chance a hit's closest look-alike is a hit too, from 0 to 1.

    Frames of one video, or pictures of one kind of thing, are each other's look-alikes. The
    images that an attacker picked at random are not.
    """
    asked = rng.permutation(hits)[:KIN_ASKED]
    pool = np.sort(rng.permutation(np.flatnonzero(blind.taught))[:KIN_AMONG])
    queries, parts = blind.read(asked), []
    for part in np.array_split(pool, len(pool) // KIN_CHUNK + 1):
        features = blind.read(part)
        parts.append(queries @ features.T / (np.linalg.norm(features, axis=1) + 1e-6))
    likeness = np.concatenate(parts, 1)
    likeness[asked[:, None] == pool] = -np.inf
    is_hit = np.isin(pool, hits)
    return float((is_hit[likeness.argmax(1)].mean() - is_hit.mean()) / (1.001 - is_hit.mean()))


def information(likeness: np.ndarray) -> float:
    """The mutual information between an image of these and the class that it shows."""
    return float(entr(likeness.mean(0)).sum() - entr(likeness).sum(1).mean())


def _plainness(likeness: np.ndarray) -> np.ndarray:
    return np.log(likeness.shape[1]) - entr(likeness).sum(1) + 1e-6
