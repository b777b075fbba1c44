"""Sets whose 16-bit files hold fewer bits."""

import cv2
import numpy as np
import pytest

from tests.scan.toy import write
from vbd_train.loading import load


@pytest.mark.parametrize("bits", [10, 12, 16])
def test_a_set_is_read_at_one_depth_whatever_its_dark_and_its_hot_images_hold(tmp_path, bits):
    images = np.random.default_rng(0).integers(0, 256, (20, 8, 8), np.uint8)
    images[:4] //= 20
    samples = images.astype(np.uint16) << (bits - 8)
    images[-2:, 0, 0], samples[-2:, 0, 0] = 0xFF, 0xFFFF
    files = {f"{n // 10}/{n:02}.png": cv2.imencode(".png", s)[1] for n, s in enumerate(samples)}
    dataset = load(write(tmp_path, files), workers=1).dataset
    np.testing.assert_array_equal(dataset.images[..., 0], images)
