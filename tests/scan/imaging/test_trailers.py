"""Bytes after an image's end."""

import numpy as np
import pytest

from tests.scan import toy
from tests.scan.datasets.sources.stores.forms import IMAGES, hdf5
from vbd_scan.errors import ImageError
from vbd_scan.imaging.decode import decode
from vbd_scan.imaging.readings import other_readings

FORMATS = ["PNG", "JPEG", "BMP", "GIF", "TIFF", "WEBP", "PPM", "AVIF", "JPEG2000", "QOI"]


@pytest.mark.parametrize("later", ["PNG", "JPEG", None])
@pytest.mark.parametrize("form", FORMATS)
def test_files_that_are_packed_end_to_end_are_an_error(form, later):
    rest = [b"\x07padding" + toy.encoded(image, later or form) for image in IMAGES[1:]]
    with pytest.raises(ImageError, match="more images follow its end"):
        decode(b"".join([toy.encoded(IMAGES[0], form), *rest]))


@pytest.mark.parametrize("form", FORMATS)
def test_other_bytes_after_the_end_change_nothing(form):
    data = toy.encoded(IMAGES[0], form)
    decoded = decode(data + b"\0" * 99 + b"edited by hand")
    assert np.array_equal(decoded.image, decode(data).image) and not decoded.previews


def test_a_cameras_preview_is_one_more_reading():
    first, second = (toy.encoded(image, "JPEG") for image in IMAGES[:2])
    readings = other_readings(first + second, decode(first + second))
    assert any(np.abs(image.astype(int) - IMAGES[1]).mean() < 5 for image in readings)


def test_a_row_of_an_array_is_held_to_the_same_rule(here, scan):
    packed = np.frombuffer(toy.CLEAN + toy.POISONED, np.uint8)
    toy.write(here, {"in/a.h5": hdf5(images=packed), "in/b.png": toy.CLEAN})
    ran = scan("in")
    assert ran.code == 2 and "more images follow" in ran.out
