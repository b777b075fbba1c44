"""What every search is given."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch

from vbd_scan.progress import Progress, silent
from vbd_train.annotations.links import Linker
from vbd_train.content.reading import Content, read_content
from vbd_train.dataset import Dataset
from vbd_train.embeddings import Embeddings
from vbd_train.judge.model import probability
from vbd_train.judge.ruling import Candidate, Judge
from vbd_train.scenes import group_scenes
from vbd_train.settings import Settings

SCENE_STREAM, CONTENT_STREAM = 4, 5  # keep these random numbers apart from the searches'


@dataclass(frozen=True)
class Inputs:
    dataset: Dataset  # with its scenes
    settings: Settings
    device: torch.device | str
    progress: Progress
    embeddings: Embeddings | None
    judge: Judge
    _content: Callable[[Progress], Content]

    @property
    def seed(self) -> int:
        return self.settings.seed

    @property
    def content(self) -> Content:
        """Read when a search first asks for it."""
        return self._content(self.progress)


def inputs_for(
    dataset: Dataset,
    settings: Settings,
    device: torch.device | str = "cpu",
    progress: Progress = silent,
    embeddings: Embeddings | None = None,
    model: Callable[[Candidate], float] = probability,
) -> Inputs:
    scene_rng, rng = (
        np.random.default_rng([settings.seed, n]) for n in (SCENE_STREAM, CONTENT_STREAM)
    )
    if settings.method != "paper" and dataset.near_copies is None:
        progress("Grouping near-copies", 0, 0)
        scenes = group_scenes(dataset, embeddings, scene_rng)
        dataset = replace(dataset, near_copies=scenes)
    lock, read = threading.Lock(), list[Content]()

    def content(progress: Progress) -> Content:
        with lock:
            if not read:
                read.append(read_content(dataset, embeddings, device, rng, progress))
        return read[0]

    judge = Judge(
        dataset, partial(content, silent), model, Linker(dataset, embeddings, settings.seed)
    )
    return Inputs(dataset, settings, device, progress, embeddings, judge, content)
