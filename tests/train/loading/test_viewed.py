"""What the loader makes of files that have several readings."""

import numpy as np
import pytest
from PIL import Image, ImageOps

from vbd_scan.progress import silent
from vbd_train.loading import load, read_layout


def saved(folder, images, ending="png", **options):
    for number, image in enumerate(images):
        Image.fromarray(image).save(folder / f"{number:02}.{ending}", **options)
    return load(folder, workers=1)


def viewed(loaded, background):
    return read_layout("", loaded.listing, silent, 1, background).dataset.images


@pytest.fixture
def opaque():
    images = np.random.default_rng(0).integers(1, 255, (20, 8, 8, 4), np.uint8)
    images[..., 3] = 0xFF
    return images


def test_an_animation_is_pointed_out(tmp_path, opaque):
    first, second = map(Image.fromarray, opaque[:2])
    first.save(tmp_path / "film.png", save_all=True, append_images=[second])
    loaded = saved(tmp_path, opaque)
    assert "Only the first frame is read of 1 image." in loaded.notes and not loaded.backgrounds


@pytest.mark.parametrize(
    ("count", "pixel", "backgrounds"),
    [
        (4, (9, 9, 9, 128), ()),
        (5, (9, 9, 9, 128), ("white", "black")),
        (5, (0, 0, 0, 0), ("white",)),
        (5, (255, 255, 255, 0), ("black",)),
    ],
)
def test_a_background_counts_if_it_changes_enough_images(
    tmp_path, opaque, count, pixel, backgrounds
):
    opaque[:count, 0, 0] = pixel
    loaded = saved(tmp_path, opaque)
    assert loaded.backgrounds == backgrounds
    assert any("searched again" in note for note in loaded.notes) == bool(backgrounds)


@pytest.mark.parametrize("background", ["white", "black"])
def test_transparency_is_blended_as_pillow_does_it(tmp_path, opaque, background):
    opaque[..., 3] = opaque[..., 0]
    page = Image.new("RGBA", (8, 8), background)
    blends = [Image.alpha_composite(page, Image.fromarray(i)).convert("RGB") for i in opaque]
    assert np.array_equal(viewed(saved(tmp_path, opaque), background), blends)


@pytest.mark.parametrize("ending", ["png", "webp", "tiff"])
@pytest.mark.parametrize("orientation", [3, 6])
def test_a_rotation_tag_is_applied_once(tmp_path, opaque, ending, orientation):
    exif = Image.Exif()
    exif[0x0112] = orientation
    loaded = saved(tmp_path, opaque[..., :3], ending, exif=exif, lossless=True)
    shown = [ImageOps.exif_transpose(Image.open(path)) for path in sorted(tmp_path.iterdir())]
    assert np.array_equal(viewed(loaded, "white"), shown)
