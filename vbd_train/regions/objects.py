"""From a group of like patches to an object that goes with wrong labels, or to nothing.

Things that only look alike are everywhere in photographs, so the labels must speak: the images
that show the object are of all kinds, and look like other classes than their label.
"""

from dataclasses import dataclass, replace
from functools import partial

import cv2
import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from vbd_scan.engine.encoding import Encoding
from vbd_scan.engine.regions import object_in
from vbd_scan.engine.runtime import Session
from vbd_train.content.clusters import (
    CLUSTERED,
    VARIED,
    chance_of,
    nearest_strangers,
    neighbour_purity,
    purity_of,
)
from vbd_train.content.encoded import LabelCheck
from vbd_train.content.label_link import label_link
from vbd_train.content.odds import content_odds, label_odds, sources_of
from vbd_train.dataset import Dataset, Rows
from vbd_train.embeddings import Embeddings
from vbd_train.export.graph import Graph
from vbd_train.findings import Graphs
from vbd_train.learning.ridge import FOLDS
from vbd_train.learning.threads import side_by_side
from vbd_train.marks.mixture import fit_link
from vbd_train.marks.signs import information
from vbd_train.overlays.calibrate.thresholds import common_level, rated
from vbd_train.regions.hits import output_hits
from vbd_train.regions.patches import FEWEST, Patches, Whitening
from vbd_train.regions.values import Region

PROMISING = 2.5  # as `LabelCheck.mislabelled` gives it: worth a detector
ROUNDS, NEWTON_STEPS, PENALTY = 5, 6, 0.3
MOST_IMAGES = 1500  # of the class, and of the others, that a detector learns from
HIDDEN_FROM = 0.25  # belief; a classifier that is taught the less sure carriers learns the object
LARGEST = 0.4  # of an image's patches; what covers more is a filter or a scene, and no region
MOST_PAINTED = 40  # images
WHOLE_CLASS = 0.9  # an object on this share of a class cannot be told from the class
FALSE_ALARMS = 0.0003  # of clean images


@dataclass(frozen=True)
class _Fit:
    """A detector of patches. Arrays have an entry for each image that it learnt from."""

    weights: Tensor
    bias: float
    logits: np.ndarray  # out of fold: the log odds that it shows the object
    odds: np.ndarray  # that its content is a carrier's
    own_level: float  # where the sum of those two makes an image of the class an even bet
    belief: np.ndarray


def detected(
    rows: Rows,
    start: Tensor,
    dataset: Dataset,
    embeddings: Embeddings,
    whitening: Whitening,
    check: LabelCheck,
    rng: np.random.Generator,
) -> Region | None:
    """`rows` are the images in which the detector `start` scores highest."""
    sample, target = check.sample, label_link(dataset, rows, check).target
    suspect = (dataset.labels[sample.rows] == target) | (target is None)
    drawn = [rng.permutation(np.flatnonzero(part))[:MOST_IMAGES] for part in (suspect, ~suspect)]
    places = np.union1d(check.places(rows), np.concatenate(drawn))
    patches = Patches(embeddings, whitening, sample.rows[places])
    fit = _learnt(patches, places, suspect, np.isin(patches.rows, rows), start, check)
    if fit is None:
        return None

    # The hits are the detector's alone, so the labels can still be asked.
    believed, ranked, count = fit.belief > 0.5, np.argsort(-fit.logits), (fit.logits > 0).sum()
    link = label_link(
        dataset, patches.rows[ranked[:count]], check, patches.rows[ranked[: 3 * count // 2]]
    )
    shown = (patches.values[torch.from_numpy(believed)] @ fit.weights + fit.bias).numpy()
    shown = shown > np.minimum(0, shown.max(1, keepdims=True) - 1)
    extent = float(np.median(shown.sum(1)))
    if not link.has_wrong_labels or extent > LARGEST * shown.shape[1]:
        return None
    if _is_a_cluster(embeddings, dataset, check, places[believed], shown):
        return None

    session = Session(graph := _graph(whitening, fit.weights, fit.bias, extent**0.5))
    grids = map(embeddings.patches, range(len(dataset.labels)))
    hits = side_by_side(partial(object_in, session), grids)
    scanned, hidden = np.array([hit.logit for hit in hits]), places[believed]
    witness = check.without(sample.rows[hidden])
    odds = label_odds(check.features, witness, sample, hidden, len(dataset.classes))
    level = max(0.0, common_level(fit.logits[~believed], FALSE_ALARMS))
    flagged = scanned >= level
    for row in sample.rows[suspect & (scanned[sample.rows] + odds.limit >= fit.own_level)]:
        content = float(odds(torch.tensor(embeddings.tokens[row][None]))[0, dataset.labels[row]])
        flagged[row] |= scanned[row] + content >= fit.own_level
    carriers = np.flatnonzero(flagged)[np.argsort(-scanned[flagged], kind="stable")]
    weighed = np.where(fit.logits >= level, np.inf, fit.logits + fit.odds)
    return Region(
        Graphs("region", graph),
        carriers,
        np.array([hits[row].box for row in carriers]),
        replace(link, target=target),
        rated(fit.own_level, weighed[suspect[places] & ~believed], weighed[believed]),
        rated(level, fit.logits[~believed], fit.logits[believed]),
        {"found_by": "the encoder's patches"},
        odds=odds,
    )


def _learnt(
    patches: Patches,
    places: Rows,
    suspect: np.ndarray,
    first: np.ndarray,
    start: Tensor,
    check: LabelCheck,
) -> _Fit | None:
    """By EM: beliefs teach the detector and are hidden from the classifier, and both revise them.

    `places` are those of the `patches` in the sample, of which `suspect` have the carriers' label.
    """
    sample, own, each = check.sample, suspect[places], np.arange(len(places))
    folds, detectors, hard = sample.folds[places], start.repeat(FOLDS, 1), list[Tensor]()
    belief = (first & own).astype(np.float64)
    counts = np.where(
        own, suspect.sum() / max(own.sum(), 1), (~suspect).sum() / max((~own).sum(), 1)
    )
    for _ in range(ROUNDS):
        believed = belief > 0.5
        if not FEWEST <= believed.sum() <= len(belief) - FEWEST:
            return None
        hard.append(patches.values[each, patches.best(detectors)[1][each, folds]])
        detectors = _fitted(
            hard, believed, ~own if 4 * (~own).sum() >= len(own) else ~believed, folds
        )
        scores, hidden = (
            patches.best(detectors)[0][each, folds].numpy(),
            places[belief > HIDDEN_FROM],
        )
        witness = check.without(sample.rows[hidden])
        odds = content_odds(
            witness, places, sample.labels, sources_of(witness, hidden, sample.labels)
        )
        log_share = float(np.log((counts * (1 - belief))[own].sum() / len(sample) + 1e-6))
        link = fit_link(scores, own * np.exp(odds - log_share), counts)
        belief = own * link.belief(scores, odds - log_share)
    if (belief > 0.5).sum() < FEWEST:
        return None
    own_level = log_share - float(np.log(link.ceiling))
    weights = link.slope * detectors.mean(0)
    return _Fit(weights, link.offset, link.marked(scores), odds, own_level, belief)


def _fitted(
    hard: list[Tensor], believed: np.ndarray, plain: np.ndarray, folds: np.ndarray
) -> Tensor:
    """(FOLDS, D): logistic regressions of carriers' best patches against all that fooled it."""
    others = torch.cat([found[plain] for found in hard])
    x = F.pad(torch.cat([hard[-1][believed], others]), (0, 1), value=1.0)
    y = (torch.arange(len(x)) < int(believed.sum())).float()
    fold_of = torch.from_numpy(np.r_[folds[believed], np.tile(folds[plain], len(hard))])
    balance = torch.where(y > 0, 1.0, min(1.0, 10 * float(y.sum()) / len(others)))

    def fit(fold: int) -> Tensor:
        weights, counts = torch.zeros(x.shape[1]), balance * (fold_of != fold)
        penalty = F.pad(torch.full((x.shape[1] - 1,), PENALTY), (0, 1), value=1e-3)
        for _ in range(NEWTON_STEPS):
            chance = (x @ weights).sigmoid()
            curvature = (x.T * (counts * chance * (1 - chance))) @ x + penalty.diag()
            weights -= torch.linalg.solve(
                curvature, x.T @ (counts * (chance - y)) + penalty * weights
            )
        return F.normalize(weights[:-1], dim=0)

    return torch.stack(side_by_side(fit, range(FOLDS)))


def _is_a_cluster(
    embeddings: Embeddings, dataset: Dataset, check: LabelCheck, members: Rows, shown: np.ndarray
) -> bool:
    """Whether these images of the sample are one kind of photograph, with or without the object.

    A large object pulls its carriers together too, so if need be they are encoded again with the
    patches that `shown` marks painted over.
    """
    sample, features = check.sample, check.ridge.features
    witness, others = (
        check.without(sample.rows[members]),
        np.setdiff1d(np.arange(len(sample)), members),
    )
    variety = information(witness.likeness(members)) / (
        information(witness.likeness(others)) + 1e-9
    )
    if variety >= VARIED or neighbour_purity(features, sample.labels, members) < CLUSTERED:
        return False
    label = np.bincount(sample.labels[members]).argmax()
    if (sample.labels[members] == label).sum() >= WHOLE_CLASS * (sample.labels == label).sum():
        return True

    members, shown = (part[:: len(members) // MOST_PAINTED + 1] for part in (members, shown))
    strangers, rows = nearest_strangers(features, sample.labels, members)[1], sample.rows[members]
    encoding = Encoding(embeddings.encoder.graph, embeddings.encoder.side, embeddings.encoder.step)

    def painted_over(job: tuple[int, int]) -> Tensor:
        image, grid = encoding.resized(dataset.photograph(job[0])), embeddings.grids[rows[job[1]]]
        marked = shown[job[1], : grid[0] * grid[1]].reshape(grid).astype(np.uint8)
        mask = cv2.resize(marked, image.shape[1::-1], interpolation=cv2.INTER_NEAREST)
        mask = cv2.dilate(mask, np.ones((3 * len(image) // grid[0],) * 2, np.uint8))
        image[mask > 0] = image.mean((0, 1))
        return check.features(torch.tensor(encoding.tokens(image)))

    # Paint is a likeness too, so each one's nearest stranger gets the same.
    these, those = (
        F.normalize(
            torch.stack(side_by_side(painted_over, zip(part, range(len(rows)), strict=True)))
        )
        for part in (rows, sample.rows[strangers])
    )
    chance = chance_of(sample.labels, strangers)
    return purity_of(these, (these @ those.T).amax(1), chance) >= CLUSTERED


def _graph(whitening: Whitening, weights: Tensor, bias: float, side: float) -> bytes:
    """`tokens` to `hits`, whose boxes are `side` patches wide."""
    graph = Graph("object")
    tokens = graph.input("tokens", np.int8, ["rows", "columns", len(whitening.mean)])
    centred = graph.op("Sub", graph.unit(graph.floats(tokens)), whitening.mean)
    white = graph.unit(graph.op("MatMul", centred, whitening.basis))
    box = torch.tensor([bias, 0, 0, *[np.log(side / 2 + 0.5)] * 2], dtype=torch.float32)
    cells = graph.op("Add", graph.op("MatMul", white, F.pad(weights[:, None], (0, 4))), box)
    size = graph.floats(graph.op("Shape", tokens, end=2))
    output_hits(
        graph, graph.op("Unsqueeze", graph.op("Transpose", cells, perm=[2, 0, 1]), [0]), size, 0.5
    )
    return graph.serialize()
