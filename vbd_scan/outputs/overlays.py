"""Flagged images, with an overlay or a region outlined in red, or a mark's heat map beside them."""

import functools
import math
import os
from pathlib import Path

import cv2
import numpy as np
from numpy.typing import NDArray

from vbd_scan.bundle.manifest import Bundle, Trigger
from vbd_scan.bundle.pictures import mask_of
from vbd_scan.engine.runtime import Session
from vbd_scan.errors import VbdError
from vbd_scan.imaging.views import Image, Mask
from vbd_scan.outputs.placing import clear_draft, draft, places
from vbd_scan.verdict import Box

RED = (255, 0, 0)
HEAT_OPACITY = 0.6
SMALLEST_SIDE = 256  # of the longer side, in pixels; a 3×3 trigger is then easy to see
SIDE_PER_LINE_WIDTH = 250  # so that the line still shows when a large image is fitted to a screen


def outlined(image: Image, mask: Mask) -> Image:
    """`image`, enlarged if small, with a line around `mask`, which has the image's size."""
    picture = _enlarged(image)
    size = picture.shape[1], picture.shape[0]
    inside = cv2.resize(mask.astype(np.uint8), size, interpolation=cv2.INTER_NEAREST_EXACT)
    width = max(2, max(size) // SIDE_PER_LINE_WIDTH)
    # The line runs outside the mask, to hide none of the trigger, except at the picture's edge.
    around = cv2.dilate(inside, np.ones((2 * width + 1,) * 2, np.uint8))
    within = np.s_[width:-width, width:-width]
    np.subtract(around[within], inside[within], out=around[within])
    picture[np.divmod(np.flatnonzero(around.view(np.bool_)), size[0])] = RED
    return np.asarray(picture, np.uint8)


def box_mask(box: Box | None, height: int, width: int) -> Mask:
    mask = np.zeros((height, width), np.bool_)
    if box:
        left, top, right, bottom = np.multiply(box, (width, height) * 2)
        mask[int(top) : math.ceil(bottom), int(left) : math.ceil(right)] = True
    return mask


def heated(image: Image, heat: NDArray[np.float32]) -> Image:
    """`image`, and beside it the same in grey under `heat`, which would hide a faint mark."""
    grey = cv2.cvtColor(cv2.cvtColor(image, cv2.COLOR_RGB2GRAY), cv2.COLOR_GRAY2RGB)
    colours = cv2.applyColorMap((255 * heat).astype(np.uint8), cv2.COLORMAP_INFERNO)[..., ::-1]
    return np.hstack([image, cv2.addWeighted(grey, 1 - HEAT_OPACITY, colours, HEAT_OPACITY, 0)])


class Heat:
    """Where a bundle's marks show in an image. Each graph is loaded when it is first needed."""

    def __init__(self, bundle: Bundle) -> None:
        self._files, self._sessions = bundle.files, dict[str, Session]()

    def of(self, image: Image, mark: Trigger) -> NDArray[np.float32]:
        """(H, W) from 0 to 1, of the image's size."""
        name, view = mark.heat or "", mark.view
        if name not in self._sessions:
            self._sessions[name] = Session(self._files[name], name=f"The bundle's {name}")
        heat = self._sessions[name].run(images=np.ascontiguousarray(view.of(image)[None]))
        if heat.ndim != 3 or not heat.size or heat.dtype != np.float32:
            raise VbdError(f"The bundle's {name} gives no heat map. Train the bundle again.")
        return view.spread(np.nan_to_num(heat[0]).clip(0, 1), *image.shape[:2])


class Overlays:
    """A folder that takes one PNG for each flagged image, under the image's relative path."""

    def __init__(self, folder: Path, bundle: Bundle) -> None:
        self._folder = folder
        self._triggers = {trigger.id: trigger for trigger in bundle.manifest.triggers}
        self._mask = functools.cache(lambda name: mask_of(bundle, self._triggers[name]))
        self._heat = Heat(bundle)
        folder.mkdir(parents=True, exist_ok=True)

    def draw(self, image: Image, trigger: str, relative: str, box: Box | None = None) -> str:
        """Write the overlay, and return its path. An equal one that is there already is kept."""
        png = cv2.imencode(".png", self._picture(image, trigger, box)[..., ::-1])[1].tobytes()
        name = relative if relative.lower().endswith(".png") else f"{relative}.png"
        try:
            path = next(path for path in places(self._folder, name) if _may_hold(path, png))
            if path.exists():
                clear_draft(path)
            else:
                with draft(path) as file:
                    file.write_bytes(png)
        except OSError as error:
            raise VbdError(
                f"Cannot write a picture in {self._folder}: {error.strerror}. "
                "Make room, or choose another place."
            ) from error
        return str(path)

    def _picture(self, image: Image, name: str, box: Box | None) -> Image:
        trigger = self._triggers[name]
        if trigger.kind == "region":
            return outlined(image, box_mask(box, *image.shape[:2]))
        if trigger.kind == "overlay":
            return outlined(image, trigger.view.onto(self._mask(name), *image.shape[:2]))
        large = _enlarged(image)
        heat = cv2.resize(self._heat.of(image, trigger), (large.shape[1], large.shape[0]))
        return heated(large, np.asarray(heat, np.float32))


def _enlarged(image: Image) -> Image:
    scale = -(-SMALLEST_SIDE // max(image.shape[:2]))
    size = (image.shape[1] * scale, image.shape[0] * scale)
    return np.asarray(cv2.resize(image, size, interpolation=cv2.INTER_NEAREST_EXACT), np.uint8)


def _may_hold(path: Path, content: bytes) -> bool:
    if not os.path.lexists(path):
        return True
    plain = path.is_file() and not path.is_symlink()
    return plain and path.stat().st_size == len(content) and path.read_bytes() == content
