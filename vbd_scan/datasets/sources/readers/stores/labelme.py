"""LabelMe's annotation of one image, which may hold that image in base64."""

import base64
import json
import os
import re
from collections.abc import Iterator
from typing import BinaryIO

from vbd_scan.datasets.annotations import records
from vbd_scan.datasets.sources.entries import BLOCK_BYTES, ONLY_IMAGE
from vbd_scan.datasets.sources.readers import Container, Row
from vbd_scan.datasets.sources.readers.stores.likeness import may_hold_image
from vbd_scan.datasets.sources.spelt import WAY_OUT
from vbd_scan.errors import ImageError
from vbd_scan.imaging.headers import check_length

_KEY = "imageData"
_EMBEDDED = re.compile(rb'"imageData"\s*:\s*"[^"]')


def embeds_image(file: BinaryIO) -> bool:
    """The outlines come first, and take less than a block."""
    file.seek(0)
    head = file.read(BLOCK_BYTES)
    return head.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"{") and bool(_EMBEDDED.search(head))


def read(container: Container) -> Iterator[Row]:
    check_length(container.file.seek(0, os.SEEK_END))
    container.file.seek(0)
    data = container.file.read()
    pairs = json.loads(data, object_pairs_hook=list)
    texts = [value for key, value in pairs if key == _KEY]
    rest = [value for key, value in pairs if key not in (_KEY, "shapes")]
    shapes = json.dumps([value for key, value in pairs if key == "shapes"])
    if (
        len(texts) != 1
        or may_hold_image(rest)
        or may_hold_image(re.sub(r"[0-9]+[.,\]]", "", shapes))
    ):
        raise ImageError(f"images in base64 or other text are not read; {WAY_OUT}")
    said = records.read(json.loads(data)) if container.options.annotations else None
    image = base64.b64decode("".join(texts[0].split()), validate=True)
    yield Row(ONLY_IMAGE, image, annotation=said)
