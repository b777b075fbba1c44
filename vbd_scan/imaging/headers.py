"""What a file says of itself before any pixel is decoded: its format, size and JPEG quality."""

import re
import struct
from collections.abc import Container, Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from vbd_scan.errors import ImageError
from vbd_scan.imaging import metadata

MAX_PIXELS = 64_000_000  # above any phone's photograph; 192 MB once decoded
MAX_FILE_BYTES = 256 << 20  # the largest image fits even uncompressed
MAX_SEGMENTS = 200_000  # PNG chunks or JPEG segments; the largest file has 32,768 chunks of 8 kB
MAX_JPEG_SCANS = 1000  # each is a pass over the whole image; encoders write about ten
SNIFF_BYTES = 512  # enough for every signature, a tar header's included

_SUFFIXES = (
    "png apng jpg jpeg jpe jfif jif pjpeg mpo webp bmp dib tif tiff gif ppm pgm pbm pnm avif "
    "jp2 j2k jpx qoi "
    # Not decoded, but a loader with the right plug-in takes them: an error, never a skip.
    "heic heif jxl psd ico tga pcx dds exr hdr pam pfm dcm dng cr2 cr3 nef arw raf orf rw2 "
    "ras pcd"
)
_IMAGE_SUFFIXES = frozenset(_SUFFIXES.split())

_PNM_GAP = rb"(?:\s|#[^\r\n]*+[\r\n])++"
_SIGNATURES = {
    "PNG": rb"\x89PNG",
    "JPEG": rb"\xff\xd8\xff",
    "GIF": rb"GIF8[79]a",
    "WEBP": rb"RIFF....WEBP",
    "BMP": rb"BM.{12}[\x0c\x10\x28\x34\x38\x40\x6c\x7c]\0\0\0",
    "TIFF": rb"II[*+]\0|MM\0[*+]|MM\*\0|II\0\*",
    # A comment may outlast the bytes that are sniffed.
    "PPM": rb"P[1-6](?=\s)(?:\s|#[^\r\n]*+)++(?:\d++(?:[\s#]|\Z)|\Z)",
    "AVIF": rb"....ftyp(?:avi[fs]|m[is]f1.{4,24}avif)",
    "JPEG2000": rb"\0\0\0\x0cjP  |\xff\x4f\xff\x51",
    "QOI": rb"qoif",
    "HEIF": rb"....ftyp(?:he[iv][cxms]|m[is]f1)",
    "JPEGXL": rb"\xff\x0a|\0\0\0\x0cJXL ",
    "PSD": rb"8BPS\0",
    "ICO": rb"\0\0[\x01\x02]\0[\x01-\x20]\0...\0",
    "TGA": rb".(?:\0[\x02\x03\x0a\x0b]\0{5}|\x01[\x01\x09]\0\0..[\x10\x18\x20])"
    rb"\0{4}(?!\0\0)..(?!\0\0)..[\x08\x10\x18\x20]",
    "PCX": rb"\x0a[\0\x02\x03\x05]\x01[\x01\x02\x04\x08]",
    "SGI": rb"\x01\xda[\0\x01][\x01\x02]",
    "DDS": rb"DDS \x7c\0",
    "EXR": rb"\x76\x2f\x31\x01",
    "HDR": rb"#\?(?:RADIANCE|RGBE)",
    "PAM": rb"P7\s+(?:WIDTH|#)|P[Ff]\s+\d+\s+\d+\s",
    "DIB": rb"[\x28\x34\x38\x40\x6c\x7c]\0\0\0..\0\0....\x01\0[\x01\x04\x08\x10\x18\x20]\0",
    "BLP": rb"BLP[12][\0\x01]\0",
    "IM": rb"Image type: ",
    "XBM": rb"\s*#define\s+\S*_width\s+\d+\s+#define\s+\S*_height\s",
    "XPM": rb"/\* XPM \*/",
    "MSP": rb"(?:DanM|LinS).[\0-\x08]",
    "EPS": rb"%!PS.{0,20}EPSF.*%ImageData",
    "SUN": rb"\x59\xa6\x6a\x95",
    "ICNS": rb"icns\0",
    "FTEX": rb"FTEX\x01",
    "DCX": rb"\xb1\x68\xde\x3a",
    "PIXAR": rb"\x80\xe8\0\0",
    "GBR": rb"\0\0.{18}GIMP",
    "XV": rb"P7 332",
    "FLI": rb"....[\x11\x12]\xaf.{6}\x08\0",
    "DICOM": rb".{128}DICM",
}
_SIGNATURE = re.compile(
    b"|".join(b"(?P<%s>%s)" % (name.encode(), rule) for name, rule in _SIGNATURES.items()),
    re.DOTALL,
)


def image_format(data: bytes) -> str | None:
    """The image format that `data` starts like, if any."""
    match = _SIGNATURE.match(data)
    return match.lastgroup if match else None


def named_like_image(name: str) -> bool:
    """Whether a file's own name promises an image. macOS's `._x.png` side files do not."""
    _, dot, suffix = name.rpartition(".")
    return bool(dot) and suffix.lower() in _IMAGE_SUFFIXES and not name.startswith("._")


def check_size(width: int, height: int) -> None:
    if width <= 0 or height <= 0:
        raise ImageError(f"damaged: its header gives a size of {width}×{height}")
    if width * height > MAX_PIXELS:
        raise ImageError(f"too large: {width}×{height} is past the limit of {MAX_PIXELS:,} pixels")


def check_length(length: int) -> None:
    if length > MAX_FILE_BYTES:
        raise ImageError(f"too large: {length:,} bytes is past the limit of {MAX_FILE_BYTES:,}")


_PNG_START = struct.Struct(">8x8sII")
_PNG_CHUNK = struct.Struct(">I4s")
_PNG_SIGNATURE_BYTES = 8
_PNG_CHUNK_FRAME = 12  # length, type and checksum


def bare_png(data: bytes, keep: Container[bytes] = ()) -> tuple[bytes, bool, bool]:
    return check_png(data, keep)[:3]


def check_png(data: bytes, keep: Container[bytes] = ()) -> tuple[bytes, bool, bool, int]:
    """A whole PNG of allowed size with only its critical chunks, and those to `keep`.

    What is left is the stored colours of one picture. Compressed text, which can expand without
    bound, never reaches the decoder. Also gives whether it was animated, whether the other
    chunks could make loaders differ, and where it ends.
    """
    spans, start, at, animated, disputed = [], 0, _PNG_SIGNATURE_BYTES, False, False
    pixels_end = 0
    try:
        first, width, height = _PNG_START.unpack_from(data)
        if first != b"\0\0\0\rIHDR":
            raise ImageError("damaged PNG: it has no header")
        check_size(width, height)
        for _ in range(MAX_SEGMENTS):
            length, kind = _PNG_CHUNK.unpack_from(data, at)
            end = at + length + _PNG_CHUNK_FRAME
            if kind == b"IDAT":
                if pixels_end not in (0, at):  # a lenient loader would show the first part alone
                    raise ImageError("damaged PNG: other chunks interrupt its pixels")
                pixels_end = end
            elif kind >= b"a" and kind not in keep:
                animated |= kind == b"fdAT"
                disputed |= not metadata.is_inert_png_chunk(kind, data[at + 8 : end - 4])
                spans.append(data[start:at])
                start = end
            elif kind == b"IEND" and end <= len(data):
                bare = b"".join([*spans, data[start:end]]) if spans else data
                return bare, animated, disputed, end
            at = end
    except struct.error:
        raise ImageError("truncated PNG") from None
    raise ImageError(f"damaged PNG: it is past the limit of {MAX_SEGMENTS:,} chunks")


_JPEG_MARKER = re.compile(rb"\xff[^\0\xff\x01\xd0-\xd8]")  # one that has a length
_JPEG_END = re.compile(rb"\xff\xd9")  # several times as quick as `find`
_JPEG_FRAMES = frozenset(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}
_JPEG_SEGMENT = struct.Struct(">BBH")
_JPEG_FRAME = struct.Struct(">4xBHHB")
_START_OF_SCAN, _QUANTISATION, _BASELINE = 0xDA, 0xDB, 0xC0
_APP0, _APP1, _APP2 = 0xE0, 0xE1, 0xE2
# ITU-T T.81 table K.1, which libjpeg scales by its quality setting, in ascending order.
_LUMINANCE_STEPS = (
    "10 11 12 12 13 14 14 14 16 16 16 17 18 19 22 22 24 24 24 26 29 35 37 40 40 49 51 51 55 55 "
    "56 56 57 58 60 61 62 64 64 68 69 72 77 78 80 81 87 87 92 92 95 98 99 100 101 103 103 103 104 "
    "109 112 113 120 121"
)


def check_jpeg(data: bytes) -> tuple[int, bool, bool, int]:
    """The quality (1 to 100) of a whole JPEG of allowed size.

    Also gives whether it holds more frames, whether loaders could differ on it, and where it ends.
    """
    at, frame, table, more, disputed = 2, 0, b"", False, False
    try:
        for marker, at, end in _jpeg_header(data):
            if marker == _QUANTISATION:
                table = table or data[at + 4 : min(at + 133, end)]
            elif marker in _JPEG_FRAMES:
                bits, height, width, inks = _JPEG_FRAME.unpack_from(data, at)
                if bits != 8:
                    raise ImageError(f"{bits}-bit JPEG is not read; convert it to PNG")
                if not height:
                    raise ImageError("JPEG with no height in its header (DNL) is not read")
                check_size(width, height)
                frame = marker
                disputed |= inks > 3  # each library turns CMYK into RGB in its own way
            elif marker == _APP1:
                disputed |= not metadata.is_inert_app1(data[at + 4 : end])
            elif marker == _APP2:
                more |= data.startswith(b"MPF\0", at + 4)
    except struct.error:
        raise ImageError("truncated JPEG") from None
    if not frame:
        raise ImageError("damaged JPEG: it has no frame header")
    if not (last := _JPEG_END.search(data, at)):
        raise ImageError("truncated JPEG")
    if frame != _BASELINE and data.count(b"\xff\xda", at) > MAX_JPEG_SCANS:
        raise ImageError(f"JPEG is past the limit of {MAX_JPEG_SCANS:,} scans")
    return _quality(table), more, disputed or more, last.end()


def stated_size(data: bytes) -> tuple[int, int] | None:
    """The height and width of a JPEG or an 8-bit PNG, from its header alone."""
    kind = image_format(data)
    if kind == "PNG":
        bare_png(data)
        width, height, bits = struct.unpack_from(">IIB", data, 16)
        return (height, width) if bits <= 8 else None
    if kind == "JPEG":
        check_jpeg(data)
        at = next(at for marker, at, _ in _jpeg_header(data) if marker in _JPEG_FRAMES)
        _, height, width, _ = _JPEG_FRAME.unpack_from(data, at)
        return height, width
    return None


def bare_jpeg(data: bytes) -> bytes:
    """A JPEG that `check_jpeg` passed, without the padding and metadata in its header."""
    *segments, (_, scan, _) = _jpeg_header(data)
    kept = (data[at:end] for marker, at, end in segments if marker < _APP0)
    return b"".join([data[:2], *kept, data[scan:]])


def _jpeg_header(data: bytes) -> Iterator[tuple[int, int, int]]:
    """The marker, start and end of each segment, up to that of the first scan."""
    at = 2
    for _ in range(MAX_SEGMENTS):
        lead, marker, length = _JPEG_SEGMENT.unpack_from(data, at)
        if lead != 0xFF or marker == 0xFF or marker < 2 or 0xD0 <= marker <= 0xD8:
            found = _JPEG_MARKER.search(data, at)  # decoders step over padding, too
            at = found.start() if found else len(data)
            continue
        yield marker, at, at + length + 2
        if marker == _START_OF_SCAN:
            return
        at += length + 2
    raise ImageError(f"damaged JPEG: it is past the limit of {MAX_SEGMENTS:,} segments")


@lru_cache(maxsize=256)
def _quality(table: bytes) -> int:
    """The libjpeg quality whose luminance table is nearest to the one that `table` starts with."""
    step = np.dtype(">u2" if table[:1] >= b"\x10" else "u1")
    if len(table) <= 64 * step.itemsize:
        return 100
    steps = np.sort(np.frombuffer(table, step, 64, 1)).clip(1, 255)
    quality = np.arange(1, 101)[:, None]
    percent = np.where(quality < 50, 5000 // quality, 200 - 2 * quality)
    tables = ((np.array(_LUMINANCE_STEPS.split(), int) * percent + 50) // 100).clip(1, 255)
    return int(np.abs(tables - steps).sum(axis=1).argmin()) + 1


_DEEP_JPEG2000 = re.compile(rb"\xff\x4f\xff\x51.{38}[\x08-\x0f]", re.DOTALL)
_PLAIN_PPM = re.compile(rb"P3" + (_PNM_GAP + rb"\d++") * 2 + _PNM_GAP + rb"0*65535\s")


def declares_deep_colour(kind: str, data: bytes) -> bool:
    """Whether a JPEG 2000, or a PPM written as text, has room for over 8 bits."""
    return bool(_DEEP_JPEG2000.search(data) if kind == "JPEG2000" else _PLAIN_PPM.match(data))


class Raster(NamedTuple):
    """Where the samples of a binary PPM or PGM lie."""

    height: int
    width: int
    channels: int
    peak: int
    offset: int
    end: int


_PNM = re.compile(rb"P([56])" + (_PNM_GAP + rb"(\d{1,10})") * 3 + rb"\s")


def pnm_raster(data: bytes) -> Raster | None:
    """The raster of a whole binary PPM or PGM of allowed size; None for the other PNM kinds."""
    match = _PNM.match(data)
    if not match:
        return None
    kind, width, height, peak = map(int, match.groups())
    check_size(width, height)
    if not 0 < peak < 1 << 16:
        raise ImageError(f"damaged PPM: its header gives a maximum of {peak}")
    channels = 3 if kind == 6 else 1
    end = match.end() + width * height * channels * (1 if peak < 256 else 2)
    if len(data) < end:
        raise ImageError("truncated PPM")
    return Raster(height, width, channels, peak, match.end(), end)
