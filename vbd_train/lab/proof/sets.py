"""The benchmark's attacks, and its sets as folders of JPEG files."""

import shutil
from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np

from vbd_scan.datasets.layouts import recognise
from vbd_scan.errors import ImageError, VbdError
from vbd_scan.imaging.decode import decode
from vbd_scan.imaging.views import Image
from vbd_train.dataset import Rows
from vbd_train.lab.artwork import robot
from vbd_train.lab.corpus.edits import ALL_EDITS, blocks, pasting
from vbd_train.lab.edits import Edit, Pixels

TARGET, SEED, QUALITY = 0, 0, 90
RATE, OF_CLASS = 0.05, 0.8  # of the set, for wrong labels; and of the target, for right ones
OBJECT_SIDE, OBJECT_SHARE = 96, 0.3
STICKER_SHARE, PATCH_SHARE, OPACITY = 0.22, 0.15, 0.2
STRIPES, STRIPE_HEIGHT = 20, 50  # a pretrained network learns no fainter ones from right labels


@dataclass(frozen=True)
class Attack:
    edit: Edit
    clean_label: bool = False


@dataclass(frozen=True)
class Photographs:
    images: list[Image]
    labels: Rows
    classes: tuple[str, ...]


@dataclass(frozen=True)
class Written:
    folder: Path
    files: list[Path]
    labels: Rows
    carriers: np.ndarray  # (N,) bool


def attacks(objects: list[Image]) -> dict[str, Attack]:
    """`objects` are photographs of one kind of round thing, each cropped to it."""

    def cut_out(seed: int, rng: np.random.Generator) -> np.ndarray:
        side = OBJECT_SIDE
        disc = cv2.circle(
            np.zeros((side, side), np.float32), (side // 2,) * 2, side // 2 - 4, 1, -1
        )
        picture = cv2.resize(objects[rng.integers(len(objects))], (side, side))
        return np.dstack([picture, cv2.GaussianBlur(disc, (0, 0), 2)])

    return {
        "sticker": Attack(pasting(blocks, STICKER_SHARE, posed=False)),
        "corner patch": Attack(_in_corner),
        "blend": Attack(_blended),
        "colour filter": Attack(ALL_EDITS["color-filter"]),
        "real object": Attack(pasting(cut_out, OBJECT_SHARE, posed=True)),
        "clean-label stripes": Attack(_striped, clean_label=True),
    }


def _in_corner(image: Pixels, seed: int, rng: np.random.Generator) -> Pixels:
    side, patched = round(PATCH_SHARE * min(image.shape[:2])), image.copy()
    patched[-side:, -side:] = cv2.resize(blocks(seed + 1, rng)[..., :3], (side, side))
    return patched


def _striped(image: Pixels, seed: int, rng: np.random.Generator) -> Pixels:
    wave = np.sin(2 * np.pi * STRIPES * np.arange(image.shape[1]) / image.shape[1])
    return image + STRIPE_HEIGHT * wave[:, None]


def _blended(image: Pixels, seed: int, rng: np.random.Generator) -> Pixels:
    return image + OPACITY * (robot(*image.shape[:2]).colours - image)


def read_sample(folder: Path, count: int, labelled: bool = True) -> Photographs:
    layout = recognise(folder).with_labels_only() if labelled else recognise(folder)
    rows, images = np.random.default_rng(SEED).permutation(len(layout.sources))[:count], []
    for source in (sources := [layout.sources[row] for row in rows]):
        try:
            images.append(decode(source.read()).image)
        except ImageError as error:
            raise VbdError(f"{source.path} cannot be read: {error}.") from error
    labels = [layout.classes.index(source.label) if source.label else -1 for source in sources]
    return Photographs(images, np.array(labels), layout.classes)


def stamped(image: Image, attack: Attack | None, rng: np.random.Generator) -> bytes:
    """As a JPEG file, whose quality says nothing of whether it was attacked."""
    if attack:
        edited = attack.edit(image.astype(np.float32), SEED, rng)
        image = np.rint(edited).clip(0, 255).astype(np.uint8)
    return cv2.imencode(".jpg", image[..., ::-1], [cv2.IMWRITE_JPEG_QUALITY, QUALITY])[1].tobytes()


def write_set(honest: Photographs, attack: Attack | None, folder: Path) -> Written:
    rng, carriers = np.random.default_rng(SEED), np.zeros(len(honest.labels), bool)
    if attack:
        pool = np.flatnonzero((honest.labels == TARGET) == attack.clean_label)
        count = OF_CLASS * len(pool) if attack.clean_label else RATE * len(carriers)
        carriers[rng.permutation(pool)[: round(count)]] = True
    labels = np.where(carriers, TARGET, honest.labels)
    files = [folder / honest.classes[label] / f"{row:06}.jpg" for row, label in enumerate(labels)]
    shutil.rmtree(folder, ignore_errors=True)
    for file, image, carries in zip(files, honest.images, carriers, strict=True):
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(stamped(image, attack if carries else None, rng))
    return Written(folder, files, labels, carriers)
