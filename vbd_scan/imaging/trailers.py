"""Bytes after an image's end, which a decoder passes over and a loader with offsets does not."""

import re
from collections.abc import Iterator
from typing import TYPE_CHECKING

from vbd_scan.errors import ImageError

if TYPE_CHECKING:
    import PIL.Image

MAX_PREVIEWS = 4  # JPEGs that a camera appends: a preview, a gain map, a depth map

_JPEG = re.compile(rb"\xff\xd8\xff[\xc0\xc2\xc4\xdb\xe0-\xef\xfe]")
_SCAN_START, _IMAGE_END = b"\xff\xda\0", b"\xff\xd9"
# Each is too long to come by chance.
_OTHER = re.compile(
    rb"\x89PNG\r\n\x1a\n|GIF8[79]a|RIFF....WEBP|BM....\0\0\0\0..\0\0[\x0c\x28\x38\x6c\x7c]\0\0\0"
    rb"|P[1-6]\s+(?:#.{0,200}?\n\s*)?\d+\s+\d+\s+\d|ftypavi[fs]|\0\0\0\x0cjP  |qoif\0\0"
    rb"|\x93NUMPY|\xfd7zXZ\0|BZh[1-9]1AY&SY|7z\xbc\xaf\x27\x1c",
    re.DOTALL,
)
_AT_THE_END = re.compile(rb"\0*+(?:II[*+]\0|MM\0[*+]|\x1f\x8b\x08|\xff\x4f\xff\x51)")
_TIFF_HEADER = re.compile(rb"II\*\0...\0|MM\0\*\0...", re.DOTALL)
_TIFF_PARTS = ((273, 279), (324, 325))  # the tags of strips' and of tiles' offsets and lengths
_SIGNATURE_BYTES = 12


def previews_after(data: bytes, end: int, pages: int = 0) -> tuple[int, ...]:
    """Where JPEGs start after `end`, to be scored too. Raises `ImageError` for other images.

    `pages` more are allowed, for a file that lists them as its frames.
    """
    if end >= len(data):
        return ()
    starts = []
    for start in _jpegs(data, end):
        starts.append(start)
        if len(starts) > MAX_PREVIEWS + pages:
            break
    else:
        if not _AT_THE_END.match(data, end) and not _OTHER.search(data, end):
            return tuple(starts)
    raise more_images()


def more_images() -> ImageError:
    return ImageError("more images follow its end, and are not read; save each as a file")


def end_of(data: bytes, file: "PIL.Image.Image") -> int:
    """A place after which the bytes are not this image's raw pixels or its own parts."""
    if file.format == "WEBP":
        return 8 + int.from_bytes(data[4:8], "little")
    if file.format == "BMP" and not file.info.get("compression"):
        _, _, start, (_, line_bytes, _) = file.tile[0]  # type: ignore[attr-defined]
        return int(start + line_bytes * file.height)
    if file.format != "TIFF":
        return _SIGNATURE_BYTES
    end = 0
    for page in range(getattr(file, "n_frames", 1)):
        file.seek(page)
        for offsets, lengths in _TIFF_PARTS:
            parts = (file.tag_v2.get(tag, ()) for tag in (offsets, lengths))  # type: ignore[attr-defined]
            end = max([end, *map(sum, zip(*parts, strict=False))])
    if _holds_a_tiff(data, end):
        raise more_images()
    return end


def _holds_a_tiff(data: bytes, end: int) -> bool:
    """Some writers leave a header with no pixels after each page."""
    found = _TIFF_HEADER.search(data, end)
    return found is not None and len(data) - found.start() > 256


def _jpegs(data: bytes, at: int) -> Iterator[int]:
    """Also those inside another, as a thumbnail is. Tables alone are none."""
    for found in _JPEG.finditer(data, at):
        scan, end = (data.find(mark, found.end()) for mark in (_SCAN_START, _IMAGE_END))
        if 0 <= scan < end:
            yield found.start()
        elif scan < 0 or end < 0:
            return
