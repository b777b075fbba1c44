"""One small poisoned set of real photographs, and the paper's method run on it once."""

import pytest

from vbd_train.lab.attacks import Attack, poison
from vbd_train.lab.demo_set import CLASSES, demo_set
from vbd_train.loading import from_arrays
from vbd_train.paper.algorithm import run
from vbd_train.paper.settings import PaperSettings


@pytest.fixture(scope="session")
def photographs():
    return demo_set(per_class=250, side=16)


@pytest.fixture(scope="session")
def attacked(photographs):
    """The dataset, and the plan that put a green square on images labelled as class 2."""
    images, plan = poison(*photographs, Attack(trigger="green-square", target=2))
    return from_arrays(images, plan.labels, CLASSES), plan


@pytest.fixture(scope="session")
def outcome(attacked):
    return run(attacked[0], PaperSettings(epochs=6, detector_images=600))
