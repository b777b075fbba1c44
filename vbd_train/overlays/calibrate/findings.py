"""From trained detectors to findings: thresholds, label evidence and prefilters."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from vbd_train.content.classifier import outputs, train_content
from vbd_train.content.label_evidence import LIMIT, LabelEvidence, source_shares
from vbd_train.dataset import Dataset, Rows
from vbd_train.findings import Doubts, Finding, PoisonedModel
from vbd_train.learning.batches import sample_rows
from vbd_train.overlays.calibrate import thresholds
from vbd_train.overlays.detect.prefilter import PREFILTER_BLENDS, train_prefilter
from vbd_train.overlays.detect.training import TRIAL_BLENDS, examples
from vbd_train.overlays.networks import PixelDetector
from vbd_train.overlays.pictures import pattern_of
from vbd_train.overlays.values import Context, Found, Trigger, TriggerGroup
from vbd_train.paper.stage4_check import attack_success

PREFILTERED = 12  # with fewer triggers than this, the networks cost less than decoding does
CALIBRATION_PAIRS = 3_000_000  # of an image and a trigger, to bound the time
CALIBRATION_IMAGES = 15_000  # at least, where there are as many: seven reach the common level
DOUBTFUL = 0.005  # expected mistakes for each carrier, past which label evidence is worth having
CONTENT_STEPS = (300, 2000)  # of its classifier, at least and at most
STEPS_PER_DOUBT = 50_000  # so the most go to a trigger on which the pixels err one time in 25
SUCCESS_IMAGES = (100, 1000, 20_000)  # for a trigger at least and at most, and for all

Pair = tuple[TriggerGroup, Trigger]


def conclude(
    context: Context, dataset: Dataset, found: Found, model: PoisonedModel
) -> tuple[tuple[Finding, ...], Doubts | None]:
    """A finding for each trigger."""
    pairs, pool = found.triggers, context.for_testing(found.pool())
    net, doubted = _label_evidence(context, dataset, found)
    count = max(CALIBRATION_PAIRS // len(pairs), CALIBRATION_IMAGES)
    sample = np.sort(context.rng.permutation(pool)[:count])
    trials = context.each(partial(_trial, pool, sample), pairs, "Trying the detectors")
    common = thresholds.common_level(np.max([clean for clean, _ in trials], axis=0))
    attacked = int(np.clip(SUCCESS_IMAGES[2] // len(pairs), *SUCCESS_IMAGES[:2]))

    def finding(context: Context, index: int) -> Finding:
        (group, trigger), (usual, blended) = pairs[index], trials[index]
        usual, detector = usual[np.isfinite(usual)], group.detector(trigger.origin)
        weighed, evidence = trigger.logits.copy(), dict(trigger.evidence)
        if net and trigger in doubted:
            column, near = doubted.index(trigger), np.abs(weighed) <= 2 * LIMIT
            weighed[near] += outputs(net, dataset, trigger.rows[near])[:, column]
            source = int(net.sources[:, column].argmax())
            if (share := float(net.sources[source, column])) >= 0.5:
                evidence["carriers look like"] = f"{dataset.classes[source]} ({share:.0%})"
        own = thresholds.own_level(weighed)
        floor = max(thresholds.lowest_level(common, usual, len(pairs)), own)
        level = thresholds.any_level(floor, usual, blended, found.size, (weighed >= own).sum())
        own = level if trigger.target is None else own
        carriers = trigger.rows[(weighed >= own) | (trigger.logits >= level)]
        if len(trigger.strays):  # the finished detector may see more of them than the quick one did
            others = _without_own_trigger(context, group, trigger)
            strays = others[detector.logits(group.background.images, others) >= level]
            carriers = np.union1d(carriers, strays)
        pattern, success = pattern_of(group, trigger), None
        if trigger.target is not None:
            rows = sample_rows(dataset.labels != trigger.target, attacked - 1, context.rng)
            success = attack_success(model, dataset, rows, pattern)
        own_class, any_class = (thresholds.rated(x, usual, blended) for x in (own, level))
        return Finding(pattern, detector, None, own_class, any_class, carriers, success, evidence)

    made = context.each(finding, range(len(pairs)), "Setting thresholds")
    findings = {trigger: one for (_, trigger), one in zip(pairs, made, strict=True)}
    if len(findings) >= PREFILTERED:
        findings.update(_prefiltered(context, found, findings))
    doubts = Doubts(net, tuple(findings[trigger] for trigger in doubted)) if net else None
    return tuple(findings.values()), doubts


def _without_own_trigger(context: Context, group: TriggerGroup, trigger: Trigger) -> Rows:
    """The rows of the classes that have no trigger of their own in this one's place."""
    targets = [t.target for t in group.triggers if t.origin == trigger.origin]
    return np.flatnonzero(~np.isin(context.labels, [t for t in targets if t is not None]))


def _trial(pool: Rows, rows: Rows, context: Context, pair: Pair) -> tuple[np.ndarray, np.ndarray]:
    """The logits of `rows`, with −inf for those that may be carriers it missed, and of blends."""
    group, trigger = pair
    detector, images = group.detector(trigger.origin), group.background.images
    blends = examples(group, [trigger.site], pool, TRIAL_BLENDS, context.rng, varied=False)[1]
    blended, mirrored = (
        detector.net.judge(blends),
        partial(detector.logits, images[:, :, ::-1], rows),
    )
    sharing = sum(other.origin == trigger.origin for other in group.triggers)
    if trigger.target is None or len(trigger.strays) or sharing > 1:
        return mirrored(), blended  # other classes have it in the same place
    logits = np.where(
        context.labels[rows] == trigger.target, -np.inf, detector.logits(images, rows)
    )
    return thresholds.without_strays(logits, blended, mirrored), blended


def _label_evidence(
    context: Context, dataset: Dataset, found: Found
) -> tuple[LabelEvidence | None, list[Trigger]]:
    """For the triggers whose pixels leave doubt. The more they leave, the longer it learns."""
    aimed = [trigger for _, trigger in found.triggers if trigger.target is not None]
    mistakes = np.array([t.mistakes for t in aimed])
    carriers = np.array([t.chances.sum() for t in aimed])
    doubted = [t for t, d in zip(aimed, mistakes > DOUBTFUL * carriers, strict=True) if d]
    # Without the likely carriers, so that their labels teach it nothing.
    pool = found.pool(*(t.rows[t.chances >= 0.2] for _, t in found.triggers))
    pool = pool[dataset.labels[pool] >= 0]
    if mistakes.sum() <= max(1, DOUBTFUL * carriers.sum()) or len(pool) < 2:
        return None, []
    steps = int(np.clip(STEPS_PER_DOUBT * mistakes.sum() / carriers.sum(), *CONTENT_STEPS))
    device, rng = found.groups[0].background.device, context.rng
    net, sources = train_content(dataset, pool, steps, device, rng, context.progress), []
    for t in doubted:
        surest = t.rows[np.argsort(-t.logits)[: max(1, int(0.7 * t.chances.sum()))]]
        some = np.sort(rng.permutation(surest)[:2000])
        sources.append(source_shares(outputs(net, dataset, some)))
    return LabelEvidence(net, np.stack(sources, 1), [int(t.target or 0) for t in doubted]), doubted


def _prefiltered(
    context: Context, found: Found, findings: Mapping[Trigger, Finding]
) -> dict[Trigger, Finding]:
    """The findings, with a prefilter before each network that enough triggers share."""

    def filtered(context: Context, job: tuple[TriggerGroup, list[Trigger]]) -> list:
        (group, cohort), rng = job, context.rng
        net = group.detector(cohort[0].origin).net
        pools = examples(group, [t.site for t in cohort], found.pool(), PREFILTER_BLENDS, rng)
        level = min(findings[t].any_class.logit for t in cohort)
        prefilter = train_prefilter(net, *pools, level, rng)
        detectors = {t: PixelDetector(net, group.places(t.origin), prefilter) for t in cohort}
        return [(t, replace(findings[t], detector=detectors[t])) for t in cohort]

    jobs = [(g, cohort) for g in found.groups for cohort in g.cohorts() if len(cohort) > 1]
    return dict(
        pair for pairs in context.each(filtered, jobs, "Speeding up scans") for pair in pairs
    )
