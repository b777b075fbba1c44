"""The Python API: a bundle, ready to judge files or arrays."""

import itertools
import os
from collections.abc import Collection, Iterable, Iterator
from typing import Any

import numpy as np

from vbd_scan.bundle.manifest import Bundle
from vbd_scan.runtime import choose_device
from vbd_scan.scoring import UNLABELLED, Scorer, score_of
from vbd_scan.verdict import Verdict


class Scanner:
    def __init__(
        self,
        bundle: Bundle | str | os.PathLike[str],
        *,
        device: str = "auto",
        workers: int | None = None,
        ignore: Collection[str] = (),
        use_labels: bool = True,
        public_key: Any = None,
    ) -> None:
        if not isinstance(bundle, Bundle):
            from vbd_scan.bundle import read_bundle

            bundle = read_bundle(bundle, public_key)
        self._manifest, self._use_labels = bundle.manifest, use_labels
        self._scorer = Scorer(bundle, ignore, choose_device(device), workers or 1)

    def scan_arrays(
        self, images: Iterable[np.ndarray], labels: Iterable[Any] | None = None
    ) -> Iterator[Verdict]:
        """A verdict for each (H, W, 3) uint8 RGB image, named by its position."""
        classes = {name: index for index, name in enumerate(self._manifest.classes)}
        if labels is None or not self._use_labels:
            labels = itertools.repeat(UNLABELLED)
        rows = enumerate(zip(images, labels, strict=False))
        while batch := list(itertools.islice(rows, 256)):
            pixels = {v: np.stack([v.of(row[0]) for _, row in batch]) for v in self._scorer.views}
            known = [classes.get(y, UNLABELLED) if isinstance(y, str) else y for _, (_, y) in batch]
            scores = self._scorer.score(pixels, np.array(known, np.int64))
            for (index, _), score, column in zip(
                batch, score_of(scores.margin).tolist(), scores.trigger, strict=True
            ):
                if score >= 0.5:
                    trigger = self._manifest.triggers[column]
                    yield Verdict(str(index), "poisoned", score, trigger.id, trigger.target_class)
                elif score < 0.5:
                    yield Verdict(str(index), "clean", score)
                else:
                    yield Verdict(str(index), "error", reason="a detector gave no number")
