"""Every picture that a common loader gets from one file.

Pillow and OpenCV are asked, not imitated, since their quirks are what a sender would use.
Hugging Face's datasets is Pillow with the EXIF orientation applied.

A rotation tag is read as stored and turned. Each frame or page is read, up to 4,096, and each JPEG
after a file's end, up to four; more is an error. 16 bits are shifted, clipped, and read as 10, 12
or 14, and so are low bytes that are a picture. Transparency is dropped, and put on white and black.
"""

import hashlib
import itertools
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import TYPE_CHECKING

import cv2
import numpy as np

from vbd_scan.errors import ImageError
from vbd_scan.imaging import headers
from vbd_scan.imaging.decode import (
    Decoded,
    by_pillow,
    decode,
    deep_samples,
    has_deep_colour,
    opened,
    rgb_of,
)
from vbd_scan.imaging.decode_messages import overheard
from vbd_scan.imaging.depth import likely_peaks, own_peak, to_rgb, wrapped
from vbd_scan.imaging.views import Image

if TYPE_CHECKING:
    import PIL.Image

MAX_FRAMES = 4096  # past a CT volume's slices
MAX_ANIMATION_PIXELS = 16 * headers.MAX_PIXELS  # of all frames together: some seconds of work
BACKGROUNDS = {"white": 0xFF, "black": 0}

_ORIENTATION = 0x0112
_UNDOING = {6: 8, 8: 6}  # every other orientation undoes itself
_NEEDED_CHUNKS = frozenset({b"acTL", b"fcTL", b"fdAT", b"eXIf", b"tRNS", b"bKGD", b"tEXt"})


def other_readings(data: bytes, first: Decoded) -> Iterator[Image]:
    """The readings besides `first.image`, each once, in a fixed order. Raises `ImageError`."""
    if not first.disputed:
        return iter(())
    kind = headers.image_format(data) or ""
    own = [] if first.samples is None else [first.samples]
    asked = (_from_pillow(data, kind), _from_opencv(data, kind, deep=bool(own)))
    return _distinct(first.image, itertools.chain(own, *asked, _previews(data, first)))


def reading(data: bytes, number: int) -> Image:
    """One reading of a file: 0 is the first, and the others follow."""
    first = decode(data)
    every = itertools.chain([first.image], other_readings(data, first))
    for image in itertools.islice(every, number, None):
        return image
    raise ImageError("it changed since it was scored")


def as_viewed(data: bytes, first: Decoded) -> dict[str, Image]:
    """The first frame, turned by its tag, on each background; nothing for a plain or deep file."""
    if not first.disputed or first.samples is not None:
        return {}

    def shown(file: "PIL.Image.Image") -> dict[str, Image]:
        way = 1 if file.format == "TIFF" else orientation_of(file)  # loading turns a TIFF
        flat = file.has_transparency_data and on_backgrounds(np.asarray(file.convert("RGBA")))
        images = flat or [first.image] * len(BACKGROUNDS)
        return {name: turned(image, way) for name, image in zip(BACKGROUNDS, images, strict=True)}

    kind = headers.image_format(data) or ""
    with suppress(ImageError), by_pillow(kind, opened, data, kind) as file:
        return by_pillow(kind, shown, file)
    return {}  # a scan says what is wrong with it


def orientation_in(data: bytes, first: Decoded) -> int:
    """The EXIF orientation by which a viewer turns the first frame."""
    if first.disputed and (kind := headers.image_format(data) or "") != "TIFF":
        with suppress(ImageError), by_pillow(kind, opened, data, kind) as file:
            return orientation_of(file)
    return 1


def array_readings(samples: np.ndarray, orientation: int = 1) -> tuple[Image, Iterator[Image]]:
    """The first reading of pixels that are in memory already, and the others."""
    first = to_rgb(samples, own_peak(samples))
    loaded = [samples, *on_backgrounds(samples)]
    if samples.dtype == np.uint8 and orientation == 1 and len(loaded) == 1:
        return first, iter(())
    return first, _distinct(first, [*loaded, *(turned(image, orientation) for image in loaded)])


def on_backgrounds(samples: np.ndarray) -> list[Image]:
    """8-bit RGBA as loaders flatten it that do not simply drop alpha; nothing if it is opaque."""
    if samples.dtype != np.uint8 or samples.shape[2:] != (4,) or samples[..., 3].min() == 0xFF:
        return []
    alpha = samples[..., 3:].astype(np.uint16)
    shown = samples[..., :3] * alpha + 0x7F
    blends = (shown + under * (0xFF - alpha) for under in BACKGROUNDS.values())
    return [(blend // 0xFF).astype(np.uint8) for blend in blends]


def orientation_of(picture: "PIL.Image.Image") -> int:
    """The EXIF orientation that Pillow would apply, from 1 to 8."""
    with suppress(Exception):  # a loader that cannot parse it turns nothing
        if (found := picture.getexif().get(_ORIENTATION)) in range(1, 9):
            return int(found)  # type: ignore[arg-type]
    return 1


def turned(image: np.ndarray, orientation: int) -> np.ndarray:
    """Stored pixels as they are shown under an EXIF orientation."""
    if orientation > 4:
        image = image.swapaxes(0, 1)
    rows = -1 if orientation in (3, 4, 7, 8) else 1
    columns = -1 if orientation in (2, 3, 6, 7) else 1
    return image[::rows, ::columns]


def _distinct(first: Image, loaded: Iterable[np.ndarray]) -> Iterator[Image]:
    seen = set()
    for samples in loaded:
        scaled = (to_rgb(samples, peak) for peak in likely_peaks(samples))
        for image in map(np.ascontiguousarray, itertools.chain(scaled, wrapped(samples))):
            if np.array_equal(image, first):
                continue
            if (mark := (image.shape, hashlib.sha256(image.data).digest())) not in seen:
                seen.add(mark)
                yield image


def _previews(data: bytes, first: Decoded) -> Iterator[np.ndarray]:
    for start in first.previews:
        with suppress(ImageError), by_pillow("JPEG", opened, data[start:], "JPEG") as file:
            yield by_pillow("JPEG", rgb_of, file)  # one that is damaged reaches no trainer


def _from_pillow(data: bytes, kind: str) -> Iterator[np.ndarray]:
    """Every frame, since imageio, tifffile and torchvision's decoders give them all."""
    with by_pillow(kind, opened, data, kind) as file:
        frames = by_pillow(kind, getattr, file, "n_frames", 1)
        pixels = 0
        for number in range(frames):
            try:
                loaded = by_pillow(kind, _frame, file, number)
            except ImageError:
                if kind == "JPEG" and number:  # editors drop a camera's previews, and keep the list
                    continue
                raise
            pixels += file.width * file.height
            if frames > MAX_FRAMES or pixels > MAX_ANIMATION_PIXELS:
                raise ImageError(
                    f"too large: its {frames:,} frames are past the limit of {MAX_FRAMES:,}, "
                    f"or of {MAX_ANIMATION_PIXELS:,} pixels in all"
                )
            yield from loaded
            if number and by_pillow(kind, has_deep_colour, file):
                yield _deep_page(data, number)


def _frame(file: "PIL.Image.Image", number: int) -> list[np.ndarray]:
    if number:
        file.seek(number)
    applied = orientation_of(file) if file.format == "TIFF" else 1  # loading turns a TIFF
    loaded = [rgb_of(file)]
    if (samples := deep_samples(file)) is not None:
        loaded.append(samples)
    elif file.has_transparency_data:
        loaded += on_backgrounds(np.asarray(file.convert("RGBA")))
    ways = sorted({1, orientation_of(file), _UNDOING.get(applied, applied)})
    return [turned(image, way) for way in ways for image in loaded]


def _deep_page(data: bytes, number: int) -> np.ndarray:
    flags, page = cv2.IMREAD_COLOR | cv2.IMREAD_ANYDEPTH, (number, number + 1)
    with suppress(cv2.error):
        buffer = np.frombuffer(data, np.uint8)
        (_, pages), _ = overheard(cv2.imdecodemulti, buffer, flags, None, page)
        if pages:
            return pages[0][..., ::-1]
    raise ImageError(f"damaged TIFF: page {number + 1} cannot be decoded")


def _from_opencv(data: bytes, kind: str, deep: bool) -> Iterator[np.ndarray]:
    if kind == "PNG":
        data, _, _ = headers.bare_png(data, _NEEDED_CHUNKS)
    for depth in (0, cv2.IMREAD_ANYDEPTH) if deep else (0,):
        flags = cv2.IMREAD_COLOR | depth
        try:
            image, _ = overheard(cv2.imdecode, np.frombuffer(data, np.uint8), flags)
        except cv2.error as error:
            if "CV_IO_MAX_IMAGE" in error.err or error.code == cv2.Error.StsNoMem:
                raise ImageError("too large, at the size that OpenCV finds in it") from None
            continue
        if image is not None:  # else a trainer gets nothing from OpenCV either
            yield image[..., ::-1]
