"""Turning what a method found into a bundle: its graphs, pictures and manifest."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import asdict, replace
from importlib import metadata
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from vbd_scan.bundle.manifest import (
    Bundle,
    Dismissed,
    Fused,
    Group,
    LabelEvidence,
    LabelWarning,
    Manifest,
    SimpleModel,
    Trigger,
    Witness,
)
from vbd_scan.imaging.views import Images, View
from vbd_scan.progress import Progress, silent
from vbd_train.content import classifier, label_evidence, patches
from vbd_train.dataset import Dataset, Rows
from vbd_train.export.content import export_doubts
from vbd_train.export.detector import export_detector
from vbd_train.export.gradient import export_gradient
from vbd_train.export.marks import export_heat, export_mark, export_witness
from vbd_train.export.pixels import export_fused, export_pixels
from vbd_train.export.simple import export_model
from vbd_train.findings import Doubts, Finding, Outcome, PoisonedModel, Relabelled, WorthALook
from vbd_train.learning.batches import read
from vbd_train.marks.detector import MarkWitness
from vbd_train.overlays.background.templates import bounds
from vbd_train.settings import Settings

NO_CLASS = "(no label)"  # stands in for the classes of a set without labels; a bundle needs one
COMPARED = 16  # clean images, and as many carriers, on which each graph must agree with PyTorch


def assemble(
    outcome: Outcome, dataset: Dataset, settings: Settings, progress: Progress = silent
) -> Bundle:
    """Every graph is compared with PyTorch on the way. The trigger on the most images is first."""
    members = _Members(dataset)
    models = {id(m): members.model(f"m{n}", m) for n, m in enumerate(outcome.models)}
    ranked = sorted(outcome.findings, key=lambda finding: -len(finding.carriers))
    findings = {f"t{n}": finding for n, finding in enumerate(ranked)}
    triggers = []
    for done, (name, finding) in enumerate(findings.items(), 1):
        triggers.append(members.trigger(name, finding, models.get(id(finding.gradient_of))))
        progress("Exporting", done, len(findings))
    dismissed = tuple(
        Dismissed(
            members.class_name(dismissal.target),
            dismissal.view,
            dismissal.box,
            dismissal.images,
            dismissal.reason,
            members.picture(f"dismissed/d{n}.png", dismissal.picture),
        )
        for n, dismissal in enumerate(outcome.dismissals)
    )
    manifest = Manifest(
        method="paper" if settings.method == "paper" else "auto",
        classes=dataset.classes or (NO_CLASS,),
        preprocess=dataset.view,
        simple_models=tuple(models.values()),
        triggers=tuple(triggers),
        fused=tuple(members.fused(findings)),
        label_evidence=members.label_evidence(outcome.doubts, findings) if outcome.doubts else None,
        dismissed=dismissed,
        not_judged=tuple(dataset.classes[label] for label in outcome.not_judged),
        provenance=_provenance(dataset, settings),
        worth_a_look=tuple(members.group(f"g{n}", group) for n, group in enumerate(outcome.groups)),
        label_warnings=tuple(map(members.warning, outcome.flips.classes)),
        searches=outcome.searches,
    )
    return Bundle(manifest, members.files)


class _Members:
    """A bundle's files, as they are made. Each method gives the manifest's entry for its part."""

    def __init__(self, dataset: Dataset) -> None:
        self.files: dict[str, bytes] = {}
        self._dataset = dataset

    def model(self, name: str, model: PoisonedModel) -> SimpleModel:
        images = self._sample(model.view)
        return SimpleModel(
            name,
            self._add(f"models/{name}.onnx", export_model(model.net, images)),
            self._add(f"models/{name}.gradient.onnx", export_gradient(model.net, images)),
            model.view,
            model.accuracy,
        )

    def trigger(self, name: str, finding: Finding, model: SimpleModel | None) -> Trigger:
        pattern, folder = finding.pattern, f"triggers/{name}"
        if model:
            graph = export_detector(finding, self._sample(model.view, finding.carriers))
        else:
            export = export_mark if finding.mark else export_pixels
            graph = export(finding.detector, self._sample(pattern.view, finding.carriers))
        labels = Counter(n for n in self._dataset.labels[finding.carriers].tolist() if n >= 0)
        trigger = Trigger(
            id=name,
            target_class=self.class_name(pattern.target),
            pattern=self.picture(
                f"{folder}/pattern.png", pattern.colours * pattern.mask[..., None]
            ),
            mask=self.picture(f"{folder}/mask.png", pattern.mask * np.uint8(255)),
            detector=self._add(f"{folder}/detector.onnx", graph),
            reads="gradient" if model else "pixels",
            view=pattern.view,
            simple_model=model.id if model else None,
            own_class=finding.own_class,
            any_class=finding.any_class,
            box=bounds(pattern.mask),
            alpha=pattern.alpha,
            attack_success=finding.attack_success,
            images_affected=len(finding.carriers),
            classes={self._dataset.classes[label]: n for label, n in labels.most_common()},
            evidence=finding.evidence,
            steps=self._steps(folder, pattern.steps),
        )
        if finding.mark is None:
            return trigger
        heat = export_heat(finding.detector, self._sample(pattern.view, finding.carriers))
        witness = None
        if finding.mark.witness:
            odds = export_witness(
                finding.mark.witness, self._sample(patches.VIEW, finding.carriers)
            )
            member = self._add(f"{folder}/witness.onnx", odds)
            witness = Witness(member, patches.VIEW, MarkWitness.limit)
        member = self._add(f"{folder}/heat.onnx", heat)
        return replace(
            trigger, kind="mark", summary=finding.mark.summary, heat=member, witness=witness
        )

    def group(self, name: str, group: WorthALook) -> Group:
        pictures = self._steps(f"groups/{name}", group.pictures)
        return Group(self.class_name(group.target), group.images, group.summary, pictures)

    def warning(self, flipped: Relabelled) -> LabelWarning:
        names = self._dataset.classes
        likelier = tuple(names[label] for label in flipped.likelier)
        return LabelWarning(names[flipped.label], flipped.share, likelier)

    def fused(self, findings: Mapping[str, Finding]) -> Iterator[Fused]:
        """A graph for each view that several pixel detectors read."""
        pixels = {name: f for name, f in findings.items() if not (f.gradient_of or f.mark)}
        for n, view in enumerate(dict.fromkeys(f.pattern.view for f in pixels.values())):
            group = {name: f for name, f in pixels.items() if f.pattern.view == view}
            if len(group) > 1:
                carriers = np.concatenate([f.carriers[:1] for f in group.values()])
                graph = export_fused(
                    [f.detector for f in group.values()], self._sample(view, carriers)
                )
                yield Fused(self._add(f"fused/f{n}.onnx", graph), view, tuple(group))

    def label_evidence(self, doubts: Doubts, findings: Mapping[str, Finding]) -> LabelEvidence:
        names = {id(finding): name for name, finding in findings.items()}
        graph = export_doubts(doubts.net, self._sample(classifier.VIEW))
        triggers = tuple(names[id(finding)] for finding in doubts.findings)
        return LabelEvidence(
            self._add("label_evidence.onnx", graph), classifier.VIEW, triggers, label_evidence.LIMIT
        )

    def picture(self, name: str, pixels: np.ndarray) -> str:
        stored = pixels[..., ::-1] if pixels.ndim == 3 else pixels  # OpenCV writes BGR
        return self._add(name, cv2.imencode(".png", stored)[1].tobytes())

    def class_name(self, label: int | None) -> str | None:
        return None if label is None else self._dataset.classes[label]

    def _steps(self, folder: str, pictures: Mapping[str, np.ndarray]) -> dict[str, str]:
        return {
            caption: self.picture(f"{folder}/step{n}.png", picture)
            for n, (caption, picture) in enumerate(pictures.items())
        }

    def _sample(self, view: View, carriers: Rows | None = None) -> Images:
        rows = np.linspace(0, len(self._dataset.labels) - 1, COMPARED).astype(np.int64)
        if carriers is not None:
            rows = np.union1d(rows, carriers[:: len(carriers) // COMPARED + 1])
        return read(self._dataset, rows, view)

    def _add(self, name: str, data: bytes) -> str:
        self.files[name] = data
        return name


def _provenance(dataset: Dataset, settings: Settings) -> dict[str, Any]:
    try:
        version = metadata.version("vbd")
    except metadata.PackageNotFoundError:  # run from a checkout that is not installed
        version = "unknown"
    chosen = asdict(settings.paper) if settings.method == "paper" else {}
    if settings.encoder:
        chosen["encoder"] = (
            Path(settings.encoder).name if Path(settings.encoder).is_dir() else settings.encoder
        )
    elif chosen:
        chosen["ensemble"] = [list(model) for model in chosen["ensemble"]]  # as JSON gives it back
    return {
        "version": version,
        "seed": settings.seed,
        "settings": chosen,
        "images": len(dataset.labels),
        "dataset_fingerprint": dataset.fingerprint,
    }
