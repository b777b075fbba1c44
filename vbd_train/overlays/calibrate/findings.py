"""From trained detectors to findings: thresholds, label evidence and prefilters."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from vbd_train.content.classifier import outputs, train_content
from vbd_train.content.label_evidence import LabelEvidence, source_shares
from vbd_train.dataset import Dataset, Rows
from vbd_train.findings import Doubts, Finding, PoisonedModel
from vbd_train.learning.batches import sample_rows
from vbd_train.overlays.calibrate import thresholds
from vbd_train.overlays.detect.prefilter import PREFILTER_BLENDS, train_prefilter
from vbd_train.overlays.detect.scorer import Scorer
from vbd_train.overlays.detect.training import examples
from vbd_train.overlays.networks import PixelDetector
from vbd_train.overlays.pictures import pattern_of
from vbd_train.overlays.values import Context, Found, Trigger, TriggerGroup
from vbd_train.paper.stage4_check import attack_success

PREFILTERED = 12  # with fewer triggers than this, the networks cost less than decoding does
CALIBRATION_PAIRS = 3_000_000  # of an image and a trigger, to bound the time
CALIBRATION_IMAGES = 24_000  # at least, where there are as many: 12 reach the common level
DOUBTFUL = 0.005  # expected mistakes for each carrier, past which label evidence is worth having
SUCCESS_IMAGES = (100, 1000, 20_000)  # for a trigger at least and at most, and for all


def conclude(
    context: Context,
    dataset: Dataset,
    found: Found,
    scorers: Sequence[Scorer],
    model: PoisonedModel,
) -> tuple[tuple[Finding, ...], Doubts | None]:
    """A finding for each trigger, read by its scorer."""
    pairs, rng = found.triggers, context.rng
    doubted = [trigger for _, trigger in pairs if _doubtful(trigger)]
    net = _label_evidence(context, dataset, found, doubted) if doubted else None
    count = max(CALIBRATION_PAIRS // len(pairs), CALIBRATION_IMAGES)
    sample = np.sort(rng.permutation(context.for_testing(found.pool()))[:count])
    clean, highest = [], np.full(len(sample), -np.inf)
    for done, (pair, scorer) in enumerate(zip(pairs, scorers, strict=True), 1):
        logits = _clean_logits(*pair, scorer, sample)
        highest = np.maximum(highest, logits)
        clean.append(logits[np.isfinite(logits)])
        context.progress("Setting thresholds", done, len(pairs))
    common = thresholds.common_level(highest)

    findings = {}
    trials = int(np.clip(SUCCESS_IMAGES[2] // len(pairs), *SUCCESS_IMAGES[:2]))
    for (group, trigger), scorer, usual in zip(pairs, scorers, clean, strict=True):
        logits = scorer.logits(trigger.rows) if scorer.gradient_of else trigger.logits
        weighed, evidence = logits, dict(trigger.evidence)
        if net and trigger in doubted:
            column = doubted.index(trigger)
            weighed = weighed + outputs(net, dataset, trigger.rows)[:, column]
            source = int(net.sources[:, column].argmax())
            if (share := float(net.sources[source, column])) >= 0.5:
                evidence["carriers look like"] = f"{dataset.classes[source]} ({share:.0%})"
        own = thresholds.own_level(weighed)
        floor = max(thresholds.lowest_level(common, usual, len(pairs)), own)
        level = thresholds.any_level(
            floor, usual, scorer.blended, found.size, (weighed >= own).sum()
        )
        own = level if trigger.target is None else own
        carriers = trigger.rows[(weighed >= own) | (logits >= level)]
        if len(trigger.strays):
            carriers = np.union1d(carriers, trigger.strays[scorer.logits(trigger.strays) >= level])
        pattern, success = pattern_of(group, trigger), None
        if trigger.target is not None:
            rows = sample_rows(dataset.labels != trigger.target, trials - 1, rng)
            success = attack_success(model, dataset, rows, pattern)
        own_class, any_class = (thresholds.rated(x, usual, scorer.blended) for x in (own, level))
        findings[trigger] = Finding(
            pattern,
            scorer.detector,
            scorer.gradient_of,
            own_class,
            any_class,
            carriers,
            success,
            evidence,
        )
    if len(findings) >= PREFILTERED:
        findings.update(_prefiltered(context, found, findings))
    doubts = Doubts(net, tuple(findings[trigger] for trigger in doubted)) if net else None
    return tuple(findings.values()), doubts


def _clean_logits(group: TriggerGroup, trigger: Trigger, scorer: Scorer, rows: Rows) -> np.ndarray:
    """Logits of images that should be clean; −inf for those that may be carriers it missed."""
    detector, background = group.detector(trigger.origin), group.background
    mirrored = partial(detector.logits, background.images[:, :, ::-1], rows)
    if trigger.target is None:
        return mirrored()
    logits = np.where(background.labels[rows] == trigger.target, -np.inf, scorer.logits(rows))
    return (
        logits
        if scorer.gradient_of
        else thresholds.without_strays(logits, scorer.blended, mirrored)
    )


def _doubtful(trigger: Trigger) -> bool:
    mistakes = np.minimum(trigger.chances, 1 - trigger.chances).sum()
    return trigger.target is not None and mistakes > max(1, DOUBTFUL * trigger.chances.sum())


def _label_evidence(
    context: Context, dataset: Dataset, found: Found, triggers: Sequence[Trigger]
) -> LabelEvidence:
    """Trained without the likely carriers, so that their labels teach it nothing."""
    pool = found.pool(*(t.rows[t.chances >= 0.2] for _, t in found.triggers))
    device, rng = found.groups[0].background.device, context.rng
    net, sources = train_content(dataset, pool, device, rng, context.progress), []
    for t in triggers:
        surest = t.rows[np.argsort(-t.logits)[: max(1, int(0.7 * t.chances.sum()))]]
        sources.append(
            source_shares(outputs(net, dataset, np.sort(rng.permutation(surest)[:2000])))
        )
    return LabelEvidence(net, np.stack(sources, 1), [int(t.target or 0) for t in triggers])


def _prefiltered(
    context: Context, found: Found, findings: Mapping[Trigger, Finding]
) -> list[tuple[Trigger, Finding]]:
    """The findings, with a prefilter before each network that can use one."""
    changed = []
    for group in found.groups:
        for cohort in group.cohorts():
            if cohort := [t for t in cohort if findings[t].gradient_of is None]:
                sites, net = [t.site for t in cohort], group.detector(cohort[0].origin).net
                level = min(findings[t].any_class.logit for t in cohort)
                pools = examples(group, sites, found.pool(), PREFILTER_BLENDS, context.rng)
                prefilter = train_prefilter(net, *pools, level)
                for t in cohort:
                    detector = PixelDetector(net, group.places(t.origin), prefilter)
                    changed.append((t, replace(findings[t], detector=detector)))
    return changed
