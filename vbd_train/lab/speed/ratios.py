"""Whole commands, timed from outside, as ratios to another checkout or to each other."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import cv2
import numpy as np

import vbd_scan
from vbd_scan.bundle import read_bundle
from vbd_scan.errors import VbdError
from vbd_scan.imaging.views import Image, Images
from vbd_scan.station.summary import POISONED
from vbd_scan.text import counted
from vbd_train.lab.attacks import Attack
from vbd_train.lab.bench.data import cached, read_cached
from vbd_train.lab.poison import write_poisoned

CORES = 2
REPEATS = 7  # of what takes seconds; the median counts
OVERLAY = Attack("all-to-one", "big-picture", 0.2, rate=0.01)  # Blended
MARK = Attack("all-to-one", "warp", rate=0.05, covers=0.1)  # WaNet
SHIFTS = ((0, 0), (2, 0), (-2, 0), (0, 2), (0, -2))  # each also mirrored: ten times the images

_HERE = Path(vbd_scan.__file__).parent.parent
_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_LEFT_OUT = (*_THREAD_LIMITS, "PYTHONDONTWRITEBYTECODE")  # an installed copy has its bytecode


class Ratio(NamedTuple):
    what: str
    seconds: float
    against: str
    against_seconds: float
    note: str = ""


class _Run(NamedTuple):
    seconds: float
    first_seconds: float  # to its first output
    peak_bytes: int  # of its largest process


class _Tenfold(Sequence[Image]):
    """Each image in turn, shifted and mirrored, and never all in memory."""

    def __init__(self, images: Images | list[Image]) -> None:
        self._images = images

    def __len__(self) -> int:
        return 2 * len(SHIFTS) * len(self._images)

    def __getitem__(self, row: Any) -> Any:
        turn, row = divmod(row, len(self._images))
        image = self._images[row][:, :: -1 if turn % 2 else 1]
        move = np.column_stack([np.eye(2), SHIFTS[turn // 2]])
        return cv2.warpAffine(image, move, image.shape[1::-1], borderMode=cv2.BORDER_REFLECT)


@dataclass
class Bench:
    """Poisoned copies and bundles stay in `out`, so that a later part need not make them again."""

    dataset: Path
    out: Path
    baseline: Path | None
    images: int | None  # a sample of so many, in place of all
    bundles: Sequence[Path]  # more whose start is timed
    say: Callable[[str], None]
    _trained: dict[str, _Run] = field(default_factory=dict)

    def auto(self) -> Iterator[Ratio]:
        yield self._training("vbd-train, every search", "auto", "baseline")

    def overlays(self) -> Iterator[Ratio]:
        yield self._training("vbd-train --method overlays", "overlays", "baseline")

    def cores(self) -> Iterator[Ratio]:
        yield self._training("vbd-train on one core", "one-core", "auto")

    def size(self) -> Iterator[Ratio]:
        yield self._training("vbd-train on ten times the images", "tenfold", "auto")

    def scan(self) -> Iterator[Ratio]:
        folder = self._poisoned("overlay")
        ours, theirs = self._bundle("overlays"), self._bundle("baseline")
        times = _in_turn(lambda: _scan(folder, ours), lambda: _scan(folder, theirs, self.baseline))
        note = f"{_holding(ours)}, against {_holding(theirs)}"
        yield Ratio("vbd-scan, overlays only", times[0], "baseline", times[1], note)

    def mark(self) -> Iterator[Ratio]:
        marked, mark = self._poisoned("mark"), self._bundle("mark")
        stamped, overlay = self._poisoned("overlay"), self._bundle("overlays")
        times = _in_turn(lambda: _scan(marked, mark), lambda: _scan(stamped, overlay))
        note = f"{_holding(mark)}, against {_holding(overlay)}"
        yield Ratio("vbd-scan, a mark", times[0], "an overlay", times[1], note)

    def start(self) -> Iterator[Ratio]:
        image = next(self._poisoned("overlay").glob("*/*"))
        made = [path for name in ("overlays", "mark") if (path := self._path_of(name)).exists()]
        for bundle in [*made, *self.bundles] or [self._bundle("overlays")]:
            times = _in_turn(
                lambda bundle=bundle: _scan(image, bundle, first=True),  # type: ignore[misc]
                lambda: _run(["-c", "import onnxruntime, cv2; print(flush=True)"]).first_seconds,
            )
            what = f"first verdict, {bundle.name}"
            yield Ratio(what, times[0], "onnxruntime and OpenCV", times[1], _holding(bundle))

    def _training(self, what: str, name: str, against: str) -> Ratio:
        other, run = self._train(against), self._train(name)
        note = f"{run.peak_bytes / 1e9:.2f} GB, {_holding(self._path_of(name))}"
        against = "baseline" if against == "baseline" else f"once on {CORES} cores"
        return Ratio(what, run.seconds, against, other.seconds, note)

    def _train(self, name: str) -> _Run:
        if name not in self._trained:
            folder = self._poisoned(name if name in ("tenfold", "mark") else "overlay")
            self.say(f"Training: {name}")
            root = self.baseline if name == "baseline" else None
            program = [str(root / "cli.py"), "train"] if root else ["-m", "vbd_train"]
            flags = ["--method", "overlays" if name == "overlays" else "auto", "--device", "cpu"]
            words = [*program, str(folder), "--out", str(self._path_of(name)), *flags]
            self._trained[name] = _run(words, root, 1 if name == "one-core" else CORES)
        return self._trained[name]

    def _bundle(self, name: str) -> Path:
        if not (path := self._path_of(name)).exists():
            self._train(name)
        kinds = {trigger.kind for trigger in read_bundle(path).manifest.triggers}
        if ("mark" if name == "mark" else "overlay") not in kinds:
            raise VbdError(f"{path} lacks the trigger that was planted. Give a larger dataset.")
        return path

    def _path_of(self, name: str) -> Path:
        return self._folder / f"{name}.zip"

    @cached_property
    def _cache(self) -> Path:
        return cached("speed", self.dataset, self.out / "cache")

    @property
    def _folder(self) -> Path:
        return self.out / f"{self._cache.stem}-{self.images or 'all'}"

    def _poisoned(self, name: str) -> Path:
        if not (folder := self._folder / name).exists():
            self.say(f"Writing {folder}")
            data = read_cached(self._cache)
            rows = np.random.default_rng(0).permutation(len(data.labels))[: self.images]
            chosen, labels = [data.images[row] for row in rows], data.labels[rows]
            images = _Tenfold(chosen) if name == "tenfold" else chosen
            labels = np.resize(labels, len(images))
            write_poisoned(
                images, labels, data.classes, MARK if name == "mark" else OVERLAY, folder
            )
        return folder


def check_machine(baseline: Path | None) -> None:
    if not hasattr(os, "sched_getaffinity") or len(os.sched_getaffinity(0)) < CORES:
        raise VbdError(f"These timings need Linux, and {CORES} cores to keep to.")
    if baseline and not (baseline / "cli.py").is_file():
        raise VbdError(f"{baseline} is no checkout of VBD. Make one with `git worktree add`.")


def _holding(bundle: Path) -> str:
    kinds = [trigger.kind for trigger in read_bundle(bundle).manifest.triggers]
    return " and ".join(counted(kinds.count(k), k) for k in sorted(set(kinds))) or "no trigger"


def _in_turn(*sides: Callable[[], float]) -> list[float]:
    """Each side's median. They alternate, so that a slow spell falls on both."""
    rounds = [[side() for side in sides] for _ in range(REPEATS)]
    return [median(times) for times in zip(*rounds, strict=True)]


def _scan(path: Path, bundle: Path, root: Path | None = None, first: bool = False) -> float:
    flags = ["--bundle", str(bundle), "--device", "cpu", "--format", "jsonl"]
    run = _run(["-m", "vbd_scan", str(path), *flags], root)
    return run.first_seconds if first else run.seconds


def _run(words: list[str], root: Path | None = None, cores: int = CORES) -> _Run:
    """Run Python on the source at `root`, or on this one, kept to so many cores."""
    environment = {name: value for name, value in os.environ.items() if name not in _LEFT_OUT}
    environment |= {"PYTHONPATH": os.path.abspath(root or _HERE), "ORT_DISABLE_TELEMETRY": "1"}
    allowed = os.sched_getaffinity(0)
    with tempfile.TemporaryFile() as said, open(os.devnull, "wb") as nowhere:
        os.sched_setaffinity(0, sorted(allowed)[:cores])  # a child inherits it
        began = time.perf_counter()
        try:
            command = [sys.executable, "-P", *words]
            child = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=said, env=environment)
        finally:
            os.sched_setaffinity(0, allowed)
        with child:
            assert child.stdout
            spoke = child.stdout.read(1)
            first = time.perf_counter() - began
            shutil.copyfileobj(child.stdout, nowhere)
            _, status, usage = os.wait4(child.pid, 0)
            child.returncode = os.waitstatus_to_exitcode(status)
        seconds = time.perf_counter() - began
        said.seek(0)
        last = said.read().decode(errors="replace").strip().rpartition("\n")[2]
    found_poison = child.returncode == POISONED and spoke  # Python's own failures also give 1
    if child.returncode and not found_poison:
        raise VbdError(f"A timed command failed ({' '.join(words)}): {last}")
    return _Run(seconds, first, usage.ru_maxrss << 10)
