"""The one image loader: bytes to the RGB pixels that a training loader would see.

PNG, JPEG and PPM, which nearly all datasets use, take the fastest road. The other formats go
through Pillow, since OpenCV blanks the colours under transparent TIFF and GIF pixels.
`readings` has the other pictures that loaders get from some files.
"""

import io
import re
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import cv2
import numpy as np

from vbd_scan.errors import ImageError
from vbd_scan.imaging import headers, metadata, trailers
from vbd_scan.imaging.decode_messages import overheard
from vbd_scan.imaging.depth import own_peak, to_rgb
from vbd_scan.imaging.views import Image

if TYPE_CHECKING:
    import PIL.Image

T = TypeVar("T")

_PILLOW_FORMATS = frozenset({"BMP", "GIF", "TIFF", "WEBP", "PPM", "AVIF", "JPEG2000", "QOI"})
# libjpeg fills in what it cannot read, and only warns. Cameras pad with a few spare bytes.
_JPEG_DAMAGE = re.compile(
    r"Corrupt JPEG data: (?![1-8] extraneous).*|Premature end.*|Inconsistent progression.*"
)
_MAX_LISTED_FRAMES = 60  # of an MPO, with their thumbnails
_TIFF_BITS, _TIFF_TILE_WIDTH, _TIFF_TILE_HEIGHT = 258, 322, 323
_TIFF_PLANES, _SEPARATE = 284, 2
_HIGH_BYTE_OF_14_BITS = 1 << 6  # below this, the picture may lie in the low bytes
_PNG_BITS_AT, _PNG_COLOURS_AT, _PNG_ALPHA = 24, 25, 4
# Pillow tries this mark on whatever its own parser gives up on.
_PHOTO_CD, _PHOTO_CD_AT = b"PCD_", slice(2048, 2052)
_COMMENT_IN_NUMBER = re.compile(rb"\d#")  # Pillow reads on after it, and OpenCV does not


class Decoded(NamedTuple):
    image: Image  # (H, W, 3) uint8 RGB; may be read-only
    multi_frame: bool = False  # `image` is the first of several
    jpeg_quality: int = 0  # 1 to 100; 0 for other formats
    disputed: bool = False  # a loader may get other pixels from the file
    samples: np.ndarray | None = None  # what `image` was made from, where that is over 8 bits
    previews: tuple[int, ...] = ()  # where JPEGs start that follow its end


def decode(data: bytes) -> Decoded:
    """The first frame, with no EXIF rotation and with alpha dropped. Raises `ImageError`.

    Calls are serialised within a process: use processes to decode in parallel.
    """
    headers.check_length(len(data))
    kind = headers.image_format(data)
    if data[_PHOTO_CD_AT] == _PHOTO_CD:
        raise ImageError("it carries the mark of Photo CD, which is not read; convert it to PNG")
    try:
        if found := _first_frame(data, kind):
            decoded, end = found
            listed = _MAX_LISTED_FRAMES if kind == "JPEG" and decoded.multi_frame else 0
            previews = trailers.previews_after(data, end, listed)
            return decoded._replace(disputed=True, previews=previews) if previews else decoded
    except MemoryError:
        raise ImageError("too large: there is not enough memory to decode it") from None
    if kind:
        raise ImageError(f"{kind} images are not read; convert it to PNG")
    raise ImageError("not an image in any format that is read" if data else "empty file")


def _first_frame(data: bytes, kind: str | None) -> tuple[Decoded, int] | None:
    """With the place where the image ends. None for a format that is not read."""
    if kind == "PNG":
        bare, animated, disputed, end = headers.check_png(data)
        if data[_PNG_BITS_AT] == 16:
            return _deep(_with_opencv(bare, kind, cv2.IMREAD_ANYDEPTH), animated), end
        if data[_PNG_COLOURS_AT] & _PNG_ALPHA:
            bgra = _imdecode(bare, kind, cv2.IMREAD_UNCHANGED)
            image = np.asarray(cv2.cvtColor(bgra, cv2.COLOR_BGRA2RGB), np.uint8)
            return Decoded(image, animated, 0, disputed or bool(bgra[..., 3].min() < 0xFF)), end
        return Decoded(_with_opencv(bare, kind), animated, 0, disputed), end
    if kind == "JPEG":
        quality, more, disputed, end = headers.check_jpeg(data)
        return Decoded(_with_opencv(data, kind), more, quality, disputed), end
    if kind == "PPM" and (raster := headers.pnm_raster(data)):
        return _from_raster(data, raster), raster.end
    if kind and kind in _PILLOW_FORMATS:
        decoded = _with_pillow(data, kind)
        with by_pillow(kind, opened, data, kind) as file:
            return decoded, by_pillow(kind, trailers.end_of, data, file)
    return None


def by_pillow(kind: str, call: Callable[..., T], *arguments: object) -> T:
    """What `call` returns, with any complaint of Pillow or its decoders as an `ImageError`."""
    import PIL.Image  # most scans never need it, and start sooner without

    try:
        with warnings.catch_warnings(action="ignore"):
            result, said = overheard(call, *arguments)
    except ImageError:
        raise
    except MemoryError:
        raise ImageError("too large: there is not enough memory to decode it") from None
    except PIL.Image.DecompressionBombError:
        raise ImageError(f"too large: past the limit of {headers.MAX_PIXELS:,} pixels") from None
    except PIL.UnidentifiedImageError:
        raise ImageError(f"damaged {kind}, or a kind of it that is not read") from None
    except Exception as error:  # Pillow's parsers raise a dozen types on damaged input
        raise ImageError(f"damaged {kind}: {error}") from None
    if said:  # Pillow mutes libtiff's warnings, so this is an error
        raise ImageError(f"damaged {kind}: {said.splitlines()[0]}")
    return result


def opened(data: bytes, kind: str) -> "PIL.Image.Image":
    import PIL.Image

    return PIL.Image.open(io.BytesIO(data), formats=[kind])


def rgb_of(file: "PIL.Image.Image") -> Image:
    """The current frame as Pillow converts it, if its size is allowed."""
    _check_frame(file)
    return np.asarray(file if file.mode == "RGB" else file.convert("RGB"))


def deep_samples(file: "PIL.Image.Image") -> np.ndarray | None:
    """The current frame's samples, if it is grey with over 8 bits: converting would clip those."""
    if not file.mode.startswith(("I", "F")):
        return None
    _check_frame(file)
    return np.asarray(file, np.uint16 if (file.format, file.mode) == ("PPM", "I") else None)


def has_deep_colour(file: "PIL.Image.Image") -> bool:
    """Whether the current page of a TIFF has 16-bit colour, which only OpenCV gives whole."""
    tags = getattr(file, "tag_v2", {})
    deep = not file.mode.startswith("I") and 16 in tags.get(_TIFF_BITS, ())
    if deep and tags.get(_TIFF_PLANES) == _SEPARATE:  # OpenCV garbles these
        raise ImageError("16-bit TIFF with a plane for each colour is not read; convert it to PNG")
    return deep


def _check_frame(file: "PIL.Image.Image") -> None:
    headers.check_size(*file.size)
    tags = getattr(file, "tag_v2", {})
    headers.check_size(tags.get(_TIFF_TILE_WIDTH, 1), tags.get(_TIFF_TILE_HEIGHT, 1))


def _deep(samples: np.ndarray, multi_frame: bool = False) -> Decoded:
    return Decoded(to_rgb(samples, own_peak(samples)), multi_frame, 0, True, samples)


def _with_opencv(data: bytes, kind: str, depth: int = 0) -> np.ndarray:
    # Asked for RGB, OpenCV 4.11 gives black for a 16-bit TIFF.
    flags = cv2.IMREAD_COLOR | depth if depth else cv2.IMREAD_COLOR_RGB
    image = _imdecode(data, kind, flags | cv2.IMREAD_IGNORE_ORIENTATION)
    return np.ascontiguousarray(image[..., ::-1]) if depth else image


def _imdecode(data: bytes, kind: str, flags: int) -> np.ndarray:
    try:
        image, said = overheard(cv2.imdecode, np.frombuffer(data, np.uint8), flags)
        if said and kind == "JPEG":
            # libjpeg voices only its first complaint, so a quirk in the header would hide damage.
            bare = np.frombuffer(headers.bare_jpeg(data), np.uint8)
            _, said = overheard(cv2.imdecode, bare, flags)
    except cv2.error as error:
        raise ImageError(f"{kind} cannot be decoded: {error.err}") from None
    if said and (damage := _JPEG_DAMAGE.search(said)):
        raise ImageError(f"damaged JPEG: {damage[0].removeprefix('Corrupt JPEG data: ')}")
    if image is None:
        cause = re.search(r"libpng error: (.*)", said)
        raise ImageError(f"damaged {kind}: {cause[1] if cause else 'it cannot be decoded'}")
    return image


def _from_raster(data: bytes, raster: headers.Raster) -> Decoded:
    shape = raster.height, raster.width, raster.channels
    samples = np.ndarray(shape, "u1" if raster.peak < 256 else ">u2", data, raster.offset)
    if raster.peak == 0xFFFF:
        return _deep(samples)
    # OpenCV does not scale by the maximum.
    disputed = raster.peak != 0xFF or bool(_COMMENT_IN_NUMBER.search(data, 0, raster.offset))
    return Decoded(to_rgb(samples, raster.peak), disputed=disputed)


def _with_pillow(data: bytes, kind: str) -> Decoded:
    def first_frame() -> tuple[np.ndarray, bool, bool, bool]:
        with opened(data, kind) as file:
            samples = deep_samples(file)
            cut = samples is None and (
                has_deep_colour(file) or headers.declares_deep_colour(kind, data)
            )
            pixels = rgb_of(file) if samples is None else samples
            return (
                pixels,
                cut,
                bool(getattr(file, "is_animated", False)),
                file.has_transparency_data,
            )

    pixels, cut, animated, transparent = by_pillow(kind, first_frame)
    if cut:  # Pillow keeps only the high byte of 16-bit colour
        try:
            pixels = _with_opencv(data, kind, cv2.IMREAD_ANYDEPTH)
        except ImageError:
            if pixels.max() < _HIGH_BYTE_OF_14_BITS:
                raise ImageError(f"such a 16-bit {kind} is not read; convert it to PNG") from None
    if pixels.dtype != np.uint8:
        return _deep(pixels, animated)
    return Decoded(pixels, animated, 0, transparent or not metadata.is_plain(kind, data))
