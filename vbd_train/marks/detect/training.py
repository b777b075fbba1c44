"""From a guess that stands to a mark with a detector of its own."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.special import expit, logit

from vbd_train.content.classifiers import Classifiers
from vbd_train.content.odds import LabelOdds, label_odds
from vbd_train.dataset import Dataset, Floats, Rows
from vbd_train.judge.ruling import Judge
from vbd_train.learning.features import over
from vbd_train.learning.mixture import START_SLOPE, Link, clean_split, deviation_of
from vbd_train.learning.sharing import sharpness_of
from vbd_train.marks.detect.detector import MarkDetector, Texture
from vbd_train.marks.detect.mark import Mark
from vbd_train.marks.em import Guess, Textures, fit_detectors
from vbd_train.marks.features.templates import Template, TemplateFit, sharp_template
from vbd_train.marks.features.texture import TextureFeatures, planes_of
from vbd_train.marks.verify import Opinion, label_shifts, with_scores

ISOLATED = "residuals"
COMPLETIONS = 2
PAST_CHANCE = 6.0  # deviations
PLAIN_ALONE = 12.0  # deviations; a template that parts carriers by this much needs no help
WORTH_ITS_COST = 1.1  # what the texture must multiply a template's gap by, to be scanned for too
WEAKER, STRONGEST = 0.05, 0.999  # quantiles
AMPLE_MARGIN, MARGIN_NOISE = 5.0, 0.12  # deviations
HEAT_IMAGES, HEAT_SHRINKAGE = 300, 0.05


@dataclass(frozen=True)
class _Scorer:
    texture: Texture | None
    template: Template | None
    gains: tuple[float, float]
    scores: np.ndarray  # of the sample's images, out of fold


def relabelling_mark(
    dataset: Dataset,
    classifiers: Classifiers,
    textures: Textures,
    opinion: Opinion,
    fit: TemplateFit | None,
) -> Mark:
    """A mark on relabelled images. `fit` is the template that `opinion` was scored by, if any."""
    sample, active = classifiers.sample, classifiers.active

    def revised(guess: Guess, scores: np.ndarray) -> Guess:
        return _whole(with_scores(classifiers, guess, scores), opinion.blind)

    guess = _whole(opinion.guess, opinion.blind)
    for _ in range(0 if fit or guess is opinion.guess else COMPLETIONS):
        guess = revised(guess, textures.scores(guess))
    scorer = _scorer(dataset, classifiers, textures, guess, fit, opinion.scores)
    guess = revised(guess, scorer.scores)

    link = guess.link
    marked = link.marked(scorer.scores[active])
    prior = float(logit(np.clip(expit(marked).mean(), 1e-6, 0.5)))
    slopes = (link.slope * scorer.gains[0], link.slope * scorer.gains[1])
    view, bias = textures.features.view, link.offset - prior
    odds, belief = np.zeros((2, len(sample)))
    odds[guess.members], belief[guess.members] = guess.odds, guess.belief
    return Mark(
        opinion.candidate,
        target=None if guess.target is None else int(sample.classes[guess.target]),
        detector=MarkDetector(view, scorer.texture, scorer.template, slopes, bias),
        label_odds=None if opinion.blind else _label_odds(dataset, classifiers, guess),
        rows=sample.rows[active],
        logits=marked - prior,
        odds=odds[active] * (not opinion.blind),
        belief=belief[active],
        own_level=guess.log_share - float(np.log(link.ceiling)) - prior,
        marked_level=-prior,
        turn=opinion.turn,
    )


def _scorer(
    dataset: Dataset,
    classifiers: Classifiers,
    textures: Textures,
    guess: Guess,
    fit: TemplateFit | None,
    matches: np.ndarray,
) -> _Scorer:
    """The texture, a template or both, whichever serves. `matches` are those of `fit`, if given."""
    sample = classifiers.sample
    weights = fit_detectors([guess], textures.table)
    parts = [textures.table.scores(weights, np.arange(len(sample)))[:, 0]]
    carriers = sample.rows[guess.members[guess.belief > 0.5]]
    controls = np.setdiff1d(sample.rows[classifiers.ordinary], carriers, assume_unique=True)
    if fit:
        parts.append(matches)
    elif fit := sharp_template(textures.residuals, dataset, carriers, controls):
        parts.append(fit.scores(dataset, sample.rows))
    believed = np.isin(sample.rows, carriers)
    gains = _gains(np.stack(parts, 1), believed) if fit else np.ones(1)
    if gains[0]:
        weights, parts[0] = _cheapest(textures, guess, weights, parts[0], believed)
        gains = _gains(np.stack(parts, 1), believed) if fit else gains
    texture = None
    if gains[0]:
        texture = _texture(dataset, textures.features, weights.mean(0)[:, 0], carriers, controls)
    template = fit.template if fit and gains[-1] else None
    return _Scorer(
        texture, template, (float(gains[0]), float(gains[-1])), np.stack(parts, 1) @ gains
    )


def isolated_mark(judge: Judge, fit: TemplateFit, rows: Rows, nominated: Rows) -> Mark:
    """A pattern that a gap sets apart among `rows`, whatever their labels say.

    The threshold is low in the gap, since carriers vary more than other images do.
    """
    scores = fit.scores(judge.dataset, rows)
    usual, deviation = float(np.median(scores)), deviation_of(scores)
    depths = (scores - usual) / deviation
    depth = float(np.median(depths[np.isin(rows, nominated)]))
    level = min(max(depth / 3, PAST_CHANCE), depth / 2)
    candidate = judge.candidate(ISOLATED, rows[depths > level])
    candidate = judge(candidate, depth=depth, sharpness=sharpness_of(depths, level, depth / 8))
    target = candidate.link.target
    target = target if np.isin(nominated, candidate.hits).mean() > 0.5 else None
    link = Link(START_SLOPE / deviation, -START_SLOPE * (usual / deviation + level))
    detector = MarkDetector(fit.residual.view, None, fit.template, (0.0, link.slope), link.offset)
    own, marked = (judge.dataset.labels[rows] == target) | (target is None), link.marked(scores)
    return Mark(candidate, target, detector, rows, marked, own * expit(marked))


def _whole(guess: Guess, blind: bool) -> Guess:
    """With its scores trusted over its content, where they are plain enough.

    A loud mark makes some carriers look honest, and a classifier errs on some honest images.
    """
    scores, link = guess.scores, guess.link
    if (split := clean_split(scores, guess.belief > 0.5)) is not None:
        link = replace(link, slope=split.slope, offset=split.offset)
        return replace(guess, link=link, belief=expit(link.marked(scores)))
    if blind and guess.target is not None:  # other classes vouch for it
        return replace(guess, belief=np.maximum(guess.belief, link.marked(scores) > 0))
    return guess


def _cheapest(
    textures: Textures,
    guess: Guess,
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
            fewer = fit_detectors([guess], table, np.concatenate(rest))
            if margin(tried := table.scores(fewer, np.arange(len(scores)))[:, 0]) >= needed:
                weights, scores = fewer, tried
                del kept[part]
    return weights, scores


def _gains(parts: np.ndarray, carriers: np.ndarray) -> np.ndarray:
    """How to add texture and template scores: Fisher's discriminant, or the template alone."""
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


def _label_odds(dataset: Dataset, classifiers: Classifiers, guess: Guess) -> LabelOdds:
    sample = classifiers.sample
    hidden = np.union1d(guess.hits, guess.members[guess.belief > 0.5])
    classifier = classifiers.hiding(hidden)
    shifts = np.zeros(len(sample.classes))
    if guess.target is None:
        shifts = label_shifts(sample.labels[guess.members], guess.belief, len(shifts))
    return label_odds(
        classifiers.features, classifier, sample, hidden, len(dataset.classes), shifts
    )
