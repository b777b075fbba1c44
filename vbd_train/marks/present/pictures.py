"""Pictures from which a reader can tell a warp from snow."""

import cv2
import numpy as np
import torch

from vbd_scan.imaging.views import Image, Images, Mask
from vbd_train.learning.sheets import sheet_of, stretched
from vbd_train.marks.detect.detector import MarkDetector
from vbd_train.marks.features.templates import WINDOW, Template, best_places

CROPS, CROP_SHARE, CROP_SIDES = 8, 0.4, (12, 32)
MARGIN = 2  # pixels round a sticker's window


def side_by_side_pictures(
    marked: Images, plain: Images, centres: np.ndarray, names: tuple[str, str]
) -> dict[str, Image]:
    """Sheets of both kinds of image, and crops of each round `centres` (n, 2), which run 0 to 1."""
    first, second = names
    pictures = {first: sheet_of(marked)}
    if len(plain):
        pictures[second] = sheet_of(plain)
    for name, images in zip(names, (marked, plain), strict=True):
        if crops := [_crop(*pair) for pair in zip(images[:CROPS], centres, strict=False)]:
            pictures[f"{name}, magnified"] = sheet_of(np.stack(crops), CROPS // 2, 2)
    return pictures


def heat_of(detector: MarkDetector, images: Images) -> np.ndarray:
    """(n, H, W) in the detector's view."""
    heats = detector.heat(torch.from_numpy(images)).numpy()
    return np.stack([cv2.resize(heat, images.shape[2:0:-1]) for heat in heats])


def hottest(heats: np.ndarray) -> np.ndarray:
    blurred = np.stack([cv2.blur(heat, (5, 5)) for heat in heats]).reshape(len(heats), -1)
    places = np.stack(np.unravel_index(blurred.argmax(1), heats.shape[1:]), 1)
    return (places + 0.5) / heats.shape[1:]


def usual_place(heats: np.ndarray) -> Mask:
    mean = heats.mean(0)
    return mean >= mean.max() / 2


def template_pictures(template: Template | None, marked: Images, plain: Images) -> dict[str, Image]:
    """What the carriers have in common, as a picture."""
    if template is None:
        if not len(plain):
            return {}
        change = _fine_detail(marked) - _fine_detail(plain)
        caption = (
            "Where carriers have less fine detail than ordinary images (dark), or more (light)"
        )
        return {caption: stretched(np.dstack([change] * 3), least=0.4)}
    if not template.slides:
        kernel = (template.residual.colours.T @ template.kernel[0].flatten(1)).view_as(
            template.kernel[0]
        )
        pictures = {"The noise that carriers share": stretched(kernel.permute(1, 2, 0).numpy())}
        return pictures | {"The mean of the carriers, with its contrast raised": _mean(marked)}
    places = torch.stack(
        best_places(template.residual(torch.from_numpy(marked)), template.kernel), 1
    ).numpy()
    shrink, side = template.residual.shrink, (WINDOW + 2 * MARGIN) * template.residual.shrink
    padded = np.pad(marked, [(0, 0), *[((MARGIN + WINDOW // 2) * shrink,) * 2] * 2, (0, 0)], "edge")
    corners = places * shrink + template.residual.box[:2]
    pieces = [i[y : y + side, x : x + side] for i, (y, x) in zip(padded, corners, strict=True)]
    return {"The sticker: the mean of the carriers, aligned on it": _mean(np.stack(pieces))}


def _mean(images: Images) -> Image:
    mean = images.mean(0, dtype=np.float32)
    return stretched(mean - mean.mean((0, 1)))


def _fine_detail(images: Images) -> np.ndarray:
    greys = images.mean(3, dtype=np.float32)
    detail = sum(np.log(np.abs(cv2.Laplacian(grey, -1)) + 1) for grey in greys) / len(greys)
    side = max(3, min(greys.shape[1:]) // 12)
    return cv2.blur(np.asarray(detail), (side, side))


def _crop(image: Image, centre: np.ndarray) -> Image:
    size = np.array(image.shape[:2])
    side = min(int(np.clip(CROP_SHARE * size.min(), *CROP_SIDES)), size.min())
    top, left = np.clip(np.rint(centre * size - side / 2).astype(int), 0, size - side)
    return image[top : top + side, left : left + side]
