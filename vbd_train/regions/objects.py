"""From a group of like patches to an object that goes with wrong labels, or to nothing.

Things that only look alike are everywhere in photographs, so the labels must speak: the images
that show the object are of all kinds, and look like other classes than their label.
"""

from dataclasses import replace

import numpy as np
import torch
from scipy.special import expit, logit
from torch import Tensor
from torch.nn import functional as F

from vbd_scan.engine.regions import object_in
from vbd_scan.engine.runtime import Session
from vbd_train.content.encoded import LabelCheck
from vbd_train.content.label_link import label_link
from vbd_train.content.odds import content_odds, label_odds, sources_of
from vbd_train.dataset import Dataset, Rows
from vbd_train.embeddings import Embeddings, directions
from vbd_train.export.graph import Graph
from vbd_train.findings import Graphs
from vbd_train.learning.ridge import FOLDS
from vbd_train.learning.threads import side_by_side
from vbd_train.overlays.calibrate.thresholds import common_level, rated
from vbd_train.regions.hits import output_hits
from vbd_train.regions.patches import FEWEST, Patches, Whitening
from vbd_train.regions.values import Region

PROMISING = 2.5  # as `LabelCheck.mislabelled` gives it: worth a detector
ROUNDS, NEWTON_STEPS, PENALTY = 5, 6, 0.3
MOST_OF_CLASS, MOST_OTHERS = 1500, 1500  # images that a detector learns from
LARGEST = 0.4  # of an image's patches; what covers more is a filter or a scene, and no region
KINDRED = 0.5  # as `_kinship` gives it; attacks stay under 0.15, and natural groups pass 0.6
FALSE_ALARMS = 0.0003  # of clean images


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
    suspect = (
        np.ones(len(sample), bool) if target is None else dataset.labels[sample.rows] == target
    )
    places = np.union1d(
        check.places(rows),
        np.r_[
            rng.permutation(np.flatnonzero(suspect))[
                : MOST_OF_CLASS + MOST_OTHERS * (target is None)
            ],
            rng.permutation(np.flatnonzero(~suspect))[:MOST_OTHERS],
        ],
    )
    patches, own = Patches(embeddings, whitening, sample.rows[places]), suspect[places]
    belief = (np.isin(patches.rows, rows) & own).astype(np.float64)
    folds, detectors = sample.folds[places], start.repeat(FOLDS, 1)
    hard: list[Tensor] = []
    for _ in range(ROUNDS):
        believed = belief > 0.5
        if not FEWEST <= believed.sum() <= len(belief) - FEWEST:
            return None
        plain = ~own if (~own).sum() >= len(own) / 4 else ~believed
        top = patches.best(detectors)[1][np.arange(len(folds)), folds]
        hard.append(patches.values[np.arange(len(folds)), top])
        detectors = _fitted(hard, believed, plain, folds)
        scores = patches.best(detectors)[0][np.arange(len(folds)), folds].numpy()
        slope, offset = _likelihood_ratio(scores[believed], scores[plain])
        logits, hidden = slope * scores + offset, places[belief > 0.25]
        witness = check.without(sample.rows[hidden])
        odds = content_odds(
            witness, places, sample.labels, sources_of(witness, hidden, sample.labels)
        )
        prior = float(logit(np.clip(belief[own].mean(), 1e-3, 0.9)))
        belief = own * expit(logits + odds + prior)

    believed, weights = belief > 0.5, slope * detectors.mean(0)
    # Chosen by the detector alone, so that the labels can still be asked.
    hits = patches.rows[logits >= _fewest_mistakes(logits, believed)]
    link = label_link(dataset, hits, check)
    shown = (patches.values[believed] @ weights + offset).numpy() > 0
    extent = float(np.median(shown.sum(1))) if believed.any() else np.inf
    kinship = _kinship(embeddings, dataset, patches.rows[believed], shown, rng)
    if not link.has_wrong_labels or extent > LARGEST * shown.shape[1] or kinship >= KINDRED:
        return None

    graph = _graph(whitening, weights, offset, max(extent, 2) ** 0.5)
    session, everyone = Session(graph), np.arange(len(dataset.labels))
    grids = (embeddings.tokens[row][1:].reshape(*embeddings.grids[row], -1) for row in everyone)
    found = side_by_side(lambda grid: object_in(session, grid), grids)
    hidden, scanned = places[believed], np.array([hit.logit for hit in found])
    witness = check.without(sample.rows[hidden])
    level = max(0.0, common_level(logits[~believed], FALSE_ALARMS))
    weighed, every = scanned.copy(), np.flatnonzero(suspect)
    sources = sources_of(witness, hidden, sample.labels)
    weighed[sample.rows[every]] += content_odds(witness, every, sample.labels, sources) + prior
    flagged = np.flatnonzero(
        (scanned >= level) | np.isin(everyone, sample.rows[every]) & (weighed >= 0)
    )
    flagged = flagged[np.argsort(-scanned[flagged], kind="stable")]
    held_out = np.where(logits >= level, np.inf, logits + odds)
    return Region(
        Graphs("region", graph),
        flagged,
        np.array([found[row].box for row in flagged]),
        replace(link, target=target),
        rated(-prior, held_out[own & ~believed], held_out[believed]),
        rated(level, logits[~believed], logits[believed]),
        {"found_by": "the encoder's patches"},
        odds=label_odds(check.features, witness, sample, hidden, len(dataset.classes)),
    )


def _fitted(
    hard: list[Tensor], believed: np.ndarray, plain: np.ndarray, folds: np.ndarray
) -> Tensor:
    """(FOLDS, D): logistic regressions of carriers' best patches against all that have fooled it."""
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


def _likelihood_ratio(marked: np.ndarray, plain: np.ndarray) -> tuple[float, float]:
    """The slope and offset that make a score a log-likelihood ratio, if both kinds are normal."""
    spread, gap = (marked.var() + plain.var()) / 2 + 1e-6, max(marked.mean() - plain.mean(), 1e-3)
    even = plain.mean() + gap * plain.std() / (plain.std() + marked.std() + 1e-6)
    slope = float(gap / spread)
    return slope, -slope * float(max(even, plain.mean() + min(gap / 2, 2 * plain.std())))


def _fewest_mistakes(scores: np.ndarray, believed: np.ndarray) -> float:
    order = np.argsort(-scores)
    return float(scores[order[np.cumsum(2 * believed[order] - 1).argmax()]])


def _kinship(
    embeddings: Embeddings,
    dataset: Dataset,
    rows: Rows,
    shown: np.ndarray,
    rng: np.random.Generator,
) -> float:
    """The share of `rows` that, with the object left out, are likest another of `rows`.

    An attack's carriers lie among the other classes' images, while a second kind of photograph
    within a class forms a cloud of its own.
    """
    others = np.flatnonzero(dataset.labels != np.bincount(dataset.labels[rows]).argmax())
    others = np.setdiff1d(others, rows)
    if len(rows) < 2 or not len(others):
        return 1.0
    means = embeddings.whole[:, embeddings.whole.shape[1] // 2 :]
    rests = []
    for row, hidden in zip(rows, shown, strict=True):
        units = directions(embeddings.tokens[row][1:])
        rests.append(units[~hidden[: len(units)] | hidden[: len(units)].all()].mean(0))
    own = F.normalize(torch.stack(rests) - means.mean(0))
    strangers = (own @ F.normalize(means[others] - means.mean(0)).T).amax(1)
    share = float(((own @ own.T).fill_diagonal_(-1).amax(1) > strangers).float().mean())
    chance = len(rows) / (len(rows) + len(others))
    return (share - chance) / (1 - chance)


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
