"""What the loader says of files that it reads in only one way."""

import numpy as np
import pytest
from PIL import Image

from vbd_train.loading import load


@pytest.mark.parametrize(("alpha", "said"), [(0xFF, []), (0x80, ["Loaders differ on 3 images"])])
def test_transparency_is_pointed_out_apart_from_animation(tmp_path, alpha, said):
    images = np.random.default_rng(0).integers(0, 256, (20, 8, 8, 4), np.uint8)
    images[..., 3], images[:3, 0, 0, 3] = 0xFF, alpha
    pictures = list(map(Image.fromarray, images))
    for number, picture in enumerate(pictures):
        picture.save(tmp_path / f"{number}.png")
    pictures[-1].save(tmp_path / "film.png", save_all=True, append_images=pictures[-2:-1])
    notes = load(tmp_path, workers=1).notes
    assert "Only the first frame is read of 1 image." in notes
    assert [note.partition(",")[0] for note in notes if "differ" in note] == said
