"""What is left out with an image: the same picture in another form, and its annotation."""

import posixpath
from collections.abc import Collection

import numpy as np

from vbd_scan.datasets.layouts import sidecars
from vbd_scan.datasets.layouts.manifests import place_of
from vbd_scan.datasets.sources import Source
from vbd_scan.errors import ImageError
from vbd_scan.imaging.decode import decode
from vbd_scan.imaging.views import View
from vbd_scan.sanitize.contents import Contents

_CACHES = (".npy", ".npz", ".pkl")  # Ultralytics keeps pixels, and diffusion trainers latents
_THUMBNAIL = View(16, 16)
_SAME_PICTURE = 8  # grey levels between thumbnails; JPEG at quality 30 moves them by about 3


def twins_of(contents: Contents) -> dict[str, tuple[Source, Source]]:
    """By its path, each file that stands for an image which is not clean, and that image.

    A loader may take the twin in the image's place, though a lossy copy slipped past the scan.
    """
    unfit = {s.path: s for s in contents.images if s.path in contents.findings}
    by_stem = {_stem(path): source for path, source in unfit.items()} | unfit
    singles = [s.source for s in contents.stores.values() if s.clean == 1 and not s.unfit]
    found = {}
    for source in (*singles, *contents.others):
        if source.path.lower().endswith(_CACHES) and (image := by_stem.get(_stem(source.path))):
            found[source.path] = source, image
    for source in contents.images:
        image = by_stem.get(_stem(source.path))
        # One that is an error may crash a decoder, so it is not decoded in this process.
        poisoned = image and contents.findings[image.path][1].verdict == "poisoned"
        if image and poisoned and source.path not in unfit and _look_alike(source, image):
            found[source.path] = source, image
    return found


def annotations_of(gone: Collection[str], contents: Contents) -> set[str]:
    """The paths of YOLO's, VOC's and like files that speak only of images which went."""
    places = {place: suffix for path in gone for place, suffix in sidecars.places(place_of(path))}
    if not places:
        return set()
    orphans = {
        place: source
        for source in contents.others
        if (place := place_of(source.path)) in places
        if sidecars.labels_in(places[place], sidecars.small_file(source))
    }
    for image in contents.images if orphans else ():
        for place, _ in () if image.path in gone else sidecars.places(place_of(image.path)):
            orphans.pop(place, None)
    return {source.path for source in orphans.values()}


def _stem(path: str) -> str:
    return posixpath.splitext(path)[0]


def _look_alike(one: Source, other: Source) -> bool:
    try:
        first, second = (_THUMBNAIL.of(decode(source.read()).image) for source in (one, other))
    except ImageError:
        return False
    return bool(np.abs(first.astype(np.int16) - second).mean() <= _SAME_PICTURE)
