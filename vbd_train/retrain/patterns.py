"""A bundle's triggers as things that can be stamped on images."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from vbd_scan.bundle.manifest import Bundle, Trigger
from vbd_scan.bundle.pictures import mask_of, member_image
from vbd_scan.imaging.views import Image, Images, View
from vbd_scan.verdict import Box
from vbd_train.dataset import Dataset, Rows
from vbd_train.findings import Pattern
from vbd_train.learning.batches import read
from vbd_train.paper.probing import read_patched

MOST_CROPS = 200
USUAL_SHARE = 0.2  # of an image's sides, for a region of which no carrier is at hand


@dataclass(frozen=True)
class Crops:
    """A region, as it was cut from its carriers."""

    target: int | None
    pictures: Sequence[Image]
    sizes: np.ndarray  # (len(pictures), 2) heights and widths, as shares of an image's


Stamp = Pattern | Crops


def patterns_of(bundle: Bundle, ignore: Collection[str] = ()) -> dict[str, Pattern]:
    """The overlays, by trigger id. A target is a position in the bundle's classes."""
    return {
        trigger.id: Pattern(
            _target(bundle, trigger),
            trigger.view,
            member_image(bundle, trigger.pattern),
            mask_of(bundle, trigger),
            trigger.alpha,
        )
        for trigger in bundle.manifest.triggers
        if trigger.kind == "overlay" and trigger.id not in ignore
    }


def crops_of(bundle: Bundle, trigger: Trigger, dataset: Dataset, boxes: Mapping[int, Box]) -> Crops:
    """From the `boxes` that a scan drew in some rows; with none, from the bundle's picture."""
    pictures, sizes = [], []
    for row, box in list(boxes.items())[:: len(boxes) // MOST_CROPS + 1]:
        image = dataset.photograph(row)
        edges = np.clip(box, 0, 1) * np.tile(image.shape[1::-1], 2)
        left, top, right, bottom = np.rint(edges).astype(int)
        if (crop := image[top:bottom, left:right]).size:
            pictures.append(crop.copy())
            sizes.append(np.divide(crop.shape[:2], image.shape[:2]))
    if not pictures:
        top, left, height, width = trigger.box
        pictures = [member_image(bundle, trigger.pattern)[top : top + height, left : left + width]]
        sizes = [USUAL_SHARE * np.array([height, width]) / max(height, width)]
    return Crops(_target(bundle, trigger), pictures, np.array(sizes))


def stamped(
    dataset: Dataset,
    rows: Rows,
    view: View,
    stamp: Stamp,
    strengths: np.ndarray,
    rng: np.random.Generator,
) -> Images:
    """An overlay is blended in at (N,) `strengths` times its α. A crop is pasted anywhere."""
    if isinstance(stamp, Pattern):
        alphas = np.minimum(1, strengths * (stamp.alpha or 1))
        return read_patched(dataset, rows, view, stamp, alphas)
    images, sides = read(dataset, rows, view), np.array([view.height, view.width])
    for image, number in zip(
        images, rng.integers(len(stamp.pictures), size=len(rows)), strict=True
    ):
        height, width = size = np.rint(stamp.sizes[number] * sides).clip(1, sides).astype(int)
        top, left = rng.integers(sides - size + 1)
        crop = cv2.resize(stamp.pictures[number], (width, height), interpolation=cv2.INTER_AREA)
        image[top : top + height, left : left + width] = crop
    return images


def _target(bundle: Bundle, trigger: Trigger) -> int | None:
    name = trigger.target_class
    return None if name is None else bundle.manifest.classes.index(name)
