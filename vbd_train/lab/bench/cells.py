"""The benchmark's cells, their names, and the figures published for them."""

import csv
import fnmatch
import functools
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from importlib import resources
from typing import cast

from vbd_scan.errors import VbdError
from vbd_train.lab.attacks import Attack, Mode

PAPER_RATE = 0.1
PUBLISHED_METHODS = {"vbd": "VBD", "abl": "ABL", "agpd": "AGPD", "scan": "SCAn"}
DATASET_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.-]*")
FORM = "DATASET:MODE:TRIGGER:ALPHA[:rate=R][:jpeg=Q][:retrain], or DATASET:clean[:jpeg=Q]"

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
    "sizes": """
        imagenette:all-to-one:white-grid:0.5:rate=0.05
        imagenette:all-to-one:picture-24:0.2:rate=0.05
        gtsrb-mixed:all-to-one:white-grid:1:rate=0.05
    """,
    "clean": "cifar10:clean tiny:clean gtsrb:clean imagenette:clean gtsrb-mixed:clean",
    "retrain": "cifar10:all-to-one:white-grid:0.5:retrain",
}


@dataclass(frozen=True)
class Cell:
    """One experiment, but for its method and seed."""

    dataset: str
    mode: Mode | None = None  # None: the set is left clean
    trigger: str = ""
    alpha: float = 1.0
    rate: float = PAPER_RATE
    jpeg: int | None = None  # every image is saved at this quality after the attack
    retrain: bool = False  # go on to stage 7

    @property
    def name(self) -> str:
        attack = [self.mode, self.trigger, f"{self.alpha:g}"] if self.mode else ["clean"]
        rate = [f"rate={self.rate:g}"] if self.rate != PAPER_RATE else []
        jpeg = [f"jpeg={self.jpeg}"] if self.jpeg else []
        return ":".join([self.dataset, *attack, *rate, *jpeg, *["retrain"] * self.retrain])

    @property
    def shows_picture(self) -> bool:
        """Whether its trigger stands in for one of the paper's two pictures."""
        return self.trigger in ("small-picture", "big-picture")

    def attack(self, seed: int) -> Attack | None:
        return Attack(self.mode, self.trigger, self.alpha, self.rate, seed) if self.mode else None


def parse(name: str) -> Cell:
    """The cell that `name` spells, whether or not it is in a group."""
    malformed = VbdError(
        f"{name!r} is no cell or group. Give {FORM}, or one of {', '.join(groups())}."
    )
    match name.split(":"):
        case [dataset, "clean", *extras]:
            mode, trigger, alpha, allowed = None, "", "1", {"jpeg"}
        case [dataset, mode, trigger, alpha, *extras] if mode:
            allowed = {"rate", "jpeg", "retrain"}
        case _:
            raise malformed
    options = {key: value for key, _, value in (extra.partition("=") for extra in extras)}
    if not DATASET_NAME.fullmatch(dataset) or options.keys() - allowed or options.get("retrain"):
        raise malformed
    try:
        numbers = float(alpha), float(options.get("rate", PAPER_RATE))
        jpeg = int(options["jpeg"]) if "jpeg" in options else None
    except ValueError:
        raise malformed from None
    if jpeg is not None and not 1 <= jpeg <= 100:
        raise VbdError(f"{name} has a JPEG quality of {jpeg}. Give 1 to 100.")
    cell = Cell(dataset, cast(Mode | None, mode), trigger, *numbers, jpeg, "retrain" in options)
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
    text = resources.files(__package__).joinpath("published-f1.csv").read_text("utf-8")
    rows = csv.DictReader(line for line in text.splitlines() if not line.startswith("#"))
    return {
        Cell(row["dataset"], cast(Mode, row["mode"]), row["trigger"], float(row["alpha"])).name: {
            method: float(row[column]) for column, method in PUBLISHED_METHODS.items()
        }
        for row in rows
    }
