"""The one image loader: bytes to the RGB pixels that a training loader would see.

PNG, JPEG and PPM, which nearly all datasets use, take the fastest road. The other formats go
through Pillow, since OpenCV blanks the colours under transparent TIFF and GIF pixels.
"""

import io
import re
import warnings
from typing import NamedTuple

import cv2
import numpy as np

from vbd_scan.errors import ImageError
from vbd_scan.imaging import headers
from vbd_scan.imaging.decode_messages import overheard
from vbd_scan.imaging.views import Image

_PILLOW_FORMATS = frozenset({"BMP", "GIF", "TIFF", "WEBP", "PPM", "AVIF", "JPEG2000", "QOI"})
_OPENCV_FLAGS = cv2.IMREAD_COLOR_RGB | cv2.IMREAD_IGNORE_ORIENTATION
# libjpeg fills in what it cannot read, and only warns. Cameras pad with a few spare bytes.
_JPEG_DAMAGE = re.compile(
    r"Corrupt JPEG data: (?![1-8] extraneous).*|Premature end.*|Inconsistent progression.*"
)
_TIFF_TILE_WIDTH, _TIFF_TILE_HEIGHT = 322, 323


class Decoded(NamedTuple):
    image: Image  # (H, W, 3) uint8 RGB; may be read-only
    multi_frame: bool = False  # only the first frame was read
    jpeg_quality: int = 0  # 1 to 100; 0 for other formats


def decode(data: bytes) -> Decoded:
    """The first frame, with no EXIF rotation and with alpha dropped. Raises `ImageError`.

    Calls are serialised within a process: use processes to decode in parallel.
    """
    headers.check_length(len(data))
    kind = headers.image_format(data)
    try:
        if kind == "PNG":
            bare, animated = headers.bare_png(data)
            return Decoded(_with_opencv(bare, kind), animated)
        if kind == "JPEG":
            quality, more = headers.check_jpeg(data)
            return Decoded(_with_opencv(data, kind), more, quality)
        if kind == "PPM" and (raster := headers.pnm_raster(data)):
            return Decoded(_from_raster(data, raster))
        if kind in _PILLOW_FORMATS:
            decoded, said = overheard(_with_pillow, data, kind)
            if said:  # Pillow mutes libtiff's warnings, so this is an error
                raise ImageError(f"damaged {kind}: {said.splitlines()[0]}")
            return decoded
    except MemoryError:
        raise ImageError("too large: there is not enough memory to decode it") from None
    if kind:
        raise ImageError(f"{kind} images are not read; convert it to PNG")
    raise ImageError("not an image in any format that is read" if data else "empty file")


def to_rgb(samples: np.ndarray, peak: float = 255) -> Image:
    """(H, W) or (H, W, 1 to 4) samples in [0, `peak`] to RGB uint8, without alpha."""
    if samples.ndim == 2:
        samples = samples[:, :, None]
    samples = samples[:, :, : 3 if samples.shape[2] >= 3 else 1]
    if peak == 0xFFFF:
        samples = (samples.astype(np.uint16) >> 8).astype(np.uint8)  # as libpng and Pillow do
    elif samples.dtype != np.uint8 or peak != 255:
        samples = np.rint(samples.astype(np.float32) * (255 / peak)).clip(0, 255).astype(np.uint8)
    return samples if samples.shape[2] == 3 else samples.repeat(3, axis=2)


def peak_of(low: float, high: float) -> int:
    """The value that stands for white, for samples whose type does not say."""
    for peak in (1, 0xFF, 0xFFFF):
        if low >= 0 and high <= peak:
            return peak
    raise ImageError(f"values from {low:g} to {high:g} are not pixels; store them as 0 to 255")


def _with_opencv(data: bytes, kind: str) -> Image:
    try:
        image, said = overheard(cv2.imdecode, np.frombuffer(data, np.uint8), _OPENCV_FLAGS)
        if said and kind == "JPEG":
            # libjpeg voices only its first complaint, so a quirk in the header would hide damage.
            bare = np.frombuffer(headers.bare_jpeg(data), np.uint8)
            _, said = overheard(cv2.imdecode, bare, _OPENCV_FLAGS)
    except cv2.error as error:
        raise ImageError(f"{kind} cannot be decoded: {error.err}") from None
    if said and (damage := _JPEG_DAMAGE.search(said)):
        raise ImageError(f"damaged JPEG: {damage[0].removeprefix('Corrupt JPEG data: ')}")
    if image is None:
        cause = re.search(r"libpng error: (.*)", said)
        raise ImageError(f"damaged {kind}: {cause[1] if cause else 'it cannot be decoded'}")
    return np.asarray(image, np.uint8)


def _from_raster(data: bytes, raster: headers.Raster) -> Image:
    shape = raster.height, raster.width, raster.channels
    step = "u1" if raster.peak < 256 else ">u2"
    return to_rgb(np.ndarray(shape, step, data, raster.offset), raster.peak)


def _with_pillow(data: bytes, kind: str) -> Decoded:
    import PIL.Image  # most scans never need it, and start sooner without

    try:
        with (
            warnings.catch_warnings(action="ignore"),
            PIL.Image.open(io.BytesIO(data), formats=[kind]) as file,
        ):
            headers.check_size(*file.size)
            tags = getattr(file, "tag_v2", {})
            headers.check_size(tags.get(_TIFF_TILE_WIDTH, 1), tags.get(_TIFF_TILE_HEIGHT, 1))
            if file.mode in ("I", "F") or file.mode.startswith("I;16"):
                samples = np.asarray(file)
                sixteen_bits = samples.itemsize == 2 or (kind, file.mode) == ("PPM", "I")
                peak = 0xFFFF if sixteen_bits else peak_of(samples.min(), samples.max())
                image = to_rgb(samples, peak)
            else:
                image = np.asarray(file if file.mode == "RGB" else file.convert("RGB"))
            return Decoded(image, bool(getattr(file, "is_animated", False)))
    except (ImageError, MemoryError):
        raise
    except PIL.Image.DecompressionBombError:
        raise ImageError(f"too large: past the limit of {headers.MAX_PIXELS:,} pixels") from None
    except PIL.UnidentifiedImageError:
        raise ImageError(f"damaged {kind}, or a kind of it that is not read") from None
    except Exception as error:  # Pillow's parsers raise a dozen types on damaged input
        raise ImageError(f"damaged {kind}: {error}") from None
