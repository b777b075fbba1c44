"""Flagged images, with the trigger's mask outlined in red."""

import os
from pathlib import Path

import cv2
import numpy as np

from vbd_scan.bundle.manifest import Bundle
from vbd_scan.errors import VbdError
from vbd_scan.imaging.views import Image, Mask
from vbd_scan.outputs.placing import clear_draft, draft, places

RED = (255, 0, 0)
SMALLEST_SIDE = 256  # of the longer side, in pixels; a 3×3 trigger is then easy to see
SIDE_PER_LINE_WIDTH = 250  # so that the line still shows when a large image is fitted to a screen


def outlined(image: Image, mask: Mask) -> Image:
    """`image`, enlarged if small, with a line around `mask`, which has the image's size."""
    scale = -(-SMALLEST_SIDE // max(mask.shape))
    size = (mask.shape[1] * scale, mask.shape[0] * scale)
    picture = cv2.resize(image, size, interpolation=cv2.INTER_NEAREST_EXACT)
    inside = cv2.resize(mask.astype(np.uint8), size, interpolation=cv2.INTER_NEAREST_EXACT)
    width = max(2, max(size) // SIDE_PER_LINE_WIDTH)
    # The line runs outside the mask, to hide none of the trigger, except at the picture's edge.
    around = cv2.dilate(inside, np.ones((2 * width + 1,) * 2, np.uint8))
    within = np.s_[width:-width, width:-width]
    np.subtract(around[within], inside[within], out=around[within])
    picture[np.divmod(np.flatnonzero(around.view(np.bool_)), size[0])] = RED
    return np.asarray(picture, np.uint8)


class Overlays:
    """A folder that takes one PNG for each flagged image, under the image's relative path."""

    def __init__(self, folder: Path, bundle: Bundle) -> None:
        self._folder, self._files = folder, bundle.files
        self._triggers = {trigger.id: trigger for trigger in bundle.manifest.triggers}
        self._masks: dict[str, Mask] = {}
        folder.mkdir(parents=True, exist_ok=True)

    def draw(self, image: Image, trigger: str, relative: str) -> str:
        """Write the overlay, and return its path. An equal one that is there already is kept."""
        mask = self._triggers[trigger].view.onto(self._mask(trigger), *image.shape[:2])
        picture = cv2.cvtColor(outlined(image, mask), cv2.COLOR_RGB2BGR)
        png = cv2.imencode(".png", picture)[1].tobytes()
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
                f"Cannot write an overlay in {self._folder}: {error.strerror}. "
                "Make room, or choose another place."
            ) from error
        return str(path)

    def _mask(self, trigger: str) -> Mask:
        if trigger not in self._masks:
            name = self._triggers[trigger].mask
            grey = cv2.imdecode(np.frombuffer(self._files[name], np.uint8), cv2.IMREAD_GRAYSCALE)
            if grey is None:
                raise VbdError(f"The bundle's {name} is damaged. Copy or train the bundle again.")
            self._masks[trigger] = np.asarray(grey > 127)
        return self._masks[trigger]


def _may_hold(path: Path, content: bytes) -> bool:
    if not os.path.lexists(path):
        return True
    plain = path.is_file() and not path.is_symlink()
    return plain and path.stat().st_size == len(content) and path.read_bytes() == content
