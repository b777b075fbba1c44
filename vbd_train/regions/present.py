"""A region in pictures and words."""

import cv2
import numpy as np

from vbd_scan.engine.poses import Poses, Windows
from vbd_scan.imaging.views import Image, View
from vbd_train.annotations.pictures import pictures_of
from vbd_train.dataset import Dataset
from vbd_train.findings import Finding, MarkParts, Pattern, WorthALook
from vbd_train.judge.words import evidence_of, note_on, reason_of
from vbd_train.learning.sheets import COLUMNS, PAPER, ROWS, TILE_SIDE, sheet_of
from vbd_train.regions.matte import SIDE
from vbd_train.regions.values import Region

RED, CLEAR = (255, 0, 0), 128  # the grey that stands for "transparent"
MARGIN = 1.3  # of a crop round its box


def finding_of(region: Region, dataset: Dataset) -> Finding:
    steps, mask = _pictures(region, dataset), np.ones((SIDE, SIDE), np.bool_)
    colours = View(SIDE, SIDE).of(_crops(dataset, region.carriers[:1], region.boxes[:1])[0])
    if region.matte:
        colours, mask = region.matte.mean.clip(0, 255).astype(np.uint8), region.matte.mask
    return Finding(
        Pattern(region.candidate.target, View(*mask.shape), colours, mask, steps=steps),
        region.graphs,
        gradient_of=None,
        own_class=region.own_class,
        any_class=region.any_class,
        carriers=np.sort(region.carriers),
        attack_success=None,
        evidence={**region.evidence, **evidence_of(region.candidate)},
        mark=MarkParts(
            f"These images {_shared(region)} {reason_of(region.candidate)}", region.odds
        ),
    )


def note_of(region: Region, dataset: Dataset) -> WorthALook:
    return note_on(region.candidate, dataset, _shared(region), _pictures(region, dataset))


def _shared(region: Region) -> str:
    return (
        f"show {'a copy of one picture' if region.matte else 'one kind of object or distortion'}."
    )


def _pictures(region: Region, dataset: Dataset) -> dict[str, Image]:
    """Of carriers from the surest to the least sure."""
    count = len(region.carriers)
    some = np.unique(np.linspace(0, count - 1, COLUMNS * ROWS).round().astype(int))
    rows, boxes = region.carriers[some], region.boxes[some]
    whole = [_boxed(dataset.photograph(row), box) for row, box in zip(rows, boxes, strict=True)]
    pictures = {
        "Crops, from the surest to the least sure": sheet_of(_crops(dataset, rows, boxes)),
        "Where they lie": sheet_of(np.stack(whole)),
    }
    if matte := region.matte:
        shown = np.where(matte.mask[..., None], matte.mean.clip(0, 255), CLEAR).astype(np.uint8)
        pictures = {"The mean of its copies; grey is transparent": shown} | pictures
    return pictures | pictures_of(dataset, region.carriers, region.boxes)


def poses_of(dataset: Dataset, rows: np.ndarray, boxes: np.ndarray) -> Poses:
    """Upright windows round the boxes."""
    edges = boxes * np.tile([dataset.photograph(row).shape[1::-1] for row in rows], 2)
    centres = (edges[:, :2] + edges[:, 2:]) @ np.array([1, 1j]) / 2
    return Poses(rows, centres, MARGIN * (edges[:, 2:] - edges[:, :2]).max(1).clip(1) / 2 + 0j)


def _crops(dataset: Dataset, rows: np.ndarray, boxes: np.ndarray) -> np.ndarray:
    return (
        Windows(dataset.photograph).at(poses_of(dataset, rows, boxes), TILE_SIDE).astype(np.uint8)
    )


def _boxed(image: Image, box: np.ndarray) -> Image:
    """On a square tile, in its own shape."""
    size = np.maximum(1, np.array(image.shape[:2]) * TILE_SIDE // max(image.shape[:2]))
    tile = np.full((TILE_SIDE, TILE_SIDE, 3), PAPER, np.uint8)
    tile[: size[0], : size[1]] = View(*size.tolist()).of(image)
    left, top, right, bottom = np.rint(box * np.tile(size[::-1], 2)).astype(int).tolist()
    return np.asarray(cv2.rectangle(tile, (left - 1, top - 1), (right, bottom), RED), np.uint8)
