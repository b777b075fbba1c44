"""Whether a file's metadata leaves every loader with the same pixels.

These are quick, and err one way only: a file that is wrongly doubted is merely decoded again.
"""

import re
import struct

_ORIENTATION, _SHORT = 0x0112, 3
_ENTRY_BYTES = 12
_BYTE_ORDERS = {b"II*\0": "<", b"MM\0*": ">"}
_TURNED_IN_XMP = re.compile(rb'tiff:Orientation(?:="|>)[2-8]')
_PNG_ANIMATION = frozenset({b"acTL", b"fcTL", b"fdAT"})
_PNG_TEXT = frozenset({b"tEXt", b"zTXt", b"iTXt"})
_PNG_XMP = b"XML:com.adobe.xmp\0"
# Pillow files a PNG's text among its own settings, such as `interlace` and `exif`.
_PILLOW_KEY = re.compile(rb"(?:[a-z_]+|Raw profile type (?:exif|APP1))(?:\0|\Z)")
_BMP = re.compile(rb"BM.{8}\x36\0\0\0\x28\0\0\0.{8}\x01\0\x18\0\0\0\0\0", re.DOTALL)


def is_inert_png_chunk(kind: bytes, body: bytes) -> bool:
    if kind == b"eXIf":
        return _is_upright(body)
    if kind not in _PNG_TEXT:
        return kind not in _PNG_ANIMATION and kind != b"tRNS"
    if body.startswith(_PNG_XMP):
        packed = kind == b"zTXt" or body.startswith(b"\1", len(_PNG_XMP))
        return not packed and not _TURNED_IN_XMP.search(body)
    return not _PILLOW_KEY.match(body)


def is_inert_app1(body: bytes) -> bool:
    """Of the JPEG segment that holds EXIF or XMP."""
    if body.startswith(b"http://ns.adobe.com/"):
        return not _TURNED_IN_XMP.search(body)
    return body.startswith(b"Exif\0\0") and _is_upright(body[6:])


def is_plain(kind: str, data: bytes) -> bool:
    """Whether it is a 24-bit BMP, or a WebP that is one picture and nothing else."""
    return bool(_BMP.match(data)) or (kind == "WEBP" and data[12:16] in (b"VP8 ", b"VP8L"))


def _is_upright(exif: bytes) -> bool:
    """Whether EXIF data is whole, and has no orientation but the usual one, plainly written."""
    order = _BYTE_ORDERS.get(exif[:4])
    if order is None:
        return False
    try:
        (start,) = struct.unpack_from(order + "I", exif, 4)
        (count,) = struct.unpack_from(order + "H", exif, start)
    except struct.error:
        return False
    table = exif[start + 2 : start + 2 + count * _ENTRY_BYTES]
    return len(table) == count * _ENTRY_BYTES and all(
        (kind, number) == (_SHORT, 1) and value <= 1
        for tag, kind, number, value in struct.iter_unpack(order + "HHIH2x", table)
        if tag == _ORIENTATION
    )
