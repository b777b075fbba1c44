"""Datasets decoded once into a cache, from which each cell reads its own copy in a moment."""

import hashlib
import io
import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from filelock import FileLock
from numpy.typing import NDArray

from vbd_scan.atomic import check_writable, replacing
from vbd_scan.datasets.layouts import Layout, recognise
from vbd_scan.errors import ImageError, VbdError
from vbd_scan.imaging.decode import decode
from vbd_scan.imaging.views import Image, Images, View
from vbd_scan.progress import Progress, silent

# These sets are benchmarked at one size, whatever size their files have.
FIXED_SIZES = {"gtsrb": View(32, 32), "imagenette": View(224, 224)}
TEST_SUFFIX = "-test"  # `cifar10-test` is the clean test split of `cifar10`


@dataclass(frozen=True)
class Decoded:
    """A dataset in memory, every image at its own size."""

    images: Images | list[Image]
    labels: NDArray[np.int64]
    classes: tuple[str, ...]
    jpeg_quality: NDArray[np.uint8]


def cached(name: str, location: Path, cache: Path, progress: Progress = silent) -> Path:
    """The cache file of a dataset, made if it is not there. Its name changes with the files."""
    layout = recognise(location, progress=progress).with_labels_only()
    if layout.unreadable:
        raise _unreadable(*layout.unreadable[0][:2])
    path = cache / f"{name}-{_fingerprint(layout)}.pixels"
    if not path.exists():
        check_writable(path)
        with FileLock(cache / ".locks" / name):
            if not path.exists():  # another process may have made it meanwhile
                _decode_into(path, name, layout, progress)
    return path


def read_cached(path: Path) -> Decoded:
    """A copy of a cached dataset, which may be changed freely."""
    if not path.is_file():
        raise VbdError(f"{path} is not there. Every worker must see --cache under the same path.")
    with path.open("rb") as file:
        end = file.seek(-8, os.SEEK_END)
        start = file.seek(end - int.from_bytes(file.read(), "little"))
        index = dict(np.load(io.BytesIO(file.read(end - start))))
    pixels, shapes = np.fromfile(path, np.uint8, count=start), index["shapes"]
    images: Images | list[Image]
    if (shapes == shapes[0]).all():
        images = pixels.reshape(len(shapes), *shapes[0])
    else:
        parts = np.split(pixels, np.cumsum(shapes.prod(axis=1))[:-1])
        images = [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]
    labels, qualities = index["labels"].astype(np.int64), index["qualities"].astype(np.uint8)
    return Decoded(images, labels, tuple(index["classes"].tolist()), qualities)


def _decode_into(path: Path, name: str, layout: Layout, progress: Progress) -> None:
    size = FIXED_SIZES.get(name.removesuffix(TEST_SUFFIX))
    shapes, qualities = [], []
    # The pixels go straight to disk; the index follows them, and its length ends the file.
    with replacing(path) as file:
        for done, source in enumerate(layout.sources):
            progress(f"Decoding {name}", done, len(layout.sources))
            try:
                decoded = decode(source.read())
            except ImageError as error:
                raise _unreadable(source.path, error) from error
            image = size.of(decoded.image) if size else decoded.image
            file.write(image.tobytes())
            shapes.append(image.shape)
            qualities.append(decoded.jpeg_quality or 0 if image is decoded.image else 0)
        rank = {label: index for index, label in enumerate(layout.classes)}
        labels = [rank[source.label or ""] for source in layout.sources]
        index = io.BytesIO()
        np.savez(index, shapes=shapes, qualities=qualities, labels=labels, classes=layout.classes)
        file.write(index.getvalue() + index.getbuffer().nbytes.to_bytes(8, "little"))


def _fingerprint(layout: Layout) -> str:
    digest = hashlib.sha256(repr(layout.classes).encode())
    for source in layout.sources:
        status = os.stat(source.file) if source.file else None
        content = (status.st_size, status.st_mtime_ns) if status else source.read()
        digest.update(repr((source.relative, source.label, content)).encode())
    return digest.hexdigest()[:12]


def _unreadable(path: object, reason: object) -> VbdError:
    return VbdError(f"{path} cannot be read: {reason}. A benchmark needs every image of its set.")
