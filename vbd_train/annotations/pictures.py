"""Some images with their boxes or masks drawn in."""

import cv2
import numpy as np

from vbd_scan.imaging.views import Image, View
from vbd_train.dataset import NO_CLASS, Boxes, Dataset, Floats, Masks, Rows
from vbd_train.learning.sheets import GAP, PAPER

SHOWN, SIDE = 5, 224  # images, and pixels of each
CLOSE_UP = 5.0  # of a hit's side
RED, YELLOW, INK = (255, 0, 0), (255, 220, 0), (0, 0, 0)
FONT, LETTERS = 0.38, 30
NAMED = 0.01  # of a mask; a smaller class has no room for its name


def pictures_of(dataset: Dataset, rows: Rows, places: Floats | None = None) -> dict[str, Image]:
    """By caption. `places` are those of what the images share."""
    given, pictures = dataset.annotations, dict[str, Image]()
    if not len(rows) or not (given.boxes or given.masks):
        return pictures
    some = np.unique(np.linspace(0, len(rows) - 1, SHOWN).round().astype(int))
    hits = [(int(rows[at]), None if places is None else places[at]) for at in some]
    red = "" if places is None else "; what they share is in red"
    whole = np.array([0, 0, 1, 1.0])
    if boxes := given.boxes:
        lines = [[_boxed(dataset, boxes, row, place, whole) for row, place in hits]]
        near = [(row, place) for row, place in hits if place is not None]
        lines += [[_boxed(dataset, boxes, *hit, _around(hit[1])) for hit in near]] if near else []
        pictures[f"Their boxes, in yellow{red}"] = _sheet(lines)
    if masks := given.masks:
        above = [_boxed(dataset, None, row, place, whole) for row, place in hits]
        below = [_mask(masks, row, tile) for (row, _), tile in zip(hits, above, strict=True)]
        pictures[f"Their masks{red}"] = _sheet([above, below])
    return pictures


def _around(place: np.ndarray) -> np.ndarray:
    size = (CLOSE_UP * (place[2:] - place[:2])).clip(0.05, 1)
    start = ((place[:2] + place[2:] - size) / 2).clip(0, 1 - size)
    return np.r_[start, start + size]


def _boxed(
    dataset: Dataset, boxes: Boxes | None, row: int, place: np.ndarray | None, window: np.ndarray
) -> Image:
    image = dataset.photograph(row)
    sides = np.array(image.shape[1::-1])
    start = np.floor(window[:2] * sides).astype(int).clip(0, sides - 1)
    end = np.ceil(window[2:] * sides).astype(int).clip(start + 1, sides)
    size = np.maximum(1, (end - start) * SIDE // (end - start).max())
    tile = np.array(View(*size[::-1].tolist()).of(image[start[1] : end[1], start[0] : end[0]]))

    def draw(edges: np.ndarray, colour: tuple[int, int, int], name: str = "") -> None:
        corners = np.rint((edges.reshape(2, 2) * sides - start) * size / (end - start)).astype(int)
        if (corners[1] > 0).all() and (corners[0] < size).all():
            first, last = corners.clip(0, size - 1).tolist()
            cv2.rectangle(tile, first, last, colour, 1 if name else 2)
            _write(tile, name, first[0], first[1] - 2)

    if boxes:
        own = boxes.of(row)
        for edges, label in zip(boxes.edges[own], boxes.labels[own], strict=True):
            draw(edges, YELLOW, boxes.classes[label])
    if place is not None:
        draw(place, RED)
    return tile


def _mask(masks: Masks, row: int, tile: Image) -> Image:
    """Each class has a hue of its own, over the image in grey."""
    cells = cv2.resize(masks.maps[row], tile.shape[1::-1], interpolation=cv2.INTER_NEAREST)
    hues = np.dstack(
        [cells.astype(int) * 67 % 180, 170 * (cells != NO_CLASS), 110 + tile.mean(2) / 2]
    )
    painted = np.asarray(cv2.cvtColor(hues.astype(np.uint8), cv2.COLOR_HSV2RGB), np.uint8)
    for number, name in enumerate(masks.classes):
        if (own := cells == number).mean() >= NAMED:
            depth = cv2.distanceTransform(np.pad(own, 1).astype(np.uint8), cv2.DIST_L1, 3)
            y, x = divmod(int(depth.argmax()), depth.shape[1])
            _write(painted, name, x - 4, y + 4)
    return painted


def _write(tile: Image, text: str, x: int, y: int) -> None:
    if text := text[:LETTERS]:
        (width, height), _ = cv2.getTextSize(text, cv2.FONT_HERSHEY_SIMPLEX, FONT, 1)
        x, y = max(0, min(x, tile.shape[1] - width)), max(y, height)
        cv2.rectangle(tile, (x, y - height), (x + width, y + 1), YELLOW, cv2.FILLED)
        cv2.putText(tile, text, (x, y), cv2.FONT_HERSHEY_SIMPLEX, FONT, INK, 1, cv2.LINE_AA)


def _sheet(lines: list[list[Image]]) -> Image:
    def padded(tile: Image, height: int) -> Image:
        room = (0, height + GAP - len(tile)), (0, SIDE + GAP - tile.shape[1]), (0, 0)
        return np.pad(tile, room, constant_values=PAPER)

    rows = [np.hstack([padded(tile, max(map(len, line))) for tile in line]) for line in lines]
    return np.vstack(rows)[:-GAP, :-GAP]
