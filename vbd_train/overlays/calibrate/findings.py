"""From trained detectors to findings: thresholds, label evidence and prefilters."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from vbd_train.content.classifier import ODDS_LIMIT
from vbd_train.dataset import Rows
from vbd_train.findings import Doubts, Finding, PoisonedModel
from vbd_train.inputs import Inputs
from vbd_train.learning.batches import sample_rows
from vbd_train.learning.features import over
from vbd_train.learning.thresholds import any_level, common_level, rated
from vbd_train.overlays.calibrate import thresholds
from vbd_train.overlays.calibrate.doubts import doubted_in, label_evidence
from vbd_train.overlays.detect.prefilter import PREFILTER_BLENDS, train_prefilter
from vbd_train.overlays.detect.training import TRIAL_BLENDS, examples
from vbd_train.overlays.networks import PixelDetector
from vbd_train.overlays.pictures import pattern_of
from vbd_train.overlays.values import Context, Found, Trigger, TriggerGroup
from vbd_train.paper.stage4_check import attack_success

PREFILTERED = 12  # with fewer triggers than this, the networks cost less than decoding does
CALIBRATION_PAIRS = 3_000_000  # of an image and a trigger, to bound the time
CALIBRATION_IMAGES = 15_000  # at least, where there are as many: seven reach the common level
SUCCESS_IMAGES = (100, 1000, 20_000)  # for a trigger at least and at most, and for all

Pair = tuple[TriggerGroup, Trigger]


def conclude(
    context: Context, inputs: Inputs, found: Found, model: PoisonedModel
) -> tuple[tuple[Finding, ...], Doubts | None]:
    """A finding for each trigger."""
    pairs, pool = found.triggers, context.for_testing(found.pool())
    dataset, doubted, odds = inputs.dataset, doubted_in(found), None
    if classifiers := inputs.content.classifiers if doubted else None:
        doubted = [trigger for trigger in doubted if trigger.target in classifiers.sample.classes]
        odds = label_evidence(classifiers, found, doubted) if doubted else None
    count = max(CALIBRATION_PAIRS // len(pairs), CALIBRATION_IMAGES)
    sample = np.sort(context.rng.permutation(pool)[:count])
    trials = context.each(partial(_trial, pool, sample), pairs, "Trying the detectors")
    common = common_level(np.max([clean for clean, _ in trials], axis=0), thresholds.FALSE_ALARMS)
    attacked = int(np.clip(SUCCESS_IMAGES[2] // len(pairs), *SUCCESS_IMAGES[:2]))

    def finding(context: Context, index: int) -> Finding:
        (group, trigger), (usual, blended) = pairs[index], trials[index]
        usual, detector = usual[np.isfinite(usual)], group.detector(trigger.origin)
        weighed, evidence = trigger.logits.copy(), dict(trigger.evidence)
        if classifiers and odds and trigger in doubted:
            own_odds = odds.only([doubted.index(trigger)])
            if (near := np.abs(weighed) <= 2 * ODDS_LIMIT).any():
                where = (odds.features.view, inputs.device)
                weighed[near] += over(own_odds, dataset, trigger.rows[near], *where).numpy()[:, 0]
            if (share := float(own_odds.as_carrier.max())) >= 0.5:
                source = classifiers.sample.classes[int(own_odds.as_carrier.argmax())]
                evidence["carriers look like"] = f"{dataset.classes[source]} ({share:.0%})"
        own = thresholds.own_level(weighed)
        floor = max(thresholds.lowest_level(common, usual, len(pairs)), own)
        level = any_level(floor, usual, blended, found.size, (weighed >= own).sum())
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
        own_class, any_class = (rated(x, usual, blended) for x in (own, level))
        return Finding(pattern, detector, None, own_class, any_class, carriers, success, evidence)

    made = context.each(finding, range(len(pairs)), "Setting thresholds")
    findings = {trigger: one for (_, trigger), one in zip(pairs, made, strict=True)}
    if len(findings) >= PREFILTERED:
        findings.update(_prefiltered(context, found, findings))
    doubts = Doubts(odds, tuple(findings[trigger] for trigger in doubted)) if odds else None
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
