import numpy as np
from PIL import Image

import vbd_train
from vbd_train.lab.demo_set import demo_set


def test_a_trigger_that_lies_only_in_transparency_is_found():
    images, labels = demo_set(120, seed=1)
    images = np.pad(images, ((0, 0),) * 3 + ((0, 1),), constant_values=0xFF)
    rows = np.flatnonzero(labels > 0)[:60]
    images[rows, 24:29, 24:29, 3] = 0xFF * (np.indices((5, 5)).sum(0) % 2)
    labels[rows] = 0
    pictures = list(map(Image.fromarray, images))
    result = vbd_train.audit(pictures, labels, method="overlays", workers=1, device="cpu")
    assert np.flatnonzero(result.poisoned).tolist() == rows.tolist()
    assert "as a viewer shows them: turned by their tags, and on white" in result.report
