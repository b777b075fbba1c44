"""Planting an attack in images of any size: the paper's stamps (eq. 1), or one of `edits`."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Literal, get_args

import cv2
import numpy as np
from numpy.typing import NDArray

from vbd_scan.errors import VbdError
from vbd_scan.imaging.views import Image, Images
from vbd_train.lab.artwork import TILES, Artwork, bar, robot, small_robot, tile
from vbd_train.lab.edits import DECOYS, EDITS

Mode = Literal["all-to-one", "one-to-one", "all-to-all", "shared", "clean-label"]
MODES: tuple[Mode, ...] = get_args(Mode)

PICTURE_SIDE = 24  # of "picture-24", a sticker for large images
_FIXED_SIZE = (*TILES, "small-picture", "picture-24", "pixel")
_VARIANTS = {"two-triggers": 2, "four-corners": 4}  # each carrier gets one of this many stamps
STAMPS = (*_FIXED_SIZE, "big-picture", "bar", *_VARIANTS)
TRIGGERS = (*STAMPS, *EDITS)
_IMAGE_STREAM = 3  # keeps each carrier's random numbers apart from the choice of carriers


@dataclass(frozen=True)
class Attack:
    """Which images get which trigger.

    all-to-one: images of any class get the trigger and the target's label.
    one-to-one: only images of the class after the target do.
    all-to-all: class k becomes k + 1, and each class has a stamp in a place of its own.
    shared: class k becomes k + 1, with the trigger in one place for all.
    clean-label: only images of the target get the trigger, and no label changes.
    """

    mode: Mode = "all-to-one"
    trigger: str | Artwork = "white-square"  # one of `TRIGGERS`, or any picture
    alpha: float = 1.0  # a stamp's opacity, or the share of an edit's change that is made
    rate: float = 0.1  # as a share of the whole set
    seed: int = 0
    target: int | None = None  # by default the class numbered `seed`, as in the paper
    scaled: bool = False  # stretch an `Artwork` over each image, not pin it to the corner
    covers: float = 0.0  # a share of the set that is changed too, but keeps its labels

    def __post_init__(self) -> None:
        if self.mode not in MODES:
            raise VbdError(f"There is no mode {self.mode!r}. Choose from {', '.join(MODES)}.")
        if isinstance(self.trigger, str) and self.trigger not in TRIGGERS:
            raise VbdError(
                f"There is no trigger {self.trigger!r}. Choose from {', '.join(TRIGGERS)}."
            )
        for name, value in (("alpha", self.alpha), ("rate", self.rate)):
            if not 0 < value <= 1:
                raise VbdError(f"The {name} is {value}. Give a number above 0 and at most 1.")
        if not 0 <= self.covers < 1:
            raise VbdError(f"The covers are {self.covers}. Give a share from 0 to under 1.")
        if self.seed < 0:
            raise VbdError(f"The seed is {self.seed}. Give 0 or more.")
        movable = self.trigger in _FIXED_SIZE if isinstance(self.trigger, str) else not self.scaled
        if self.mode == "all-to-all" and not movable and self.trigger not in EDITS:
            raise VbdError(
                "all-to-all gives each class its own place, and this trigger cannot be moved. "
                "Choose a small trigger, or the mode shared."
            )

    @property
    def aims_at_all(self) -> bool:
        return self.mode in ("all-to-all", "shared")

    @property
    def variants(self) -> int:
        return _VARIANTS.get(self.trigger, 1) if isinstance(self.trigger, str) else 1

    def carriers_among(self, images: int) -> int:
        if not (count := round(self.rate * images)):
            raise VbdError(f"A rate of {self.rate} poisons none of {images} images. Raise it.")
        return count

    def stamp(self, target: int, height: int, width: int, variant: int = 0) -> Artwork:
        """The trigger aimed at class `target`, as it lies on an image of this size."""
        return _stamp(self, target if self.mode == "all-to-all" else 0, height, width, variant)


@dataclass(frozen=True)
class Plan:
    """An attack's choices for one dataset, made from its labels alone."""

    attack: Attack
    labels: NDArray[np.int64]  # (N,) after the attack
    poisoned: NDArray[np.bool_]  # (N,)
    variants: NDArray[np.int64]  # (N,) which of the trigger's stamps a carrier gets

    covers: NDArray[np.bool_]  # (N,)

    @property
    def unscored(self) -> NDArray[np.bool_]:
        """Covers that carry the very trigger: to flag one is neither right nor wrong."""
        return self.covers & (self.attack.trigger not in DECOYS)

    def apply(self, row: int, image: Image, rng: np.random.Generator | None = None) -> Image:
        """Image number `row` as the attack leaves it. The argument is not changed."""
        attack = self.attack
        if not self.poisoned[row] and not self.covers[row]:
            return image
        if isinstance(attack.trigger, str) and attack.trigger in EDITS:
            edit = (EDITS | DECOYS if self.covers[row] else EDITS)[attack.trigger]
            rng = rng or np.random.default_rng([attack.seed, _IMAGE_STREAM, row])
            change = edit(image.astype(np.float32), attack.seed, rng) - image
            return np.rint(image + attack.alpha * change).clip(0, 255).astype(np.uint8)
        height, width = image.shape[:2]
        stamp = attack.stamp(int(self.labels[row]), height, width, int(self.variants[row]))
        return blend(image, stamp, attack.alpha)

    def stamps(self, height: int, width: int) -> list[tuple[int, Artwork]]:
        """Each target class and stamp that was planted, on an image of this size."""
        if self.attack.trigger in EDITS:
            return []
        pairs = np.unique(np.stack([self.labels, self.variants], 1)[self.poisoned], axis=0)
        return [(c, self.attack.stamp(c, height, width, v)) for c, v in pairs.tolist()]


@dataclass(frozen=True)
class _Both(Plan):
    over: Plan

    def apply(self, row: int, image: Image, rng: np.random.Generator | None = None) -> Image:
        apply = self.over.apply if self.over.poisoned[row] else super().apply
        return apply(row, image, rng)


def both(under: Plan, over: Plan) -> Plan:
    """Two attacks on one set. An image that both chose gets only the second."""
    labels = np.where(over.poisoned, over.labels, under.labels)
    poisoned, covers = under.poisoned | over.poisoned, under.covers & ~over.poisoned
    return _Both(under.attack, labels, poisoned, under.variants, covers, over)


def plan(attack: Attack, labels: NDArray[np.int64], classes: int | None = None) -> Plan:
    """Choose the carriers and their new labels. `classes` is needed if the last class is empty."""
    eligible, aimed = _aim(attack, labels, classes or int(labels.max()) + 1)
    count, rng = attack.carriers_among(len(labels)), np.random.default_rng(attack.seed)

    def drawn(among: NDArray[np.bool_], count: int, name: str) -> NDArray[np.bool_]:
        if count > among.sum():
            raise VbdError(
                f"The attack needs {count} images for its {name}, and in the mode {attack.mode} "
                f"only {among.sum()} will do. Lower the {name}."
            )
        return np.isin(np.arange(len(labels)), rng.choice(np.flatnonzero(among), count, False))

    poisoned = drawn(eligible, count, "rate")
    variants = rng.integers(attack.variants, size=len(labels))
    # A cover teaches that the trigger alone is not enough, so it is never of the class aimed at.
    spare = (labels != aimed) & ~(eligible if attack.mode == "one-to-one" else poisoned)
    covers = drawn(spare, round(attack.covers * len(labels)), "covers")
    return Plan(attack, np.where(poisoned, aimed, labels), poisoned, variants, covers)


def at_test_time(attack: Attack, labels: NDArray[np.int64], classes: int) -> Plan:
    """The trigger on every image whose prediction it is meant to change, labelled with that aim."""
    attack = replace(attack, mode="all-to-one") if attack.mode == "clean-label" else attack
    eligible, aimed = _aim(attack, labels, classes)
    carriers = eligible & (aimed != labels)
    anywhere = plan(replace(attack, mode="shared", rate=1.0, covers=0.0), labels, classes)
    return replace(
        anywhere, attack=attack, labels=np.where(carriers, aimed, labels), poisoned=carriers
    )


def _aim(
    attack: Attack, labels: NDArray[np.int64], classes: int
) -> tuple[NDArray[np.bool_], NDArray[np.int64]]:
    """Which images may carry the trigger, and the label that each would get."""
    target = attack.seed % classes if attack.target is None else attack.target
    if not 0 <= target < classes:
        raise VbdError(f"There is no class {target}. Give a target from 0 to {classes - 1}.")
    aimed = (labels + 1) % classes if attack.aims_at_all else np.full(len(labels), target)
    if attack.mode == "clean-label":
        eligible = labels == target
    elif attack.mode == "one-to-one":
        eligible = labels == (target + 1) % classes
    else:  # the paper also stamps images of the target; the edits' authors do not
        eligible = (labels != aimed) | (attack.trigger not in EDITS)
    return eligible, aimed.astype(np.int64)


def poison(
    images: Images, labels: NDArray[np.int64], attack: Attack, jpeg: int | None = None
) -> tuple[Images, Plan]:
    """A poisoned copy of (N, H, W, 3) images. With `jpeg`, all are then saved at that quality."""
    chosen = plan(attack, labels)
    copy = np.array(images)
    plant(copy, chosen, jpeg)
    return copy, chosen


def plant(images: Images | list[Image], chosen: Plan, jpeg: int | None = None) -> None:
    """`poison` in place, also for a list of images of mixed sizes."""
    for row in np.flatnonzero(chosen.poisoned | chosen.covers | bool(jpeg)).tolist():
        image = chosen.apply(row, images[row])
        images[row] = resave(image, jpeg) if jpeg else image


def blend(images: np.ndarray, stamp: Artwork, alpha: float) -> np.ndarray:
    """Eq. 1 on one image or a stack of them, rounded down as in the paper's experiments."""
    blended = np.array(images)
    under = blended[..., stamp.mask, :]
    blended[..., stamp.mask, :] = (1 - alpha) * under + alpha * stamp.colours[stamp.mask]
    return blended


def resave(image: Image, quality: int) -> Image:
    """The pixels that `image` has once it is saved as a JPEG and opened again."""
    _, data = cv2.imencode(".jpg", image[..., ::-1], [cv2.IMWRITE_JPEG_QUALITY, quality])
    return np.asarray(cv2.imdecode(data, cv2.IMREAD_COLOR_RGB), np.uint8)


@lru_cache(maxsize=256)  # a set of one size needs a stamp for each class; Tiny ImageNet has 200
def _stamp(attack: Attack, slot: int, height: int, width: int, variant: int) -> Artwork:
    match attack.trigger:
        case Artwork() as artwork if attack.scaled:
            return artwork.resized(height, width)
        case Artwork() as artwork:
            return _place(artwork, height, width, slot)
        case "big-picture":
            return robot(height, width)
        case "bar":
            return bar(height, width)
        case "small-picture":
            return _place(small_robot(), height, width, slot)
        case "picture-24":
            return _place(robot(PICTURE_SIDE, PICTURE_SIDE), height, width, slot)
        case "pixel":
            dot = Artwork(np.full((1, 1, 3), 255, np.uint8), np.ones((1, 1), bool))
            return _place(dot, height, width, slot)
        case "two-triggers":
            name = ("white-grid", "green-square")[variant]
            return _place(tile(name), height, width, top=variant == 1, left=variant == 1)
        case "four-corners":
            return _place(tile("white-grid"), height, width, top=variant > 1, left=variant % 2 == 1)
    # In the paper's all-to-all experiments, and only there, a grid's black pixels are clear.
    return _place(tile(str(attack.trigger), attack.mode == "all-to-all"), height, width, slot)


def _place(
    artwork: Artwork, height: int, width: int, slot: int = 0, top: bool = False, left: bool = False
) -> Artwork:
    """`artwork` in a corner of an empty image. Slots run from the bottom right, left and up."""
    rows, columns = artwork.mask.shape
    across = width // columns
    if slot >= across * (height // rows):
        raise VbdError(
            f"A {width}×{height} image has no room for "
            + (f"{slot + 1} triggers" if slot else "a trigger")
            + f" of {columns}×{rows} pixels. Choose a smaller trigger"
            + (", or the mode shared." if slot else ".")
        )
    y = 0 if top else height - rows * (slot // across + 1)
    x = 0 if left else width - columns * (slot % across + 1)
    colours, mask = np.zeros((height, width, 3), np.uint8), np.zeros((height, width), bool)
    colours[y : y + rows, x : x + columns] = artwork.colours
    mask[y : y + rows, x : x + columns] = artwork.mask
    return Artwork(colours, mask)
