"""Running a pretrained encoder on one image at a time, for training and scanning alike."""

import hashlib
import math
import threading

import cv2
import numpy as np

from vbd_scan.engine.feature_cache import FeatureCache
from vbd_scan.engine.runtime import Device, Session
from vbd_scan.errors import VbdError
from vbd_scan.imaging.views import Image

Shape = tuple[int, int]  # height and width


class Encoding:
    """A graph as `manifest.Encoder` describes it. Threads may share it."""

    def __init__(
        self,
        graph: bytes,
        side: int,
        step: int,
        device: Device = "cpu",
        threads: int = 1,
        cache: FeatureCache | None = None,
    ) -> None:
        self.graph, self.side, self.step = graph, side, step
        self._device, self._threads, self._cache = device, threads, cache
        self._digest = hashlib.sha256(graph) if cache else None
        self._session: Session | None = None  # a set that is all cached needs none
        self._loading = threading.Lock()

    def shape_for(self, image: Image) -> Shape:
        """The size at which the encoder reads `image`."""
        steps = (self.side // self.step) ** 2
        short, long = sorted(image.shape[:2])
        fewer = max(1, round(math.sqrt(steps * short / long)))
        sides = (fewer * self.step, steps // fewer * self.step)
        return sides if image.shape[0] <= image.shape[1] else sides[::-1]

    def resized(self, image: Image) -> Image:
        height, width = self.shape_for(image)
        how = cv2.INTER_AREA if height <= image.shape[0] else cv2.INTER_LINEAR
        return np.asarray(cv2.resize(image, (width, height), interpolation=how), np.uint8)

    def tokens(self, image: Image) -> np.ndarray:
        """(1 + patches, D) int8."""
        key, tokens = self.look_up(pixels := self.resized(image))
        return self.keep(key, self.run(pixels)) if tokens is None else tokens

    def look_up(self, pixels: Image) -> tuple[str, np.ndarray | None]:
        """The cache's key for an image that is `resized`, and the tokens that it holds, if any."""
        if not (self._cache and self._digest):
            return "", None
        digest = self._digest.copy()
        digest.update("{}x{}".format(*pixels.shape).encode() + pixels.tobytes())
        return (key := digest.hexdigest()), self._cache.get(key)

    def keep(self, key: str, tokens: np.ndarray) -> np.ndarray:
        if self._cache:
            self._cache.put(key, tokens)
        return tokens

    def run(self, pixels: Image) -> np.ndarray:
        """The tokens of an image that is `resized`."""
        with self._loading:
            if self._session is None:
                self._session = Session(self.graph, self._device, self._threads, "The encoder")
        tokens = self._session.run(images=pixels[None])
        if tokens.ndim != 2 or len(tokens) < 2 or tokens.dtype != np.int8:
            raise VbdError(f"The encoder gives {tokens.dtype} {tokens.shape}, and no tokens.")
        return tokens


def grid_of(patches: int, shape: Shape) -> Shape:
    """The rows and columns in which so many patches cover an image."""
    rows = max(1, round(math.sqrt(patches * shape[0] / shape[1])))
    if patches % rows:
        raise VbdError(f"The encoder's {patches} patches do not tile {shape[1]}×{shape[0]} pixels.")
    return rows, patches // rows


def patch_grid(tokens: np.ndarray, shape: Shape) -> np.ndarray:
    """(rows, columns, D), for the tokens of an image that was read at `shape`."""
    return tokens[1:].reshape(*grid_of(len(tokens) - 1, shape), -1)
