"""Pictures for a report: sheets of images, and faint patterns made visible."""

import numpy as np

from vbd_scan.imaging.views import Image, Images, View

COLUMNS, ROWS, GAP, PAPER = 6, 3, 2, 255
TILE_SIDE, SMALL_TILE = 96, 16  # larger images are reduced to the first
STRETCH_PERCENTILE = 99


def sheet_of(images: Images, columns: int = COLUMNS, rows: int = ROWS) -> Image:
    scale = min(1, TILE_SIDE / max(images.shape[1:3]))
    height, width = (max(1, round(side * scale)) for side in images.shape[1:3])
    gap = GAP if height > SMALL_TILE else 1
    rows = min(rows, -(-len(images) // columns))
    sheet = np.full(
        (rows * (height + gap) - gap, columns * (width + gap) - gap, 3), PAPER, np.uint8
    )
    for number, image in enumerate(images[: rows * columns]):
        top, left = number // columns * (height + gap), number % columns * (width + gap)
        sheet[top : top + height, left : left + width] = View(height, width).of(image)
    return sheet


def stretched(values: np.ndarray, least: float = 1e-9) -> Image:
    """Zero is mid-grey."""
    scale = max(float(np.percentile(np.abs(values), STRETCH_PERCENTILE)), least)
    return np.asarray((127.5 + 127.5 * values / scale).clip(0, 255), np.uint8)
