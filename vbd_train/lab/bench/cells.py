"""The benchmark's cells, their names, and the figures published for them."""

import csv
import fnmatch
import functools
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from importlib import resources
from typing import Any, cast

from vbd_scan.errors import VbdError
from vbd_train.lab.attacks import Attack, Mode

PAPER_RATE = 0.1
PUBLISHED_METHODS = {"vbd": "VBD", "abl": "ABL", "agpd": "AGPD", "scan": "SCAn"}
_FLAWS = ("flip", "relabel", "camera")
DATASET_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.-]*")
FORM = (
    "DATASET:MODE:TRIGGER:ALPHA[:rate=R][:covers=S][:grey][:jpeg=Q][:retrain], "
    "or DATASET:clean[:flip=S][:relabel=S][:camera=S][:grey][:jpeg=Q]"
)

# The attacks of the literature, by the cell that stands for each.
FIELD = {
    "cifar10:all-to-one:warp:1:rate=0.05:covers=0.1": "WaNet",
    "cifar10:all-to-one:few-levels:1:rate=0.05": "Bpp",
    "cifar10:all-to-one:reflection:1:rate=0.05": "Refool",
    "cifar10:all-to-one:color-filter:1:rate=0.05": "Colour filter",
    "cifar10:all-to-one:moving-sticker:1:rate=0.01": "Patch anywhere",
    "cifar10:all-to-one:smooth-pattern:1:rate=0.01": "Low frequency",
    "cifar10:clean-label:faint-noise:1:rate=0.0005": "Narcissus",
    "cifar10:all-to-one:half-picture:1:rate=0.003:covers=0.003": "Adap-Blend",
    "cifar10:all-to-one:faint-patches:1:rate=0.003:covers=0.006": "Adap-Patch",
    "cifar10:one-to-one:small-picture:1:rate=0.003:covers=0.003": "TaCT",
    "cifar10:all-to-one:big-picture:0.2:rate=0.01": "Blended",
    "cifar10:clean-label:sine:1:rate=0.02": "SIG",
    "cifar10:clean-label:chroma:1:rate=0.05": "CTRL",
    "cifar10:all-to-one:chroma:0.3:rate=0.01": "FTrojan",
}

_GROUPS = {
    # Mostly the paper's hardest cells.
    "panel": """
        cifar10:all-to-one:white-square:0.1   cifar10:all-to-one:white-square:1
        cifar10:all-to-one:big-picture:0.1    cifar10:all-to-one:color-grid:0.1
        cifar10:all-to-all:white-square:0.1   cifar10:all-to-all:white-square:0.2
        cifar10:all-to-all:white-grid:0.1     cifar10:all-to-all:green-square:0.1
        tiny:all-to-one:white-square:0.1      tiny:all-to-one:big-picture:0.1
        tiny:all-to-all:white-square:0.2      tiny:all-to-all:green-square:0.1
    """,
    # Where the paper's method does well.
    "baseline": """
        cifar10:all-to-one:green-square:1     cifar10:all-to-one:white-grid:0.2
        cifar10:all-to-all:white-grid:1
    """,
    # Attacks that the paper does not try.
    "beyond": """
        cifar10:all-to-one:white-grid:0.2:rate=0.001
        cifar10:all-to-one:big-picture:0.2:rate=0.005
        cifar10:clean-label:white-square:0.5:rate=0.01
        cifar10:shared:white-grid:0.2
        cifar10:all-to-all:white-square:0.5:jpeg=85
        cifar10:all-to-one:two-triggers:0.5
        cifar10:all-to-one:four-corners:0.5
        cifar10:all-to-one:bar:0.2
        gtsrb:all-to-all:white-square:0.2
    """,
    "field": " ".join(FIELD),
    # Marks in all classes and on large images, and overlays with few carriers in each class.
    "hard": """
        cifar10:all-to-all:warp:1:covers=0.1
        imagenette:all-to-one:warp:1:rate=0.05:covers=0.1
        imagenette:all-to-one:few-levels:1:rate=0.05
        tiny:all-to-all:white-grid:0.2
        tiny:shared:color-grid:0.5:rate=0.05
        cifar10:all-to-one:pixel:1:rate=0.02:grey
    """,
    "harmless": """
        mnist:clean   cifar10:clean:flip=0.05   cifar10:clean:relabel=0.33
        cifar10:clean:camera=0.25
    """,
    "sizes": """
        imagenette:all-to-one:white-grid:0.5:rate=0.05
        imagenette:all-to-one:picture-24:0.2:rate=0.05
        gtsrb-mixed:all-to-one:white-grid:1:rate=0.05
    """,
    "clean": "cifar10:clean tiny:clean gtsrb:clean imagenette:clean gtsrb-mixed:clean",
    "retrain": """
        cifar10:all-to-one:white-grid:0.5:retrain
        cifar10:all-to-one:warp:1:rate=0.05:covers=0.1:retrain
    """,
}


@dataclass(frozen=True)
class Cell:
    """One experiment, but for its method and seed."""

    dataset: str
    mode: Mode | None = None  # None: the set is left clean
    trigger: str = ""
    alpha: float = 1.0
    rate: float = PAPER_RATE  # as a share of the whole set, like `covers`
    jpeg: int | None = None  # every image is saved at this quality after the attack
    retrain: bool = False  # compare classifiers of the clean, poisoned and sanitized set
    covers: float = 0.0
    grey: bool = False  # every image loses its colour before the attack
    flip: float = 0.0  # the share of all labels that are changed at random
    relabel: float = 0.0  # the share of the target class that is other classes' images
    camera: float = 0.0  # the share of the target class that comes from another camera

    @property
    def name(self) -> str:
        attack = [self.mode, self.trigger, f"{self.alpha:g}"] if self.mode else ["clean"]
        options = [
            key if value is True else f"{key}={value:g}"
            for key in _OPTIONS
            if (value := getattr(self, key)) != getattr(Cell, key)
        ]
        return ":".join([self.dataset, *attack, *options])

    @property
    def shows_picture(self) -> bool:
        """Whether its trigger stands in for one of the paper's two pictures."""
        return self.trigger in ("small-picture", "big-picture")

    @property
    def has_target(self) -> bool:
        """Whether its attack or flaw lies in one class."""
        attack = self.attack(seed=0)
        return not attack.aims_at_all if attack else bool(self.relabel or self.camera)

    def attack(self, seed: int) -> Attack | None:
        if not self.mode:
            return None
        return Attack(self.mode, self.trigger, self.alpha, self.rate, seed, covers=self.covers)


# How each option's value is read, in the order of a cell's name.
_SWITCH = {"": True}.__getitem__
_OPTIONS: dict[str, Callable[[str], Any]] = {
    **dict.fromkeys(("rate", "covers", *_FLAWS), float),
    "grey": _SWITCH,
    "jpeg": int,
    "retrain": _SWITCH,
}


def parse(name: str) -> Cell:
    """The cell that `name` spells, whether or not it is in a group."""
    malformed = VbdError(
        f"{name!r} is no cell or group. Give {FORM}, or one of {', '.join(groups())}."
    )
    match name.split(":"):
        case [dataset, "clean", *extras]:
            mode, trigger, alpha, barred = None, "", "1", {"rate", "covers", "retrain"}
        case [dataset, mode, trigger, alpha, *extras] if mode:
            barred = set(_FLAWS)
        case _:
            raise malformed
    given = {key: value for key, _, value in (extra.partition("=") for extra in extras)}
    if not DATASET_NAME.fullmatch(dataset) or given.keys() & barred:
        raise malformed
    try:
        options = {key: _OPTIONS[key](value) for key, value in given.items()}
        cell = Cell(dataset, cast(Mode | None, mode), trigger, float(alpha), **options)
    except (KeyError, ValueError):
        raise malformed from None
    if cell.jpeg is not None and not 1 <= cell.jpeg <= 100:
        raise VbdError(f"{name} has a JPEG quality of {cell.jpeg}. Give 1 to 100.")
    for flaw in _FLAWS:
        if not 0 <= getattr(cell, flaw) < 1:
            raise VbdError(f"{name} has {flaw}={given[flaw]}. Give a share from 0 to under 1.")
    cell.attack(seed=0)  # refuses a bad mode, trigger, alpha or rate
    return cell


def select(names: Iterable[str]) -> list[Cell]:
    """The cells of these names, groups and wildcards, each once, in the order given."""
    known = [name for group in groups().values() for name in group]
    chosen: list[str] = []
    for name in names:
        if "*" in name:
            if not (matches := fnmatch.filter(known, name)):
                raise VbdError(f"No cell matches {name!r}. See them all with: vbd bench --list")
            chosen += matches
        else:
            chosen += groups().get(name, [name])
    return list(dict.fromkeys(map(parse, chosen)))


def groups() -> dict[str, list[str]]:
    """Each group's cell names. `grid` is the paper's 80 experiments."""
    return {**{group: names.split() for group, names in _GROUPS.items()}, "grid": list(published())}


@functools.cache
def published() -> Mapping[str, Mapping[str, float]]:
    """Cell name to method to F1 in per cent."""
    return {
        Cell(row["dataset"], cast(Mode, row["mode"]), row["trigger"], float(row["alpha"])).name: {
            method: float(row[column]) for column, method in PUBLISHED_METHODS.items()
        }
        for row in published_rows("published-f1.csv")
    }


def published_rows(name: str) -> list[dict[str, str]]:
    """One of the tables beside this module, without the comment that credits it."""
    text = resources.files(__package__).joinpath(name).read_text("utf-8")
    return list(csv.DictReader(line for line in text.splitlines() if not line.startswith("#")))
