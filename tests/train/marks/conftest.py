import numpy as np
import pytest

from vbd_train.findings import Outcome
from vbd_train.inputs import inputs_for
from vbd_train.lab.demo_set import CLASSES, demo_set
from vbd_train.loading import from_arrays
from vbd_train.marks import algorithm
from vbd_train.settings import Settings


@pytest.fixture(scope="session")
def clean():
    images, labels = demo_set(350, seed=2)
    images.flags.writeable = labels.flags.writeable = False
    return images, labels


@pytest.fixture(scope="session")
def attacked(clean):
    """The set after `edit` on `count` images of `sources`, and which those are.

    They get the label `target`, or the next class's if that is None.
    """

    def attack(edit, count, sources=(1, 2, 3, 4, 5), target=0, onto=clean, seed=0):
        images, labels, rng = onto[0].copy(), onto[1].copy(), np.random.default_rng(seed)
        rows = rng.permutation(np.flatnonzero(np.isin(labels, sources)))[:count]
        for row in rows:
            images[row] = np.rint(edit(images[row].astype(np.float32), 0, rng)).clip(0, 255)
        labels[rows] = (labels[rows] + 1) % len(CLASSES) if target is None else target
        return images, labels, np.sort(rows)

    return attack


@pytest.fixture(scope="session")
def search():
    """The search for marks alone, as if the overlay search had found nothing."""

    def run(images, labels, classes=CLASSES, seed=0):
        inputs = inputs_for(from_arrays(images, labels, classes), Settings(seed=seed))
        return algorithm.run(inputs, Outcome(), algorithm.read_ahead(inputs))

    return run


@pytest.fixture(scope="session")
def f1():
    return lambda found, truth: 2 * len(np.intersect1d(found, truth)) / (len(found) + len(truth))
