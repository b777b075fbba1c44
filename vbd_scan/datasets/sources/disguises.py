"""Files that are two things at once, of which one tool opens one and another the other."""

from vbd_scan.datasets.sources.entries import Content, read_content
from vbd_scan.datasets.sources.kinds import POINTERS
from vbd_scan.datasets.sources.readers import tars, zips
from vbd_scan.errors import ImageError

_MAX_POINTER_BYTES = 1024  # by Git LFS's specification


def image_bytes(content: Content) -> bytes:
    """An image's file, unless it is an archive as well, or only stands for one.

    The walk does not open what is named like an image, so this is where such a file is found out.
    """
    data = read_content(content)
    if zips.may_end_a_zip(data):
        raise ImageError(also("zip"))
    if tars.has_header(data):
        raise ImageError(also("tar"))
    if len(data) < _MAX_POINTER_BYTES:
        for kind in POINTERS:
            if kind.signature(data):
                raise ImageError(kind.refusal)
    return data


def also(archive: str) -> str:
    return f"it is also a {archive} archive, which was not opened; unpack that, or remove the file"
