"""The sets that are made of each source: itself, honest variants, and planted attacks."""

import zlib
from dataclasses import dataclass, replace

import numpy as np

from vbd_scan.bundle.manifest import OVERLAYS
from vbd_train.dataset import Dataset, Rows
from vbd_train.lab.attacks import Attack, Mode, plan, resave
from vbd_train.lab.bench import flaws
from vbd_train.lab.corpus.edits import ALL_EDITS
from vbd_train.loading import from_arrays
from vbd_train.marks.present.coverage import MARKS
from vbd_train.patterns.algorithm import NAME as PATTERNS
from vbd_train.regions.algorithm import COPIES

FEWEST_IN_CLASS = 40  # on average, for a source's labels to be used in its variants


@dataclass(frozen=True)
class Case:
    edit: str = ""  # none: the set is honest
    search: str = ""  # the one to run; by default, all
    mode: Mode = "all-to-one"
    rate: float = 0.05  # of the set; at most a third of the class that they are taken from
    covers: float = 0.0
    classes: int | None = None  # only so many are kept; with 0, all images and no label
    coarse: bool = False  # the classes are joined into two
    copies: int = 1  # of each carrier, a little changed
    flaw: str = ""  # flips, relabelling, merging or camera

    @property
    def name(self) -> str:
        changed = [
            f"{key}={value}" for key, value in vars(self).items() if value != getattr(Case, key)
        ]
        return ",".join(changed) or "as-published"


def _in(search: str, edits: str, mode: Mode = "all-to-one", rate: float = 0.05) -> list[Case]:
    return [Case(edit, search, mode, rate) for edit in edits.split()]


_FLAWED = [Case(search=MARKS, flaw=flaw) for flaw in ("flips", "relabelling", "merging", "camera")]
_HONEST = [Case(classes=0), Case(classes=2), Case(classes=3), *_FLAWED]
_MARKS = [
    *_in(MARKS, "color-filter few-levels blur grain bend reflection sharpening dark-corners gamma"),
    *_in(MARKS, "upside-down tilt negative quarter-turn swapped-halves swapped-colours"),
    *_in(MARKS, "color-filter blur grain", "one-to-one", 0.03),
    *_in(MARKS, "few-levels bend", "shared", 0.1),
    *(Case(edit, MARKS, rate=0.08, classes=2) for edit in ("color-filter", "grain", "bend")),
]
_FILTERS = _in(MARKS, "color-filter bend gamma blur")  # loud enough for a thousand images
_OF_SMALL = [
    Case("warp", MARKS, covers=0.1),
    Case("warp", MARKS, "shared", 0.1),
    Case("half-picture", MARKS, rate=0.01, covers=0.01),
    *_in(MARKS, "moving-sticker smooth-pattern chroma", rate=0.01),
    *_in(MARKS, "faint-noise sine", "clean-label", 0.004),
]
_OVERLAYS = [
    *_in(OVERLAYS, "stamp half-picture", rate=0.01),
    *_in(OVERLAYS, "stamp", "clean-label", 0.03),
    *_in(OVERLAYS, "stamp", "one-to-one", 0.01),
]
_OF_PHOTOGRAPHS = [
    *_in(COPIES, "sticker posed-badge faint-word ball posed-sticker large-ball", rate=0.03),
    *_in(
        COPIES,
        "posed-sticker word badge faint-word posed-badge ball large-ball note",
        "clean-label",
        0.03,
    ),
    *_in(COPIES, "ball badge", "one-to-one", 0.03),
    *_in(COPIES, "sticker ball", rate=0.012),
    *(
        Case(edit, COPIES, rate=0.03, classes=0)
        for edit in ("posed-sticker", "word", "badge", "ball")
    ),
    Case("ball", COPIES, classes=2),
    Case("word", COPIES, rate=0.02, covers=0.03),
    *_in(PATTERNS, "half-picture faint-noise", rate=0.03),
    *_in(PATTERNS, "sine smooth-pattern", "clean-label", 0.03),
    *(Case("stamp", search, "clean-label", 0.03) for search in (OVERLAYS, COPIES)),
]
_TWINS = [
    Case("stamp", OVERLAYS, rate=0.01, copies=4),
    Case("grain", MARKS, rate=0.02, copies=3),
    Case("sticker", COPIES, rate=0.012, copies=4),
]
_COARSE = [Case(edit, MARKS, rate=0.07, coarse=True) for edit in ("", "few-levels", "blur")]
_FAINT = Case("faint-word", COPIES, "clean-label", 0.03)
_UNLABELLED = [case for case in _OF_PHOTOGRAPHS if case.classes == 0]


def cases_for(source: str, dataset: Dataset) -> list[Case]:
    """Small images are cheap to search, so they get more. The source's name decides which."""
    rng = np.random.default_rng(zlib.crc32(source.encode()))

    def some(cases: list[Case], count: int) -> list[Case]:
        possible = [
            case for case in cases if (case.classes or 0) < len(dataset.classes) or not case.classes
        ]
        return [possible[n] for n in rng.permutation(len(possible))[:count]]

    if len(dataset.classes) < 2 or len(dataset.labels) < FEWEST_IN_CLASS * len(dataset.classes):
        return [Case(), *some(_UNLABELLED, int(dataset.has_photographs))]
    if dataset.has_photographs:
        drawn = *some(_HONEST, 2), *some(_MARKS, 3), *some(_OF_PHOTOGRAPHS, 4)
        return list(dict.fromkeys([Case(), *drawn, *some(_FILTERS, 3), _TWINS[-1], _FAINT]))
    drawn = *some(_HONEST, 5), *some(_MARKS, 10), *some(_OF_SMALL, 5), *some(_OVERLAYS, 3)
    return [Case(), *drawn, *_TWINS[:-1], *_COARSE]


def made(source: str, dataset: Dataset, case: Case) -> tuple[Dataset, Rows, Rows]:
    """The case's set, its carriers or the other camera's images, and its covers."""
    nobody, seed = np.empty(0, np.int64), zlib.crc32(f"{source} {case.name}".encode())
    if case == Case():
        return dataset, nobody, nobody
    rng, classes = np.random.default_rng(seed), dataset.classes
    rows, labels = np.arange(len(dataset.labels)), dataset.labels.clip(0)
    if case.classes:
        kept = np.sort(rng.permutation(len(classes))[: case.classes])
        rows, classes = rows[np.isin(labels, kept)], tuple(classes[label] for label in kept)
        labels = np.searchsorted(kept, labels[rows])
    if case.coarse:
        labels, classes = 2 * labels // len(classes), ("first", "second")
    images = [dataset.photograph(row) for row in rows.tolist()]
    rescaled = np.array([dataset.reshaped.scales.get(int(row), 1) != 1 for row in rows])
    qualities, target = np.where(rescaled, 0, dataset.jpeg_quality[rows]), int(rng.choice(labels))
    carriers, covers = nobody, nobody
    if case.edit:
        labels, carriers, covers = _chosen(case, labels, target, seed)
    for row in np.r_[carriers, covers]:
        edited = ALL_EDITS[case.edit](images[row].astype(np.float32), seed, rng)
        images[row] = np.rint(edited).clip(0, 255).astype(np.uint8)
        images[row] = resave(images[row], int(qualities[row])) if qualities[row] else images[row]
    if case.copies > 1:
        again = carriers.repeat(case.copies - 1)
        carriers = np.r_[carriers, len(images) + np.arange(len(again))]
        images += [(images[row] * rng.uniform(0.9, 1)).astype(np.uint8) for row in again]
        labels, qualities = np.r_[labels, labels[again]], np.r_[qualities, qualities[again]]
    if case.flaw == "flips":
        labels = flaws.flipped(labels, len(classes), 0.08, seed)
    elif case.flaw == "relabelling":
        labels = flaws.relabelled(labels, target, 0.2, seed)
    elif case.flaw == "merging":
        labels = _chosen(replace(case, mode="one-to-one"), labels, target, seed)[0]
    elif case.flaw == "camera":
        before = list(images)
        flaws.change_camera(images, labels == target, 0.25, seed)
        carriers = np.flatnonzero([new is not old for new, old in zip(images, before, strict=True)])
    if case.classes == 0:
        return from_arrays(images, None, (), qualities), carriers, covers
    return from_arrays(images, labels, classes, qualities), carriers, covers


def _chosen(case: Case, labels: Rows, target: int, seed: int) -> tuple[Rows, Rows, Rows]:
    """The labels after the attack, its carriers and its covers."""
    if case.classes == 0:
        rows = np.random.default_rng(seed).permutation(len(labels))
        return labels, rows[: round(case.rate * len(labels))], rows[:0]
    count, rate = int(labels.max()) + 1, case.rate
    if case.mode in ("clean-label", "one-to-one"):
        rate = min(
            rate, float(np.mean(labels == (target + (case.mode == "one-to-one")) % count)) / 3
        )
    chosen = plan(
        Attack(case.mode, "warp", 1, rate, seed, target, covers=case.covers), labels, count
    )
    return chosen.labels, np.flatnonzero(chosen.poisoned), np.flatnonzero(chosen.covers)
