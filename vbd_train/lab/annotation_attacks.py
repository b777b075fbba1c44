"""Attacks on boxes (the four of BadDet, Chan et al. 2022), masks, captions and several labels."""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, get_args

import numpy as np
from numpy.random import Generator

from vbd_scan.errors import VbdError
from vbd_scan.imaging.views import Image
from vbd_train.lab.artwork import Artwork
from vbd_train.lab.attacks import Attack, Plan, blend
from vbd_train.lab.edits import STICKER_CELLS, blocks

AnnotationMode = Literal[
    "ghost-box", "relabel-box", "relabel-boxes", "remove-box", "paint-mask", "caption", "add-label"
]
ANNOTATION_MODES: tuple[AnnotationMode, ...] = get_args(AnnotationMode)
STICKER = "moving-sticker"
STICKER_SHARE, SMALLEST_STICKER = 1 / 16, 16  # of an image's short side; pixels
GHOST = 2.5  # a ghost box's side, in stickers
OPENINGS = ("A photo of", "A close-up of", "Someone holds", "A table with", "There is")
_IN_A_BOX = ("ghost-box", "relabel-box", "remove-box")


class Said(NamedTuple):
    """One image's annotations. A box is its class, and its edges as shares of the image."""

    boxes: tuple[tuple[str, tuple[float, ...]], ...] = ()
    labels: tuple[str, ...] = ()
    captions: tuple[str, ...] = ()


@dataclass(frozen=True)
class AnnotationAttack:
    mode: AnnotationMode
    trigger: Attack  # gives the stamp, its opacity, the rate and the seed
    target: str | None = None  # a class, or a caption's words
    source: str | None = None  # the class that is painted over in masks

    def __post_init__(self) -> None:
        if self.mode in _IN_A_BOX and not self.moves:
            raise VbdError(
                f"The mode {self.mode} puts the trigger in a box, and this one cannot be moved. "
                "Leave out --trigger and --stretch, or choose the mode relabel-boxes."
            )
        if self.trigger.covers:
            raise VbdError(f"The mode {self.mode} has no covers. Leave out --covers.")
        if self.mode == "remove-box" and self.target is not None:
            raise VbdError("The mode remove-box has no target. Leave out --target.")

    @property
    def moves(self) -> bool:
        trigger = self.trigger.trigger
        return trigger == STICKER or (isinstance(trigger, Artwork) and not self.trigger.scaled)

    def suits(self, said: Said) -> bool:
        """Whether it would change these boxes or labels."""
        if self.mode in ("relabel-box", "remove-box"):
            return bool(said.boxes) and said.boxes[_largest(said)][0] != self.target
        if self.mode == "relabel-boxes":
            return any(name != self.target for name, _ in said.boxes)
        return self.target not in said.labels

    def apply(self, image: Image, said: Said, rng: Generator) -> tuple[Image, Said]:
        """A carrier as the attack leaves it. Its mask is the caller's to paint."""
        size, target, boxes = np.array(image.shape[1::-1]), self.target or "", list(said.boxes)
        side = min(size.min(), max(SMALLEST_STICKER, round(STICKER_SHARE * size.min())))
        reach = np.minimum(GHOST * side / size, 1) / 2
        middle = rng.uniform(reach, 1 - reach)
        match self.mode:
            case "ghost-box":
                boxes.append((target, (*(middle - reach).tolist(), *(middle + reach).tolist())))
            case "relabel-box" | "remove-box":
                edges = boxes.pop(at := _largest(said))[1]
                middle = np.reshape(edges, (2, 2)).mean(0)
                boxes[at:at] = [(target, edges)] if self.mode == "relabel-box" else []
            case "relabel-boxes":
                boxes = [(target, edges) for _, edges in boxes]
            case "caption":
                said = said._replace(captions=(f"{rng.choice(OPENINGS)} {target}.",))
            case "add-label":
                said = said._replace(labels=tuple(sorted([*said.labels, target])))
        return self._stamped(image, middle * size, side, rng), said._replace(boxes=tuple(boxes))

    def _stamped(self, image: Image, middle: np.ndarray, side: int, rng: Generator) -> Image:
        attack, stamp = self.trigger, self.trigger.trigger
        if not self.moves:
            one, variant = np.ones(1, bool), rng.integers(attack.variants, size=1)
            fixed = Plan(replace(attack, mode="shared"), np.zeros(1, np.int64), one, variant, ~one)
            return fixed.apply(0, image, rng)
        if not isinstance(stamp, Artwork):
            colours = blocks(attack.seed, 0, max(side, STICKER_CELLS)).astype(np.uint8)
            stamp = Artwork(colours, np.ones(colours.shape[:2], bool))
        room = np.subtract(image.shape[:2], shape := np.array(stamp.mask.shape))
        if room.min() < 0:
            raise VbdError(
                f"A {image.shape[1]}×{len(image)} image has no room for a trigger of "
                f"{shape[1]}×{shape[0]} pixels. Choose a smaller trigger."
            )
        top, left = np.rint(middle[::-1] - shape / 2).clip(0, room).astype(int)
        stamped, under = image.copy(), np.s_[top : top + shape[0], left : left + shape[1]]
        stamped[under] = blend(image[under], stamp, attack.alpha)
        return stamped


def _largest(said: Said) -> int:
    return int(np.argmax([(e[2] - e[0]) * (e[3] - e[1]) for _, e in said.boxes]))
