"""Whole commands, timed from outside, as ratios to another checkout or to each other."""

import os
import shutil
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import cv2
import numpy as np

from vbd_scan.bundle import read_bundle
from vbd_scan.errors import VbdError
from vbd_scan.imaging.views import Image, Images
from vbd_scan.text import counted
from vbd_train.lab.attacks import Attack
from vbd_train.lab.bench.data import cached, read_cached
from vbd_train.lab.poison import write_poisoned
from vbd_train.lab.speed.commands import CORES, Run, run_python
from vbd_train.lab.speed.loopback import loopback

REPEATS = 7  # of what takes seconds; the median counts
OVERLAY = Attack("all-to-one", "big-picture", 0.2, rate=0.01)  # Blended
ATTACKS = {  # by the kind of trigger that each gives
    "mark": Attack("all-to-one", "warp", rate=0.05, covers=0.1),  # WaNet
    "region": Attack("all-to-one", "moving-sticker", rate=0.02),
}
ROWS, MOST_ROWS = "vbd_train.lab.speed.rows", 1_000_000
SHIFTS = ((0, 0), (2, 0), (-2, 0), (0, 2), (0, -2))  # each also mirrored: ten times the images


class Ratio(NamedTuple):
    what: str
    seconds: float
    against: str
    against_seconds: float
    note: str = ""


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
    _trained: dict[str, Run] = field(default_factory=dict)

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
                lambda: (
                    run_python(["-c", "import onnxruntime, cv2; print(flush=True)"]).first_seconds
                ),
            )
            what = f"first verdict, {bundle.name}"
            yield Ratio(what, times[0], "onnxruntime and OpenCV", times[1], _holding(bundle))

    def sticker(self) -> Iterator[Ratio]:
        stuck, region = self._poisoned("region"), self._bundle("region")
        stamped, overlay = self._poisoned("overlay"), self._bundle("overlays")
        times = _in_turn(lambda: _scan(stuck, region), lambda: _scan(stamped, overlay))
        note = f"{_holding(region)}, against {_holding(overlay)}"
        yield Ratio("vbd-scan, a sticker", times[0], "an overlay", times[1], note)

    def annotations(self) -> Iterator[Ratio]:
        from vbd_train.loading import load

        loaded = load(self.dataset)
        files = [Path(source.file) for source in loaded.sources if source.file]
        if not loaded.dataset.annotations or len(files) < len(loaded.sources):
            raise VbdError(f"{self.dataset} is no folder of images with boxes, masks or captions.")
        del loaded
        self.out.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(dir=self.out) as folder:
            (bare := Path(folder, "bare")).mkdir()
            for number, file in enumerate(files):
                shutil.copyfile(file, bare / f"{number}{file.suffix}")
            flags, no_cache = ["--out", f"{folder}/b.zip", "--device", "cpu"], {"VBD_CACHE_GB": "0"}
            ours, plain = (
                run_python(["-m", "vbd_train", str(images), *flags], more=no_cache).seconds
                for images in (self.dataset, bare)
            )
        note = counted(len(files), "image")
        yield Ratio("vbd-train with annotations", ours, "without", plain, note)

    def cluster(self) -> Iterator[Ratio]:
        from vbd_train.embeddings import embed
        from vbd_train.encoder import hub
        from vbd_train.encoder.choice import DINOV2_SIDE, load_encoder
        from vbd_train.loading import load

        dataset, times = load(self._poisoned("overlay")).dataset, []
        encoder = load_encoder(hub.DEFAULT, DINOV2_SIDE)
        arrived = dict[int, float]()

        def note_time(step: str, done: int, total: int) -> None:
            arrived[done] = time.perf_counter()

        with loopback(0) as running:
            for _ in range(CORES):
                running.add_workers(1)
                embed(dataset, encoder, "cpu", None, note_time, running.address)
                times.append(arrived[len(arrived)] - arrived[len(arrived) // 5])  # once all work
        note = f"the last four fifths of {counted(len(arrived), 'image')}"
        yield Ratio("encoding on one Dask worker", times[0], f"on {CORES}", times[-1], note)

    def rows(self) -> Iterator[Ratio]:
        count = self.images or MOST_ROWS
        few, many = (run_python(["-m", ROWS, str(n)]) for n in (count // 10, count))
        found, false = many.last_line.split()
        note = f"{many.peak_bytes / 1e9:.2f} GB; it flags {found} carriers and {false} other rows"
        seconds = [run.seconds - run.first_seconds for run in (many, few)]
        yield Ratio(f"{count:,} made-up rows", seconds[0], "a tenth of them", seconds[1], note)

    def _training(self, what: str, name: str, against: str) -> Ratio:
        other, run = self._train(against), self._train(name)
        note = f"{run.peak_bytes / 1e9:.2f} GB, {_holding(self._path_of(name))}"
        against = "baseline" if against == "baseline" else f"once on {CORES} cores"
        return Ratio(what, run.seconds, against, other.seconds, note)

    def _train(self, name: str) -> Run:
        if name not in self._trained:
            folder = self._poisoned(name if name in ("tenfold", *ATTACKS) else "overlay")
            self.say(f"Training: {name}")
            root = self.baseline if name == "baseline" else None
            program = [str(root / "cli.py"), "train"] if root else ["-m", "vbd_train"]
            flags = ["--method", "overlays" if name == "overlays" else "auto", "--device", "cpu"]
            words = [*program, str(folder), "--out", str(self._path_of(name)), *flags]
            self._trained[name] = run_python(words, root, 1 if name == "one-core" else CORES)
        return self._trained[name]

    def _bundle(self, name: str) -> Path:
        if not (path := self._path_of(name)).exists():
            self._train(name)
        kinds = {trigger.kind for trigger in read_bundle(path).manifest.triggers}
        if (name if name in ATTACKS else "overlay") not in kinds:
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
            write_poisoned(images, labels, data.classes, ATTACKS.get(name, OVERLAY), folder)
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
    run = run_python(["-m", "vbd_scan", str(path), *flags], root)
    return run.first_seconds if first else run.seconds
