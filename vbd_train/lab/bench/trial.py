"""One run: poison, train blind, scan with the bundle as it is read back from disk, and score."""

import os
import re
import tempfile
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from statistics import fmean
from typing import cast

import numpy as np
import torch

from vbd_scan import Scanner
from vbd_scan.bundle import read_bundle, write_bundle
from vbd_scan.bundle.manifest import Bundle
from vbd_scan.errors import VbdError
from vbd_scan.imaging.views import Mask
from vbd_scan.outputs import describe
from vbd_scan.progress import Progress, silent
from vbd_train.lab.artwork import read_artwork
from vbd_train.lab.attacks import Plan, at_test_time, plan, plant, resave
from vbd_train.lab.bench import flaws
from vbd_train.lab.bench.cells import Cell, parse
from vbd_train.lab.bench.data import Decoded, read_cached
from vbd_train.lab.bench.results import Job, Result, Retrained
from vbd_train.lab.scoring import overlap, score
from vbd_train.loading import from_arrays
from vbd_train.pipeline import train
from vbd_train.retrain import classifier, stage7
from vbd_train.retrain.patterns import patterns_of
from vbd_train.retrain.settings import RetrainSettings
from vbd_train.settings import Method, Settings


def measure(job: Job, progress: Progress = silent) -> Result:
    cell = parse(job.run.cell)
    data, chosen = _attacked(read_cached(Path(job.data)), cell, job)
    truth = chosen.poisoned if chosen else np.zeros(len(data.labels), bool)

    began, cpu = time.perf_counter(), _cpu_seconds()
    dataset = from_arrays(data.images, data.labels, data.classes, data.jpeg_quality)
    settings = Settings(
        cast(Method, job.run.method), job.run.seed, job.device, encoder=job.run.encoder
    )
    with tempfile.TemporaryDirectory() as folder:
        path = Path(job.bundle or os.path.join(folder, "bundle.zip"))
        write_bundle(train(dataset, settings, progress), path)
        costs = time.perf_counter() - began, _cpu_seconds() - cpu, _peak_megabytes()
        bundle = read_bundle(path)

    scanner = Scanner(bundle, device=job.device, workers=torch.get_num_threads())
    flagged = _flagged(scanner, data, [data.classes[label] for label in data.labels], progress)
    test = read_cached(Path(job.test)) if job.test else None
    if test and cell.grey:
        flaws.drain_colour(test.images)
    scored = ~chosen.unscored if chosen else np.ones_like(truth)
    tally = score(flagged[scored], truth[scored])
    overlaps = mask_overlaps(bundle, chosen) if chosen else []
    result = Result(
        job.run,
        len(truth),
        int(truth.sum()),
        int(flagged.sum()),
        tally.f1 if chosen else None,
        tally.precision if chosen else None,
        tally.recall if chosen else None,
        len(bundle.manifest.triggers),
        fmean(overlaps) if overlaps else None,
        min(overlaps, default=None),
        float(_flagged(scanner, test, None, progress).mean()) if test else None,
        *costs,
        marks=sum(trigger.kind == "mark" for trigger in bundle.manifest.triggers),
        target=data.classes[job.run.seed % len(data.classes)] if cell.has_target else None,
        worth_a_look=tuple(map(describe.target, bundle.manifest.worth_a_look)),
        label_warnings=tuple(warning.label for warning in bundle.manifest.label_warnings),
    )
    if chosen and test and test.classes == data.classes:
        caught = _flagged(scanner, _triggered(chosen, test), None, progress)
        result = replace(result, test_recall=float(caught.mean()))
    if cell.retrain and chosen and test:
        retrained = _retrained(job, data, chosen, bundle, flagged, test, progress)
        return replace(result, retrained=retrained)
    return result


def mask_overlaps(bundle: Bundle, chosen: Plan) -> list[float]:
    """For each planted stamp, its IoU with the best trigger that is aimed at its class, or at all.

    One trigger that covers all of a class's stamps counts as finding each.
    """
    manifest = bundle.manifest
    height, width = manifest.preprocess.height, manifest.preprocess.width
    found = [(p.target, p.view.onto(p.mask, height, width)) for p in patterns_of(bundle).values()]
    planted = chosen.stamps(height, width)

    def best(target: int, mask: Mask) -> float:
        return max((overlap(m, mask) for aim, m in found if aim in (None, target)), default=0.0)

    def union(target: int) -> Mask:
        return np.logical_or.reduce([stamp.mask for aim, stamp in planted if aim == target])

    return [max(best(aim, stamp.mask), best(aim, union(aim))) for aim, stamp in planted]


def _attacked(data: Decoded, cell: Cell, job: Job) -> tuple[Decoded, Plan | None]:
    """`data` with the cell's flaws or attack. Its pixels are changed in place."""
    attack = cell.attack(job.run.seed)
    if attack and job.pictures and job.run.paper_pictures:
        stem = f"{cell.trigger.replace('picture', 'kitty')}-{data.images[0].shape[0]}"
        files = (Path(job.pictures, f"{stem}{ending}.png") for ending in ("", "-mask"))
        attack = replace(attack, trigger=read_artwork(*files))
    if cell.grey:
        flaws.drain_colour(data.images)
    chosen = plan(attack, data.labels, len(data.classes)) if attack else None
    if chosen:
        plant(data.images, chosen)
    labels = chosen.labels if chosen else _flawed(data, cell, job.run.seed)
    if cell.jpeg:
        for row, image in enumerate(data.images):
            data.images[row] = resave(image, cell.jpeg)
    if cell != Cell(cell.dataset):  # a changed set is saved afresh, as by `vbd poison`
        data = replace(data, jpeg_quality=np.full(len(labels), cell.jpeg or 0, np.uint8))
    return replace(data, labels=labels), chosen


def _flawed(data: Decoded, cell: Cell, seed: int) -> flaws.Labels:
    """The labels of a cell with no attack. The flawed class is the one that an attack aims at."""
    target = seed % len(data.classes)
    flaws.change_camera(data.images, data.labels == target, cell.camera, seed)
    labels = flaws.relabelled(data.labels, target, cell.relabel, seed)
    return flaws.flipped(labels, len(data.classes), cell.flip, seed)


def _triggered(chosen: Plan, test: Decoded) -> Decoded:
    """The test images that the trigger should turn, with it on, labelled as the attacker wants."""
    attack = at_test_time(chosen.attack, test.labels, len(test.classes))
    rows = np.flatnonzero(attack.poisoned)
    images = [attack.apply(row, test.images[row]) for row in rows.tolist()]
    return Decoded(images, attack.labels[rows], test.classes, test.jpeg_quality[rows])


def _flagged(
    scanner: Scanner, data: Decoded, labels: Sequence[str] | None, progress: Progress
) -> np.ndarray:
    flagged = np.zeros(len(data.images), bool)
    for row, verdict in enumerate(scanner.scan_arrays(data.images, labels)):
        if verdict.verdict == "error":
            raise VbdError(f"The scanner could not judge image {row}: {verdict.reason}")
        flagged[row] = verdict.verdict == "poisoned"
        progress("Scanning", row + 1, len(flagged))
    return flagged


def _retrained(
    job: Job,
    data: Decoded,
    chosen: Plan,
    bundle: Bundle,
    flagged: np.ndarray,
    test: Decoded,
    progress: Progress,
) -> dict[str, Retrained]:
    """Stage 7 as `vbd retrain` does it, on the poisoned set and on the set before the attack."""
    if test.classes != data.classes:
        raise VbdError("The test split's classes differ from the training split's.")
    settings = RetrainSettings(seed=job.run.seed, device=job.device)
    poisoned = from_arrays(data.images, data.labels, data.classes)
    models = stage7.retrain(poisoned, flagged, patterns_of(bundle), settings, progress)
    original = read_cached(Path(job.data))
    clean = from_arrays(original.images, original.labels, original.classes)
    reference = stage7.retrain(clean, np.zeros_like(flagged), {}, settings, progress)
    patched = _triggered(chosen, test)

    def judge(net: classifier.Classifier) -> Retrained:
        plain, fooled = (
            classifier.predict(net, np.stack([net.view.of(image) for image in images]))
            for images in (test.images, patched.images)
        )
        accuracy, success = plain == test.labels, fooled == patched.labels
        return Retrained(float(accuracy.mean()), float(success.mean()))

    return {
        "clean": judge(reference.after.net),
        "poisoned": judge((models.before or models.after).net),
        "sanitized": judge(models.after.net),
    }


def _cpu_seconds() -> float:
    return sum(os.times()[:4])


def _peak_megabytes() -> float | None:
    """On Linux only. `getrusage` would count the parent's memory at the time of the fork."""
    status = Path("/proc/self/status")
    peak = re.search(r"VmHWM:\s*(\d+) kB", status.read_text()) if status.exists() else None
    return int(peak[1]) / 1024 if peak else None
