"""A bundle's PNGs as arrays."""

import cv2
import numpy as np

from vbd_scan.bundle.manifest import Bundle, Trigger
from vbd_scan.errors import VbdError
from vbd_scan.imaging.views import Image, Mask


def member_image(bundle: Bundle, name: str) -> Image:
    """One of a bundle's PNGs as RGB."""
    flags = cv2.IMREAD_COLOR_RGB | cv2.IMREAD_IGNORE_ORIENTATION  # the size that was checked
    image = cv2.imdecode(np.frombuffer(bundle.files[name], np.uint8), flags)
    if image is None:
        raise VbdError(f"The bundle's {name} is not a whole PNG. Copy or train it again.")
    return np.asarray(image, np.uint8)


def mask_of(bundle: Bundle, trigger: Trigger) -> Mask:
    return member_image(bundle, trigger.mask)[..., 0] > 127
