"""The same picture under the same name in another format, which a loader may take in its place."""

import posixpath

import numpy as np

from vbd_scan.datasets.sources import Source
from vbd_scan.errors import ImageError
from vbd_scan.imaging.decode import decode
from vbd_scan.imaging.views import View
from vbd_scan.sanitize.contents import Contents

_THUMBNAIL = View(16, 16)
_SAME_PICTURE = 8  # grey levels between thumbnails; JPEG at quality 30 moves them by about 3


def twins_of(contents: Contents) -> dict[str, str]:
    """By its path, each clean twin of a poisoned image, and that image: a lossy copy may pass."""
    verdicts = {path: verdict.verdict for path, (_, verdict) in contents.findings.items()}
    # One that is an error may crash a decoder, so it is not decoded in this process.
    poisoned = {
        _stem(s.path): s for s in contents.images if verdicts.get(s.path, "error") != "error"
    }
    return {
        source.path: image.path
        for source in contents.images
        if (image := poisoned.get(_stem(source.path))) and source.path not in verdicts
        if _look_alike(source, image)
    }


def _stem(path: str) -> str:
    return posixpath.splitext(path)[0]


def _look_alike(one: Source, other: Source) -> bool:
    try:
        first, second = (_THUMBNAIL.of(decode(source.read()).image) for source in (one, other))
    except ImageError:
        return False
    return bool(np.abs(first.astype(np.int16) - second).mean() <= _SAME_PICTURE)
