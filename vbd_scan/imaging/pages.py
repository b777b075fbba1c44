"""The later pages or frames of a file, each as a file of its own."""

import hashlib
import io
from typing import TYPE_CHECKING

from vbd_scan.imaging import headers
from vbd_scan.imaging.decode import by_pillow, opened, rgb_of
from vbd_scan.imaging.readings import MAX_ANIMATION_PIXELS, MAX_FRAMES

if TYPE_CHECKING:
    import PIL.Image

HEAD_BYTES = 4096


def may_have_pages(head: bytes) -> bool:
    """By a file's first `HEAD_BYTES`. A JPEG's other frames are only previews."""
    kind = headers.image_format(head)
    if kind == "PNG":
        return b"acTL" in head or b"IDAT" not in head
    return kind in ("TIFF", "GIF", "AVIF") or (kind == "WEBP" and head[12:16] == b"VP8X")


def later_pages(data: bytes) -> list[bytes]:
    """Those that repeat no earlier one, up to a scan's limits. Raises `ImageError`."""
    kind = headers.image_format(data) or ""
    pages: dict[bytes, bytes] = {}
    pixels = 0
    with by_pillow(kind, opened, data, kind) as file:
        for number in range(min(by_pillow(kind, getattr, file, "n_frames", 1), MAX_FRAMES)):
            page = by_pillow(kind, _page, file, number)
            pages.setdefault(hashlib.sha256(page).digest(), page)
            if (pixels := pixels + file.width * file.height) > MAX_ANIMATION_PIXELS:
                break
    return list(pages.values())[1:]


def _page(file: "PIL.Image.Image", number: int) -> bytes:
    import PIL.Image

    file.seek(number)
    page, saved = PIL.Image.fromarray(rgb_of(file)), io.BytesIO()
    if file.mode.startswith(("I", "F")):
        page = file.copy()
    elif file.has_transparency_data:
        page = file.convert("RGBA")
    page.save(saved, "TIFF", compression="raw")
    return saved.getvalue()
