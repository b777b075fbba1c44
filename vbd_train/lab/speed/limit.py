"""The limit: files read and handed to OpenCV, with no check, label, score or output."""

from collections.abc import Callable

import cv2
import numpy as np

from vbd_scan.datasets.sources.entries import read_content
from vbd_scan.errors import ImageError
from vbd_scan.workers.job import Chunk, Cut


class BareJob:
    def start(self) -> Callable[[Chunk], int]:
        return _decode_all


class IdleJob:
    """It does nothing with a chunk, so that only the cost of sending one is left."""

    def start(self) -> Callable[[Chunk], int]:
        return len


def _decode_all(chunk: Chunk) -> int:
    for content in chunk.contents:
        try:
            if isinstance(content, str):
                with open(content, "rb") as file:
                    data = file.read()
            else:
                assert not isinstance(content, Cut)  # only an audit sends those
                data = read_content(content)
            cv2.imdecode(np.frombuffer(data, np.uint8), cv2.IMREAD_COLOR)
        except (OSError, ImageError, cv2.error):
            continue
    return len(chunk.contents)
