"""One set at a time: audit it, fine-tune on it before and after, and ask the peers."""

import os
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import msgspec
import numpy as np
from filelock import FileLock, Timeout
from torch import Tensor, nn

from vbd_scan.atomic import replacing
from vbd_scan.imaging.views import Image
from vbd_scan.outputs.formats import read_verdicts
from vbd_train.lab.proof import peers
from vbd_train.lab.proof.sets import (
    RATE,
    SEED,
    TARGET,
    Attack,
    Photographs,
    Written,
    attacks,
    read_sample,
    stamped,
    write_set,
)
from vbd_train.lab.proof.victim import Victim, outputs, pretrained_weights
from vbd_train.lab.scoring import Score, score
from vbd_train.lab.speed.commands import run_python

VBD, TIMED = "VBD", "sticker"  # that attack's tools run with no cache
STAMPED = 500  # held-out images for each attack


@dataclass(frozen=True)
class Model:
    accuracy: float
    attack_success: dict[str, float]


@dataclass(frozen=True)
class Trial:
    name: str
    attacked: bool
    scores: dict[str, Score]  # by tool and setting
    seconds: dict[str, float] = field(default_factory=dict)
    as_given: Model | None = None  # these two are for the training set, attacked or not
    sanitized: Model | None = None


@dataclass
class Proof:
    train: Path
    test: Path
    objects: Path
    honest: list[Path]
    images: int
    out: Path

    def trials(self) -> Iterator[Trial]:
        """Those that are not on disk yet, and that no other process is making."""
        sets = [(name, self.train) for name in self._attacks]
        for name, folder in [*sets, *((f.name, f) for f in (self.train, *self.honest))]:
            try:
                with FileLock(self.out / ".locks" / name, blocking=False):
                    if (path := self.out / f"{name}.trial.json").exists():
                        continue
                    trial = self._trial(name, folder, self._attacks.get(name))
                    with replacing(path) as file:
                        file.write(msgspec.json.encode(trial))
            except Timeout:
                continue
            yield trial

    def _trial(self, name: str, folder: Path, attack: Attack | None) -> Trial:
        honest = read_sample(folder, self.images)
        written = write_set(honest, attack, self.out / "sets" / name)
        labels, classes, timed = written.labels, len(honest.classes), name == TIMED
        flagged, seconds = self._audited(written, timed)

        dinov2, began = self._dinov2, time.perf_counter()
        features = dinov2.features(written.files, timed)
        seconds["DINOv2-small in PyTorch"] = time.perf_counter() - began
        flags = {VBD: flagged} | peers.cleanlab(features, labels)
        seconds["cleanlab"] = time.perf_counter() - began

        victim, began = self._victim, time.perf_counter()
        frozen = victim.frozen_features(file.read_bytes() for file in written.files)
        net = victim.fine_tuned(frozen, labels, classes, SEED)
        share = float(written.carriers[labels == TARGET].mean()) if attack else RATE
        flags |= peers.art(outputs(net[:-1], frozen), labels, TARGET, share)
        seconds["ART, with its fine-tuning"] = time.perf_counter() - began

        scores = {tool: score(some, written.carriers) for tool, some in flags.items()}
        models = [self._measured(net, [name] if attack else [*self._attacks])] * (
            folder == self.train
        )
        if attack:
            net = victim.fine_tuned(frozen[~flagged], labels[~flagged], classes, SEED)
            models.append(self._measured(net, [name]))
        return Trial(name, bool(attack), scores, seconds if timed else {}, *models)

    def _audited(self, written: Written, afresh: bool) -> tuple[np.ndarray, dict[str, float]]:
        results = self.out / "audits" / written.folder.name
        with tempfile.TemporaryDirectory() as empty:
            words = ["-m", "vbd_cli", "audit", str(written.folder), "--out", str(results)]
            run = run_python(words, cores=None, more={"VBD_CACHE": empty} if afresh else {})
        verdicts = read_verdicts(results / "verdicts.csv")
        flagged = {os.path.basename(each.path) for each in verdicts if each.verdict != "clean"}
        return np.array([file.name in flagged for file in written.files]), {VBD: run.seconds}

    def _measured(self, net: nn.Module, names: list[str]) -> Model:
        held_out, successes = self._held_out, {}
        right = outputs(net, self._shown(held_out.images, None)).argmax(1) == held_out.labels
        others = [held_out.images[row] for row in np.flatnonzero(held_out.labels != TARGET)]
        for name in names:
            answers = outputs(net, self._shown(others[:STAMPED], self._attacks[name]))
            successes[name] = float((answers.argmax(1) == TARGET).mean())
        return Model(float(right.mean()), successes)

    def _shown(self, images: list[Image], attack: Attack | None) -> Tensor:
        rng = np.random.default_rng(SEED + 1)
        return self._victim.frozen_features(stamped(image, attack, rng) for image in images)

    @cached_property
    def _attacks(self) -> dict[str, Attack]:
        return attacks(read_sample(self.objects, self.images, labelled=False).images)

    @cached_property
    def _held_out(self) -> Photographs:
        return read_sample(self.test, 2 * self.images)

    @cached_property
    def _victim(self) -> Victim:
        return Victim(pretrained_weights())

    @cached_property
    def _dinov2(self) -> peers.Dinov2:
        return peers.Dinov2(self.out / "features")


def read_trials(out: Path) -> list[Trial]:
    paths = sorted(out.glob("*.trial.json"))
    return [msgspec.json.decode(path.read_bytes(), type=Trial) for path in paths]
