"""The stages after the encoder, on made-up features: scenes, classifiers and like patches.

Run as a program with a number of rows, it prints how many of the planted carriers it flags, and
how many other rows.
"""

import sys
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from vbd_scan.engine.encoding import Shape
from vbd_scan.imaging.views import View
from vbd_train.dataset import Dataset, Rows
from vbd_train.embeddings import Embeddings, Pretrained, gathered
from vbd_train.findings import Outcome
from vbd_train.inputs import inputs_for
from vbd_train.loading import from_arrays
from vbd_train.pipeline import searched
from vbd_train.regions import algorithm as regions
from vbd_train.searches import SEARCHES
from vbd_train.settings import Settings

CLASSES, CARRIERS = 100, 100
GRID, WIDTH, THUMBNAIL = (4, 4), 384, View(8, 8)  # the real encoder has 169 patches of this width
NOISE, LEVELS, AT_ONCE = 2.0, 12, 2000  # against a class's own vector; int8 levels to a deviation


def made_up(count: int, carriers: int, seed: int = 0) -> tuple[Dataset, Embeddings, Rows]:
    """Each token is its class's vector and noise. A carrier has one odd patch, and the label 0."""
    rng, patches = np.random.default_rng(seed), GRID[0] * GRID[1]
    shown, centres = np.arange(count) % CLASSES, rng.normal(size=(CLASSES + 1, WIDTH))
    planted = np.sort(rng.choice(np.flatnonzero(shown), carriers, replace=False))

    def tokens() -> Iterator[tuple[np.ndarray, Shape]]:
        for start in range(0, count, AT_ONCE):
            own = shown[start : start + AT_ONCE]
            values = NOISE * rng.standard_normal((len(own), 1 + patches, WIDTH), np.float32)
            values += centres[own, None].astype(np.float32)
            odd = planted[(start <= planted) & (planted < start + AT_ONCE)] - start
            values[odd, rng.integers(1, 1 + patches, len(odd))] += NOISE * centres[-1]
            for each in (LEVELS * values).clip(-127, 127).astype(np.int8):
                yield each, GRID

    labels = np.where(np.isin(np.arange(count), planted), 0, shown)
    images = rng.integers(256, size=(count, THUMBNAIL.height, THUMBNAIL.width, 3), dtype=np.uint8)
    dataset = from_arrays(images, labels, [str(label) for label in range(CLASSES)])
    return dataset, gathered(Pretrained("made up", b"", 0, 0), tokens()), planted


def objects_in(dataset: Dataset, embeddings: Embeddings) -> Outcome:
    """The search for regions, without the keypoints that it would take from pixels."""
    (search,) = (each for each in SEARCHES if each.names == regions.NAMES)
    inputs = inputs_for(dataset, Settings(device="cpu"), embeddings=embeddings)
    return searched(inputs, [replace(search, prepare=regions.like_patches)])


def main(count: int) -> None:
    dataset, embeddings, planted = made_up(count, CARRIERS)
    print(flush=True)  # the clock starts here
    flagged = objects_in(dataset, embeddings).carriers
    print(np.isin(planted, flagged).sum(), len(np.setdiff1d(flagged, planted)), file=sys.stderr)


if __name__ == "__main__":
    main(int(sys.argv[1]))
