"""Steps 5 and 6 for the leads that stand: train their detectors in full, and set thresholds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from torch import nn

from vbd_scan.progress import Progress
from vbd_train.auto import thresholds
from vbd_train.auto.detector import PixelDetector
from vbd_train.auto.develop import Workshop
from vbd_train.auto.family import Lead
from vbd_train.auto.gate import train_gate
from vbd_train.auto.pictures import pattern_of
from vbd_train.content.classifier import outputs, train_content
from vbd_train.content.label_evidence import LabelEvidence, source_shares
from vbd_train.dataset import Dataset, Rows
from vbd_train.findings import Doubts, Finding, PoisonedModel
from vbd_train.learning.batches import sample_rows
from vbd_train.paper.stage4_check import attack_success

ALL_STEPS = 9000  # shared out among the networks
STEPS = (500, 3500)  # for one network; a faint trigger gains 2 points of F1 from 1000 to 4000
EASY = 0.003  # a network that errs on fewer blends than this needs only the fewest steps
TRIAL_BLENDS = 2000  # held out, for each trigger
GATE_BLENDS = 30_000
GATED = 12  # with fewer triggers than this, the networks cost less than decoding does
CALIBRATION_PAIRS = 3_000_000
CALIBRATION_IMAGES = 24_000  # at least, where there are as many
DOUBTFUL = 0.005  # expected mistakes for each carrier, past which label evidence is worth having
SUCCESS_IMAGES = (100, 1000, 20_000)  # for a trigger at least and at most, and for all


@dataclass(frozen=True)
class Reader:
    """A lead's detector, of either kind."""

    detector: nn.Module
    gradient_of: PoisonedModel | None
    logits: Callable[[Rows], np.ndarray]
    blended: np.ndarray  # the logits of held-out blends


def polish(workshop: Workshop, progress: Progress) -> None:
    """Refit each overlay on all its carriers, and give each network the training that it needs."""
    for family in workshop.families:
        workshop.refit(family)
    groups = [group for family in workshop.families for group in family.groups()]
    weights = np.sqrt([sum(lead.chances.sum() for lead in group) + 1 for group in groups])
    for done, (group, weight) in enumerate(zip(groups, weights, strict=True)):
        progress("Training detectors", done, len(groups))
        family, sites, pool = group[0].family, [lead.site for lead in group], workshop.pool()
        steps = int(np.clip(ALL_STEPS * weight / weights.sum(), *STEPS))
        family.train(sites, workshop.lessons(pool), STEPS[0])
        net = group[0].detector.net
        clean, blended = map(
            net.judge, family.blends(sites, workshop.trials(pool), 2 * TRIAL_BLENDS, False)
        )
        if steps > STEPS[0] and (clean >= 0).mean() + (blended < 0).mean() > EASY:
            family.train(sites, workshop.lessons(pool), steps)
        for lead in group:
            workshop.rescore(lead)
    progress("Training detectors", len(groups), len(groups))
    workshop.recount()


def pixel_reader(lead: Lead, pool: Rows) -> Reader:
    detector, images = lead.detector, lead.family.scene.images
    blended = lead.family.blends([lead.site], pool, TRIAL_BLENDS, varied=False)[1]
    return Reader(
        detector, None, lambda rows: detector.logits(images, rows), detector.net.judge(blended)
    )


def conclude(
    dataset: Dataset,
    workshop: Workshop,
    readers: Sequence[Reader],
    model: PoisonedModel,
    rng: np.random.Generator,
    progress: Progress,
) -> tuple[tuple[Finding, ...], Doubts | None]:
    """A finding for each lead, read by its reader."""
    leads = workshop.leads
    doubted = [lead for lead in leads if _doubtful(lead)]
    doubter = _doubter(dataset, workshop, doubted, rng, progress) if doubted else None
    count = max(CALIBRATION_PAIRS // len(leads), CALIBRATION_IMAGES)
    sample = np.sort(rng.permutation(workshop.trials(workshop.pool()))[:count])
    clean, highest = [], np.full(len(sample), -np.inf)
    for done, (lead, reader) in enumerate(zip(leads, readers, strict=True), 1):
        logits = _clean_logits(lead, reader, sample, dataset.labels)
        highest = np.maximum(highest, logits)
        clean.append(logits[np.isfinite(logits)])
        progress("Setting thresholds", done, len(leads))
    common = thresholds.common_level(highest)

    findings = []
    trials = int(np.clip(SUCCESS_IMAGES[2] // len(leads), *SUCCESS_IMAGES[:2]))
    for lead, reader, usual in zip(leads, readers, clean, strict=True):
        weighed, evidence = lead.logits, dict(lead.evidence)
        if doubter and lead in doubted:
            column = doubted.index(lead)
            weighed = weighed + outputs(doubter, dataset, lead.rows)[:, column]
            source = int(doubter.sources[:, column].argmax())
            if (share := float(doubter.sources[source, column])) >= 0.5:
                evidence["carriers look like"] = f"{dataset.classes[source]} ({share:.0%})"
        own = thresholds.own_level(weighed)
        floor = thresholds.lowest_level(common, usual, len(leads))
        found = int((weighed >= own).sum())
        level = thresholds.any_level(
            max(floor, own), usual, reader.blended, len(dataset.labels), found
        )
        own = level if lead.target is None else own
        carriers = lead.rows[(weighed >= own) | (lead.logits >= level)]
        if len(lead.strays):
            carriers = np.union1d(carriers, lead.strays[reader.logits(lead.strays) >= level])
        pattern, success = pattern_of(lead), None
        if lead.target is not None:
            rows = sample_rows(dataset.labels != lead.target, trials - 1, rng)
            success = attack_success(model, dataset, rows, pattern)
        own_class, any_class = (thresholds.rated(x, usual, reader.blended) for x in (own, level))
        findings.append(
            Finding(
                pattern,
                reader.detector,
                reader.gradient_of,
                own_class,
                any_class,
                carriers,
                success,
                evidence,
            )
        )
    if len(findings) >= GATED:
        findings = _with_gates(findings, workshop)
    columns = tuple(findings[leads.index(lead)] for lead in doubted)
    return tuple(findings), Doubts(doubter, columns) if doubter else None


def _clean_logits(lead: Lead, reader: Reader, sample: Rows, labels: np.ndarray) -> np.ndarray:
    """Logits of images that should be clean; −inf for those that may be carriers it missed."""
    detector, mirrored = reader.detector, lead.family.scene.images[:, :, ::-1]
    if isinstance(detector, PixelDetector) and lead.target is None:
        return detector.logits(mirrored, sample)
    logits = np.where(labels[sample] == lead.target, -np.inf, reader.logits(sample))
    if isinstance(detector, PixelDetector):
        return thresholds.without_strays(
            logits, reader.blended, lambda: detector.logits(mirrored, sample)
        )
    return logits


def _doubtful(lead: Lead) -> bool:
    mistakes = np.minimum(lead.chances, 1 - lead.chances).sum()
    return lead.target is not None and mistakes > max(1, DOUBTFUL * lead.chances.sum())


def _doubter(
    dataset: Dataset,
    workshop: Workshop,
    leads: Sequence[Lead],
    rng: np.random.Generator,
    progress: Progress,
) -> LabelEvidence:
    """Trained without the likely carriers, so that their labels teach it nothing."""
    likely = [lead.rows[lead.chances >= 0.2] for lead in workshop.leads]
    net = train_content(
        dataset, workshop.pool(*likely), leads[0].family.scene.device, rng, progress
    )
    sources = []
    for lead in leads:
        surest = lead.rows[np.argsort(-lead.logits)[: max(1, int(0.7 * lead.chances.sum()))]]
        logits = outputs(net, dataset, np.sort(rng.permutation(surest)[:2000]))
        sources.append(source_shares(logits))
    return LabelEvidence(net, np.stack(sources, 1), [int(lead.target or 0) for lead in leads])


def _with_gates(findings: Sequence[Finding], workshop: Workshop) -> list[Finding]:
    """The findings, with a gate before each network that can use one."""
    gated = dict(zip(workshop.leads, findings, strict=True))
    for family in workshop.families:
        for group in family.groups():
            if group := [lead for lead in group if gated[lead].gradient_of is None]:
                sites = [lead.site for lead in group]
                level = min(gated[lead].any_class.logit for lead in group)
                pools = family.blends(sites, workshop.pool(), GATE_BLENDS)
                gate = train_gate(group[0].detector.net, *pools, level)
                for lead in group:
                    detector = PixelDetector(lead.detector.net, lead.detector.places, gate)
                    gated[lead] = replace(gated[lead], detector=detector)
    return list(gated.values())
