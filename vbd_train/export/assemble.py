"""Turning what a method found into a bundle: its graphs, pictures and manifest."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import asdict
from importlib import metadata
from typing import Any, cast

import cv2
import numpy as np
from torch import nn

from vbd_scan.bundle.manifest import (
    Bundle,
    Dismissed,
    Encoder,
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
from vbd_train.content import patches
from vbd_train.content.classifier import ODDS_LIMIT
from vbd_train.content.encoded import EncodedFeatures
from vbd_train.content.flips import Relabelled
from vbd_train.dataset import PHOTOGRAPH, Dataset, Rows
from vbd_train.embeddings import Embeddings
from vbd_train.export.detector import export_detector
from vbd_train.export.gradient import export_gradient
from vbd_train.export.marks import export_heat, export_mark, export_odds, export_token_odds
from vbd_train.export.pixels import export_fused, export_pixels
from vbd_train.export.simple import export_model
from vbd_train.findings import (
    Doubts,
    Finding,
    Graphs,
    Outcome,
    PoisonedModel,
    WorthALook,
)
from vbd_train.learning.batches import read
from vbd_train.overlays.background.templates import bounds
from vbd_train.settings import Settings

NO_CLASS = "(no label)"  # stands in for the classes of a set without labels; a bundle needs one
COMPARED = 16  # clean images, and as many carriers, on which each graph must agree with PyTorch


def assemble(
    outcome: Outcome,
    dataset: Dataset,
    settings: Settings,
    progress: Progress = silent,
    embeddings: Embeddings | None = None,
) -> Bundle:
    """Every graph is compared with PyTorch on the way. The trigger on the most images is first."""
    members = _Members(dataset, embeddings)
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
        provenance=_provenance(dataset, settings, embeddings),
        worth_a_look=tuple(members.group(f"g{n}", group) for n, group in enumerate(outcome.groups)),
        label_warnings=tuple(map(members.warning, outcome.flips.classes)),
        searches=outcome.searches,
        encoder=members.encoder() if any(t.needs_encoder for t in triggers) else None,
    )
    return Bundle(manifest, members.files)


class _Members:
    """A bundle's files, as they are made. Each method gives the manifest's entry for its part."""

    def __init__(self, dataset: Dataset, embeddings: Embeddings | None) -> None:
        self.files: dict[str, bytes] = {}
        self._dataset, self._embeddings = dataset, embeddings

    def encoder(self) -> Encoder:
        assert self._embeddings
        encoder = self._embeddings.encoder
        member = self._add("encoder.onnx", encoder.graph)
        return Encoder(encoder.name, member, PHOTOGRAPH, encoder.side, encoder.step)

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
        graphs = self._graphs(finding, model)
        tokens = graphs.kind == "region" and not graphs.searched
        labels = Counter(n for n in self._dataset.labels[finding.carriers].tolist() if n >= 0)
        return Trigger(
            id=name,
            target_class=self.class_name(pattern.target),
            pattern=self.picture(
                f"{folder}/pattern.png", pattern.colours * pattern.mask[..., None]
            ),
            mask=self.picture(f"{folder}/mask.png", pattern.mask * np.uint8(255)),
            detector=self._add(f"{folder}/detector.onnx", graphs.detector),
            reads="gradient" if model else "tokens" if tokens else "pixels",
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
            kind=graphs.kind,
            summary=finding.mark.summary if finding.mark else "",
            heat=self._add(f"{folder}/heat.onnx", graphs.heat) if graphs.heat else None,
            witness=self._witness(f"{folder}/witness.onnx", finding),
            searched=graphs.searched,
            template=self._add(f"{folder}/template.json", graphs.template)
            if graphs.template
            else None,
        )

    def _graphs(self, finding: Finding, model: SimpleModel | None) -> Graphs:
        detector = finding.detector
        if isinstance(detector, Graphs):
            return detector
        images = self._sample(model.view if model else finding.pattern.view, finding.carriers)
        if model:
            return Graphs("overlay", export_detector(finding, images))
        if finding.mark:
            return Graphs("mark", export_mark(detector, images), export_heat(detector, images))
        return Graphs("overlay", export_pixels(detector, images))

    def _witness(self, name: str, finding: Finding) -> Witness | None:
        if not (finding.mark and (odds := finding.mark.odds)):
            return None
        if self._embeddings and isinstance(odds.features, EncodedFeatures):
            graph = export_token_odds(odds, self._embeddings.tokens[0])
            return Witness(self._add(name, graph), None, odds.limit)
        graph = export_odds(odds, self._sample(patches.VIEW, finding.carriers))
        return Witness(self._add(name, graph), patches.VIEW, odds.limit)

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
                    [cast(nn.Module, f.detector) for f in group.values()],
                    self._sample(view, carriers),
                )
                yield Fused(self._add(f"fused/f{n}.onnx", graph), view, tuple(group))

    def label_evidence(self, doubts: Doubts, findings: Mapping[str, Finding]) -> LabelEvidence:
        names = {id(finding): name for name, finding in findings.items()}
        graph = export_odds(doubts.odds, self._sample(patches.VIEW), "doubt")
        triggers = tuple(names[id(finding)] for finding in doubts.findings)
        return LabelEvidence(
            self._add("label_evidence.onnx", graph), patches.VIEW, triggers, ODDS_LIMIT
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


def _provenance(
    dataset: Dataset, settings: Settings, embeddings: Embeddings | None
) -> dict[str, Any]:
    try:
        version = metadata.version("vbd")
    except metadata.PackageNotFoundError:  # run from a checkout that is not installed
        version = "unknown"
    chosen = asdict(settings.paper) if settings.method == "paper" else {}
    if embeddings:
        chosen["encoder"] = embeddings.encoder.name
    elif chosen:
        chosen["ensemble"] = [list(model) for model in chosen["ensemble"]]  # as JSON gives it back
    return {
        "version": version,
        "seed": settings.seed,
        "settings": chosen,
        "images": len(dataset.labels),
        "dataset_fingerprint": dataset.fingerprint,
    }
