"""What the overlay search says that it could have seen."""

import numpy as np
import pytest

from vbd_train.findings import Outcome
from vbd_train.loading import from_arrays
from vbd_train.overlays.coverage import of_overlays


@pytest.mark.parametrize(("count", "status"), [(100, "skipped"), (1000, "limited"), (5000, "ran")])
def test_a_small_set_is_not_said_to_have_been_searched_in_full(count, status):
    dataset = from_arrays(np.zeros((count, 8, 8, 3), np.uint8), np.arange(count) % 2, ["a", "b"])
    assert of_overlays(dataset, Outcome((), ())).status == status
