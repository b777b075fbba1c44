"""From a group of like patches to an object with a detector, or to nothing.

Things that only look alike are everywhere in photographs. So either the labels speak, and the
images that show the object look like other classes. Or it is one and the same object, which
unrelated images plainly have or lack.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from vbd_scan.engine.regions import Hit, object_in
from vbd_scan.engine.runtime import Session
from vbd_train.content.classifiers import Classifiers
from vbd_train.content.odds import label_odds
from vbd_train.cuts import WRONG_LABELS
from vbd_train.dataset import Rows
from vbd_train.embeddings import Embeddings
from vbd_train.export.graph import Graph
from vbd_train.findings import Graphs
from vbd_train.judge.ruling import Candidate, Judge, Ruling
from vbd_train.learning.mixture import MARKED_SURELY
from vbd_train.learning.sharing import sharpness_of
from vbd_train.learning.threads import side_by_side
from vbd_train.learning.thresholds import common_level, rated
from vbd_train.regions.hits import output_hits
from vbd_train.regions.object_fit import Fit, by_labels, by_looks
from vbd_train.regions.painted import purity_without
from vbd_train.regions.patches import FEWEST, Patches, Whitening
from vbd_train.regions.values import Region
from vbd_train.scenes import one_of_each

MISLABELLED, RECURRING = "objects", "recurring-objects"
PROMISING = 2.0  # as `Classifiers.mislabelled` gives it: worth a detector
MOST_IMAGES = 1500  # of the class, and of the others, that a detector learns from
LARGEST = 0.4  # of an image's patches; what covers more is a filter or a scene, and no region
CLUSTERED = 0.2  # a neighbour purity, from which it is worth asking whether the object causes it
FALSE_ALARMS = 0.0003  # of clean images
COMPARED = 60  # scenes
EVIDENCE = {"found_by": "the encoder's patches"}


@dataclass(frozen=True)
class ObjectSearch:
    """Its methods take the `rows` in which the detector `start` scores highest."""

    judge: Judge
    embeddings: Embeddings
    whitening: Whitening
    rng: np.random.Generator

    def mislabelled(self, rows: Rows, start: Tensor, classifiers: Classifiers) -> Region | None:
        """One kind of thing, on images that look like other classes."""
        dataset, embeddings, sample = self.judge.dataset, self.embeddings, classifiers.sample
        target = self.judge.linked(MISLABELLED, rows).link.target
        suspect = (dataset.labels[sample.rows] == target) | (target is None)
        drawn = [
            self.rng.permutation(np.flatnonzero(part & classifiers.strong_table.taught))
            for part in (suspect, ~suspect)
        ]
        places = np.union1d(classifiers.places(rows), np.hstack([d[:MOST_IMAGES] for d in drawn]))
        patches = Patches(dataset, embeddings, self.whitening, sample.rows[places])
        fit = by_labels(patches, places, suspect, np.isin(patches.rows, rows), start, classifiers)
        if fit is None or (shown := _shown(patches, fit)) is None:
            return None

        believed, ranked, count = fit.belief > 0.5, np.argsort(-fit.logits), (fit.logits > 0).sum()
        # The hits are the detector's alone, so the labels can still be asked.
        found, near = (patches.rows[np.sort(ranked[:size])] for size in (count, 3 * count // 2))
        candidate, hidden = self.judge.candidate(MISLABELLED, found, near), places[believed]
        purity = candidate.signs.content_purity
        if candidate.signs.relabelled >= WRONG_LABELS and purity > CLUSTERED:
            purity = min(purity, purity_without(dataset, embeddings, classifiers, hidden, shown))
        sharpness = float((fit.logits > MARKED_SURELY).sum() / count)
        candidate = self.judge(candidate, sharpness=sharpness, content_purity=purity)
        if candidate.ruling is Ruling.NOTHING:
            return None

        hits = self._hits(graph := _graph(self.whitening, fit, shown))
        scanned, classifier = np.array([hit.logit for hit in hits]), classifiers.hiding(hidden)
        odds = label_odds(classifiers.features, classifier, sample, hidden, len(dataset.classes))
        flagged = scanned >= (level := _level(fit))
        for row in sample.rows[suspect & (scanned[sample.rows] + odds.limit >= fit.own_level)]:
            content = odds(torch.tensor(embeddings.tokens[row][None]))[0, dataset.labels[row]]
            flagged[row] |= scanned[row] + float(content) >= fit.own_level
        weighed = np.where(fit.logits >= level, np.inf, fit.logits + fit.odds)
        own = rated(fit.own_level, weighed[suspect[places] & ~believed], weighed[believed])
        return replace(
            _region(graph, hits, flagged, candidate, fit, level), own_class=own, odds=odds
        )

    def recurring(self, rows: Rows, start: Tensor) -> Region | None:
        """One and the same thing, whatever the labels say."""
        patches = self._drawn
        if not np.isin(rows, patches.rows).all():
            rows_too = np.union1d(rows, patches.rows)
            patches = Patches(self.judge.dataset, self.embeddings, self.whitening, rows_too)
        fit = by_looks(patches, np.isin(patches.rows, rows), start)
        if fit is None or (shown := _shown(patches, fit)) is None:
            return None
        graph, found = _graph(self.whitening, fit, shown), patches.rows[fit.logits > 0]
        boxes = np.array([hit.box for hit in self._hits(graph, found)], np.float32)
        gap = np.median(fit.logits[fit.logits > 0]) - np.median(fit.logits)
        candidate = self.judge.candidate(RECURRING, found, places=boxes)
        sharpness = sharpness_of(fit.logits, 0, gap / 8)
        candidate = self.judge(candidate, sharpness=sharpness, sameness=_sameness(patches, fit))
        if candidate.ruling is Ruling.NOTHING:
            return None
        # No label can save a carrier here, so the level stays near the valley.
        hits, level = self._hits(graph), min(_level(fit), np.median(fit.logits[fit.logits > 0]) / 4)
        flagged = np.array([hit.logit for hit in hits]) >= level
        return _region(graph, hits, flagged, candidate, fit, float(level))

    @cached_property
    def _drawn(self) -> Patches:
        dataset = self.judge.dataset
        rows = np.sort(self.rng.permutation(len(dataset.labels))[: 2 * MOST_IMAGES])
        return Patches(dataset, self.embeddings, self.whitening, rows)

    def _hits(self, graph: bytes, rows: Rows | None = None) -> list[Hit]:
        rows = np.arange(len(self.embeddings.tokens)) if rows is None else rows
        return side_by_side(partial(object_in, Session(graph)), map(self.embeddings.patches, rows))


def _shown(patches: Patches, fit: Fit) -> np.ndarray | None:
    """(carriers, patches): where it lies. None if it is on too few scenes, or too much of each."""
    if (
        min(
            len(np.unique(patches.scenes.numpy()[part]))
            for part in (fit.logits > 0, fit.belief > 0.5)
        )
        < FEWEST
    ):
        return None
    logits = (patches.values[torch.from_numpy(fit.belief > 0.5)] @ fit.weights + fit.bias).numpy()
    shown = logits > np.minimum(0, logits.max(1, keepdims=True) - 1)
    return None if np.median(shown.mean(1)) > LARGEST else shown


def _sameness(patches: Patches, fit: Fit) -> float:
    """The mean cosine between the best patches of two scenes that show it."""
    rows = one_of_each(patches.scenes.numpy(), np.flatnonzero(fit.belief > 0.5))[:COMPARED]
    values, count = patches.values[rows], len(rows)
    best = values[np.arange(count), (values @ fit.weights).argmax(1)]
    return (float(best.sum(0).square().sum()) - count) / (count * (count - 1))


def _level(fit: Fit) -> float:
    return max(0.0, common_level(fit.logits[fit.belief <= 0.5], FALSE_ALARMS))


def _region(
    graph: bytes, hits: list[Hit], flagged: np.ndarray, candidate: Candidate, fit: Fit, level: float
) -> Region:
    carriers = np.array(sorted(np.flatnonzero(flagged), key=lambda row: -hits[row].logit), np.int64)
    boxes, believed = np.array([hits[row].box for row in carriers]), fit.belief > 0.5
    threshold = rated(level, fit.logits[~believed], fit.logits[believed])
    return Region(
        Graphs("region", graph), carriers, boxes, candidate, threshold, threshold, EVIDENCE
    )


def _graph(whitening: Whitening, fit: Fit, shown: np.ndarray) -> bytes:
    """`tokens` to `hits`, whose boxes are as large as the object is `shown`."""
    graph, side = Graph("object"), float(np.median(shown.sum(1))) ** 0.5
    tokens = graph.input("tokens", np.int8, ["rows", "columns", len(whitening.mean)])
    centred = graph.op("Sub", graph.unit(graph.floats(tokens)), whitening.mean)
    white = graph.unit(graph.op("MatMul", centred, whitening.basis))
    box = torch.tensor([fit.bias, 0, 0, *[np.log(side / 2 + 0.5)] * 2], dtype=torch.float32)
    cells = graph.op("Add", graph.op("MatMul", white, F.pad(fit.weights[:, None], (0, 4))), box)
    size = graph.floats(graph.op("Shape", tokens, end=2))
    output_hits(
        graph, graph.op("Unsqueeze", graph.op("Transpose", cells, perm=[2, 0, 1]), [0]), size, 0.5
    )
    return graph.serialize()
