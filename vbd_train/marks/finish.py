"""From a candidate that stands to a mark with a detector of its own."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.special import expit, logit

from vbd_train.content.odds import LabelOdds, label_odds
from vbd_train.content.witnesses import Witnesses
from vbd_train.dataset import Dataset, Floats, Rows
from vbd_train.learning.features import over
from vbd_train.learning.ridge import Ridge
from vbd_train.marks.candidates import Candidate, fit_detectors
from vbd_train.marks.detector import MarkDetector, Texture
from vbd_train.marks.forms import Fit, Form, sharp_form
from vbd_train.marks.grain import Grain
from vbd_train.marks.mixture import START_SLOPE, Link, clean_split, deviation_of
from vbd_train.marks.second_opinion import Opinion, label_shifts, with_scores
from vbd_train.marks.texture import TextureFeatures, planes_of
from vbd_train.marks.values import Mark

COMPLETIONS = 2
PAST_CHANCE = 6.0  # deviations
PLAIN_ALONE = 12.0  # deviations; a form that parts carriers by this much needs no help
WORTH_ITS_COST = 1.1  # what the texture must multiply a form's gap by, to be scanned for too
WEAKER, STRONGEST = 0.05, 0.999  # quantiles
AMPLE_MARGIN, MARGIN_NOISE = 5.0, 0.12  # deviations
HEAT_IMAGES, HEAT_SHRINKAGE = 300, 0.05


@dataclass(frozen=True)
class Textures:
    """One view's texture features of a `Sample`, and its grains."""

    features: TextureFeatures
    table: Ridge
    grains: list[Grain]

    def scores(self, candidate: Candidate) -> np.ndarray:
        everyone = np.arange(len(self.table.folds))
        return self.table.scores(fit_detectors([candidate], self.table), everyone)[:, 0]


@dataclass(frozen=True)
class _Scorer:
    texture: Texture | None
    form: Form | None
    gains: tuple[float, float]
    scores: np.ndarray  # of the sample's images, out of fold


def relabelling_mark(
    dataset: Dataset, witnesses: Witnesses, textures: Textures, opinion: Opinion, fit: Fit | None
) -> Mark:
    """A mark on relabelled images. `fit` is the form that `opinion` was scored by, if any."""
    sample, active = witnesses.sample, witnesses.active

    def revised(candidate: Candidate, scores: np.ndarray) -> Candidate:
        return _whole(with_scores(witnesses, candidate, scores), opinion.stark)

    candidate = _whole(opinion.candidate, opinion.stark)
    for _ in range(0 if fit or candidate is opinion.candidate else COMPLETIONS):
        candidate = revised(candidate, textures.scores(candidate))
    scorer = _scorer(dataset, witnesses, textures, candidate, fit, opinion.scores)
    candidate = revised(candidate, scorer.scores)

    link = candidate.link
    marked = link.marked(scorer.scores[active])
    prior = float(logit(np.clip(expit(marked).mean(), 1e-6, 0.5)))
    slopes = (link.slope * scorer.gains[0], link.slope * scorer.gains[1])
    view, bias = textures.features.view, link.offset - prior
    odds, belief = np.zeros((2, len(sample)))
    odds[candidate.members], belief[candidate.members] = candidate.odds, candidate.belief
    return Mark(
        target=None if candidate.target is None else int(sample.classes[candidate.target]),
        detector=MarkDetector(view, scorer.texture, scorer.form, slopes, bias),
        witness=None if opinion.stark else _witness(dataset, witnesses, candidate),
        rows=sample.rows[active],
        logits=marked - prior,
        odds=odds[active] * (not opinion.stark),
        belief=belief[active],
        own_level=candidate.log_share - float(np.log(link.ceiling)) - prior,
        marked_level=-prior,
        evidence=link.evidence,
        signs=opinion.signs,
        turn=opinion.turn,
    )


def _scorer(
    dataset: Dataset,
    witnesses: Witnesses,
    textures: Textures,
    candidate: Candidate,
    fit: Fit | None,
    matches: np.ndarray,
) -> _Scorer:
    """The texture, a form or both, whichever serves. `matches` are those of `fit`, if given."""
    sample = witnesses.sample
    weights = fit_detectors([candidate], textures.table)
    parts = [textures.table.scores(weights, np.arange(len(sample)))[:, 0]]
    carriers = sample.rows[candidate.members[candidate.belief > 0.5]]
    controls = np.setdiff1d(sample.rows[witnesses.ordinary], carriers, assume_unique=True)
    if fit:
        parts.append(matches)
    elif fit := sharp_form(textures.grains, dataset, carriers, controls):
        parts.append(fit.scores(dataset, sample.rows))
    believed = np.isin(sample.rows, carriers)
    gains = _gains(np.stack(parts, 1), believed) if fit else np.ones(1)
    if gains[0]:
        weights, parts[0] = _cheapest(textures, candidate, weights, parts[0], believed)
        gains = _gains(np.stack(parts, 1), believed) if fit else gains
    texture = None
    if gains[0]:
        texture = _texture(dataset, textures.features, weights.mean(0)[:, 0], carriers, controls)
    form = fit.form if fit and gains[-1] else None
    return _Scorer(texture, form, (float(gains[0]), float(gains[-1])), np.stack(parts, 1) @ gains)


def isolated_mark(
    fit: Fit, target: int | None, rows: Rows, scores: np.ndarray, own: np.ndarray, middle: float
) -> Mark:
    """A pattern that a gap sets apart. `middle` is its carriers' median score.

    The threshold is low in the gap, since carriers vary more than other images do.
    """
    usual, deviation = float(np.median(scores)), deviation_of(scores)
    depth = (middle - usual) / deviation
    level = min(max(depth / 3, PAST_CHANCE), depth / 2)
    link = Link(START_SLOPE / deviation, -START_SLOPE * (usual / deviation + level))
    marked = link.marked(scores)
    detector = MarkDetector(fit.grain.view, None, fit.form, (0.0, link.slope), link.offset)
    odds = np.zeros(len(rows))
    return Mark(target, detector, None, rows, marked, odds, own * expit(marked), 0, 0, depth, None)


def _whole(candidate: Candidate, stark: bool) -> Candidate:
    """With its scores trusted over its content, where they are plain enough.

    A loud mark makes some carriers look honest, and the witness is wrong about some honest images.
    """
    scores, link = candidate.scores, candidate.link
    if (split := clean_split(scores, candidate.belief > 0.5)) is not None:
        link = replace(link, slope=split.slope, offset=split.offset)
        return replace(candidate, link=link, belief=expit(link.marked(scores)))
    if stark and candidate.target is not None:  # other classes vouch for it
        return replace(candidate, belief=np.maximum(candidate.belief, link.marked(scores) > 0))
    return candidate


def _cheapest(
    textures: Textures,
    candidate: Candidate,
    weights: Floats,
    scores: np.ndarray,
    carriers: np.ndarray,
) -> tuple[Floats, np.ndarray]:
    """Weights and scores without the kinds of feature that this mark does not need."""
    table, kept = textures.table, dict(textures.features.columns)
    others = table.taught & ~carriers

    def margin(scores: np.ndarray) -> float:
        """The deviations by which the weaker carriers top the strongest other images."""
        gap = np.quantile(scores[carriers], WEAKER) - np.quantile(scores[others], STRONGEST)
        return float(gap / scores[others].std())

    needed = min(AMPLE_MARGIN, margin(scores) - MARGIN_NOISE)
    for part in list(kept):
        if rest := [columns for other, columns in kept.items() if other is not part]:
            fewer = fit_detectors([candidate], table, np.concatenate(rest))
            if margin(tried := table.scores(fewer, np.arange(len(scores)))[:, 0]) >= needed:
                weights, scores = fewer, tried
                del kept[part]
    return weights, scores


def _gains(parts: np.ndarray, carriers: np.ndarray) -> np.ndarray:
    """How to add the texture's score and the form's: Fisher's discriminant, or the form alone."""
    gap = parts[carriers].mean(0) - parts[~carriers].mean(0)
    within = np.minimum(parts[carriers].var(0), 4 * parts[~carriers].var(0))
    covariance = np.cov(parts[~carriers].T) + np.diag(within) / 4 + 1e-18 * np.eye(2)
    gains = np.linalg.solve(covariance, gap).clip(0)
    alone, together = gap[1] / np.sqrt(covariance[1, 1]), np.sqrt(gains @ gap)
    return np.array([0.0, 1.0]) if alone >= min(PLAIN_ALONE, together / WORTH_ITS_COST) else gains


def _texture(
    dataset: Dataset, features: TextureFeatures, weights: np.ndarray, carriers: Rows, controls: Rows
) -> Texture:
    marked, plain = (
        over(
            lambda images: features.fine.energy(planes_of(images)),
            dataset,
            rows[:: len(rows) // HEAT_IMAGES + 1],
            features.view,
            features.mean.device,
        )
        for rows in (carriers, controls)
    )
    usual = plain.mean(0)
    covariance = (plain - usual).transpose(0, 1).flatten(1).cov()
    covariance += (HEAT_SHRINKAGE * covariance.diagonal().mean() + 1e-6) * torch.eye(len(usual))
    contrast = torch.linalg.solve(covariance, (marked.mean(0) - usual).flatten(1)).view_as(usual)
    return Texture(features, torch.from_numpy(weights), usual, contrast)


def _witness(dataset: Dataset, witnesses: Witnesses, candidate: Candidate) -> LabelOdds:
    sample = witnesses.sample
    hidden = np.union1d(candidate.hits, candidate.members[candidate.belief > 0.5])
    witness = witnesses.trained_on(witnesses.strong_table.without(hidden))
    shifts = np.zeros(len(sample.classes))
    if candidate.target is None:
        shifts = label_shifts(sample.labels[candidate.members], candidate.belief, len(shifts))
    return label_odds(witnesses.features, witness, sample, hidden, len(dataset.classes), shifts)
