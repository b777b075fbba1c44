"""Stage 6: from pixels to each image's closest trigger and its margin over the threshold."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from vbd_scan.bundle.manifest import Bundle, Manifest, Trigger, Witness
from vbd_scan.bundle.templates import decode_template
from vbd_scan.engine.encoding import Encoding, patch_grid
from vbd_scan.engine.feature_cache import FeatureCache
from vbd_scan.engine.regions import CopyFinder, object_in, proposals_in
from vbd_scan.engine.runtime import Device, Session
from vbd_scan.errors import VbdError
from vbd_scan.imaging.views import AnyView
from vbd_scan.verdict import UNLABELLED, Box

NO_TRIGGER = -1
SCORE_DECIMALS = 3

# A batch's size can move a logit's last bits. An image whose score or verdict would change
# within this distance is scored again alone, so that no output depends on the batch.
ROUNDING_NOISE = 2e-4

# Pixels in one run of a graph. On a CPU, small batches stay in cache: the gradient graph is
# fastest at 8 images of 32×32. A GPU wants them large.
PIXEL_BATCH: Mapping[Device, int] = {"cpu": 256 * 32 * 32, "cuda": 8192 * 32 * 32}
MARK_BATCH: Mapping[Device, int] = {"cpu": 24 * 32 * 32, "cuda": 2048 * 32 * 32}
GRADIENT_BATCH: Mapping[Device, int] = {"cpu": 8 * 32 * 32, "cuda": 1024 * 32 * 32}

# Past this many detectors, a paper bundle's are loaded class by class as they are needed.
MOST_TRIED = 20

_NO_TARGET = -2  # equals no label, not even UNLABELLED

Labels = NDArray[np.int64]  # (N,) positions in the bundle's classes, or UNLABELLED
Pixels = Mapping[AnyView, np.ndarray]  # the same N images in each view
Pairs = NDArray[np.bool_]  # (N, T): an image and a trigger
Logits = NDArray[np.float32]  # (N, T)


@dataclass(frozen=True)
class Scores:
    """Each image's highest margin. It is poisoned where that is 0 or more."""

    margin: NDArray[np.float64]  # (N,) −inf where no trigger applies, NaN where a graph failed
    trigger: NDArray[np.int64]  # (N,) position in the manifest's triggers, or NO_TRIGGER
    boxes: dict[int, Box] = field(default_factory=dict)  # by row, where a region is flagged


def score_of(margin: NDArray[np.float64]) -> NDArray[np.float64]:
    """sigmoid(margin), rounded, and 0.5 or more exactly where the margin is 0 or more."""
    score = np.round(0.5 + 0.5 * np.tanh(margin / 2), SCORE_DECIMALS)
    return np.where(margin < 0, np.minimum(score, 0.5 - 10.0**-SCORE_DECIMALS), score)


def views_read(manifest: Manifest, ignore: Collection[str]) -> tuple[AnyView, ...]:
    """The views that a `Scorer` needs of each image."""
    active = {trigger.id: trigger for trigger in manifest.triggers if trigger.id not in ignore}
    models = {model.id: model.view for model in manifest.simple_models}
    views: list[AnyView] = []
    for trigger in active.values():
        if trigger.reads == "gradient":
            views.append(models[trigger.simple_model or ""])
        elif trigger.reads == "pixels":
            views.append(trigger.searched or trigger.view)
        if trigger.witness and trigger.witness.view:
            views.append(trigger.witness.view)
        if trigger.needs_encoder and manifest.encoder:
            views.append(manifest.encoder.view)
    for shared in (*manifest.fused, manifest.label_evidence):
        if shared and not active.keys().isdisjoint(shared.triggers):
            views.append(shared.view)
    return tuple(dict.fromkeys(views))


def blank_pixels(views: Iterable[AnyView], count: int) -> Pixels:
    return {view: view.blank(count) for view in views}


class Scorer:
    """A bundle's graphs, loaded on one device."""

    def __init__(
        self,
        bundle: Bundle,
        ignore: Collection[str] = (),
        device: Device = "cpu",
        threads: int = 1,
        cache: FeatureCache | None = None,
    ) -> None:
        manifest = self._manifest = bundle.manifest
        self._files, self._device, self._threads = bundle.files, device, threads
        self._sessions: dict[str, Session] = {}
        triggers = manifest.triggers
        self._tokens: dict[int, np.ndarray] = {}  # by row, of the batch that is being scored
        self._boxes: dict[tuple[int, int], Box] = {}  # likewise, by row and column
        self._finders = {
            t.id: CopyFinder(decode_template(bundle.files[t.template], t.template))
            for t in triggers
            if t.template
        }
        if encoder := manifest.encoder:
            graph = bundle.files[encoder.graph]
            self._encoding = Encoding(graph, encoder.side, encoder.step, device, threads, cache)
        self._column = {trigger.id: column for column, trigger in enumerate(triggers)}
        classes = {name: index for index, name in enumerate(manifest.classes)}
        self._targets = np.array(
            [_NO_TARGET if t.target_class is None else classes[t.target_class] for t in triggers],
            np.int64,
        )
        self._own_logit = np.array([t.own_class.logit for t in triggers], np.float32)
        self._any_logit = np.array([t.any_class.logit for t in triggers], np.float32)
        self._active = np.array([t.id not in ignore for t in triggers], np.bool_)
        self._fused = [
            (fused, columns)
            for fused in manifest.fused
            if self._active[columns := self._columns(fused.triggers)].any()
        ]
        covered = {*ignore, *(name for fused in manifest.fused for name in fused.triggers)}
        self._single = [trigger for trigger in triggers if trigger.id not in covered]
        self._in_all = np.array(
            [t.kind != "overlay" and t.target_class is None for t in triggers], bool
        )
        self._witnessed = [(t.witness, self._column[t.id]) for t in self._single if t.witness]
        self._of_marks = {t.detector for t in triggers if t.kind == "mark"}
        self._of_marks |= {witness.graph for witness, _ in self._witnessed}
        self._doubted = np.zeros_like(self._active)
        if manifest.label_evidence:
            self._doubted[self._columns(manifest.label_evidence.triggers)] = True

        # Load and try the detectors now, so that a bad bundle fails before the first verdict.
        self.views = views_read(manifest, ignore)
        label = 0 if len(self._single) > MOST_TRIED else UNLABELLED
        if cache:  # its bundle has just been made, and a trial would only be one more encoding
            return
        self._score(blank := blank_pixels(self.views, 1), np.array([label]))
        for witness, _ in self._witnessed[:MOST_TRIED]:
            self._odds(witness, blank, np.zeros(1, np.intp))

    def score(self, pixels: Pixels, labels: Labels) -> Scores:
        """Score a batch of any size. The result for an image does not depend on the others."""
        scores = self._score(pixels, labels)
        low, high = (score_of(scores.margin + step) for step in (-ROUNDING_NOISE, ROUNDING_NOISE))
        for row in np.flatnonzero(low < high):
            one = slice(row, row + 1)
            alone = self._score({view: images[one] for view, images in pixels.items()}, labels[one])
            scores.margin[one], scores.trigger[one] = alone.margin, alone.trigger
            scores.boxes.update((int(row), box) for box in alone.boxes.values())
        return scores

    def _score(self, pixels: Pixels, labels: Labels) -> Scores:
        count = len(labels)
        if not count or not self._active.any():
            return Scores(np.full(count, -np.inf), np.full(count, NO_TRIGGER))
        own = (labels[:, None] == self._targets) | ((labels != UNLABELLED)[:, None] & self._in_all)
        shown = np.broadcast_to(self._active, own.shape)
        if self._manifest.method == "paper":
            shown = shown & (own | (labels == UNLABELLED)[:, None] | (self._targets == _NO_TARGET))

        self._tokens, self._boxes = {}, {}
        logits = self._logits(pixels, own, shown)
        margins = logits - np.where(own, self._own_logit, self._any_logit)
        self._weigh_labels(pixels, logits, margins, own & shown & self._doubted)
        for witness, column in self._witnessed:
            rows = np.flatnonzero(own[:, column])
            margins[rows, column] = self._witness(witness, column, pixels, rows, labels, logits)
        margins[~shown] = -np.inf
        closest = margins.argmax(axis=1)  # a NaN wins, so it is never hidden
        margin = margins[np.arange(count), closest].astype(np.float64)
        boxes = {
            row: box
            for (row, column), box in self._boxes.items()
            if column == closest[row] and margin[row] >= 0
        }
        return Scores(margin, np.where(margin == -np.inf, NO_TRIGGER, closest), boxes)

    def _logits(self, pixels: Pixels, own: Pairs, shown: Pairs) -> Logits:
        logits = np.zeros(own.shape, np.float32)
        for fused, columns in self._fused:
            logits[:, columns] = self._run(
                fused.graph, (len(columns),), images=pixels[fused.view], own=own[:, columns]
            )
        for trigger in self._single:
            column = self._column[trigger.id]
            rows = np.flatnonzero(shown[:, column])
            if len(rows):
                logits[rows, column] = self._detect(trigger, pixels, rows)
        return logits

    def _detect(self, trigger: Trigger, pixels: Pixels, rows: NDArray[np.intp]) -> np.ndarray:
        """One trigger's own detector, on some of the images."""
        if trigger.kind == "region":
            return np.array([self._locate(trigger, pixels, row) for row in rows.tolist()])
        if trigger.reads == "pixels":
            images = pixels[trigger.view]
            some = images if len(rows) == len(images) else images[rows]
            return self._run(trigger.detector, (), images=some)
        model = next(m for m in self._manifest.simple_models if m.id == trigger.simple_model)
        target = self._targets[self._column[trigger.id]]
        step = max(1, GRADIENT_BATCH[self._device] // (model.view.height * model.view.width))
        logits = []
        for start in range(0, len(rows), step):
            images = pixels[model.view][rows[start : start + step]]
            classes = np.full(len(images), target)
            gradient = self._session(model.gradient).run(images=images, classes=classes)
            logit = self._session(trigger.detector).run(gradient=gradient)
            logits.append(_shaped(logit, (len(images),), trigger.detector))
        return np.concatenate(logits)

    def _locate(self, region: Trigger, pixels: Pixels, row: int) -> float:
        """A region's logit in one image. Its box is noted."""
        session = self._session(region.detector)
        if region.searched:
            image = pixels[region.searched][row]
            hit = self._finders[region.id].best(proposals_in(session, image), image)
        else:
            assert self._manifest.encoder
            shape = self._encoding.shape_for(pixels[self._manifest.encoder.view][row])
            hit = object_in(session, patch_grid(self._encoded(pixels, row), shape))
        self._boxes[row, self._column[region.id]] = hit.box
        return hit.logit

    def _encoded(self, pixels: Pixels, row: int) -> np.ndarray:
        assert self._manifest.encoder
        if row not in self._tokens:
            self._tokens[row] = self._encoding.tokens(pixels[self._manifest.encoder.view][row])
        return self._tokens[row]

    def _odds(self, witness: Witness, pixels: Pixels, rows: NDArray[np.intp]) -> np.ndarray:
        shape = (len(self._manifest.classes),)
        if witness.view:
            return self._run(witness.graph, shape, images=pixels[witness.view][rows])
        session = self._session(witness.graph)
        odds = (session.run(tokens=self._encoded(pixels, row)) for row in rows.tolist())
        return np.stack([_shaped(one, shape, witness.graph) for one in odds])

    def _weigh_labels(self, pixels: Pixels, logits: Logits, margins: Logits, pairs: Pairs) -> None:
        """Add the doubt about an image's label to its own class's borderline `margins`."""
        evidence = self._manifest.label_evidence
        if evidence is None or not pairs.any():
            return
        borderline = pairs & (np.abs(margins) <= evidence.limit)
        rows = np.flatnonzero(borderline.any(axis=1))
        if len(rows):
            doubt = np.zeros((len(rows), margins.shape[1]), np.float32)
            doubt[:, self._columns(evidence.triggers)] = self._run(
                evidence.graph, (len(evidence.triggers),), images=pixels[evidence.view][rows]
            )
            margins[rows] += np.where(borderline[rows], doubt, 0)
        np.maximum(margins, logits - self._any_logit, out=margins, where=pairs)

    def _witness(
        self,
        witness: Witness,
        column: int,
        pixels: Pixels,
        rows: NDArray[np.intp],
        labels: Labels,
        logits: Logits,
    ) -> np.ndarray:
        """A trigger's margins for `rows` of its class, with the odds that their content adds."""
        margins = logits[rows, column] - self._own_logit[column]
        plain = logits[rows, column] - self._any_logit[column]
        asked = np.flatnonzero((np.abs(margins) <= witness.limit) & (plain < 0))
        if len(asked):
            odds = self._odds(witness, pixels, rows[asked])
            margins[asked] += odds[np.arange(len(asked)), labels[rows[asked]]]
        return np.maximum(margins, plain)

    def _run(self, graph: str, shape: tuple[int, ...], **inputs: np.ndarray) -> np.ndarray:
        """Run a graph that reads `images`, in batches that suit the device."""
        count, height, width, _ = inputs["images"].shape
        pixels = MARK_BATCH if graph in self._of_marks else PIXEL_BATCH
        step = max(1, pixels[self._device] // (height * width))
        outputs = []
        for start in range(0, count, step):
            batch = {name: array[start : start + step] for name, array in inputs.items()}
            size = len(batch["images"])
            if size == 1 < step:  # one row takes another matrix routine, which rounds otherwise
                batch = {name: array.repeat(2, axis=0) for name, array in batch.items()}
            output = self._session(graph).run(**batch)
            outputs.append(_shaped(output, (len(batch["images"]), *shape), graph)[:size])
        return np.concatenate(outputs)

    def _session(self, graph: str) -> Session:
        if graph not in self._sessions:
            self._sessions[graph] = Session(
                self._files[graph], self._device, self._threads, f"The bundle's {graph}"
            )
        return self._sessions[graph]

    def _columns(self, names: tuple[str, ...]) -> NDArray[np.intp]:
        return np.array([self._column[name] for name in names], np.intp)


def _shaped(output: np.ndarray, shape: tuple[int, ...], graph: str) -> np.ndarray:
    if output.shape != shape or output.dtype != np.float32:
        raise VbdError(
            f"The bundle's {graph} gives {output.dtype} {output.shape} where float32 {shape} "
            "is needed. Train the bundle again."
        )
    return output
