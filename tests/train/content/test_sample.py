import numpy as np

from vbd_train.content import sample
from vbd_train.loading import from_arrays


def test_a_large_set_loses_images_of_its_largest_classes_first(monkeypatch):
    monkeypatch.setattr(sample, "MOST_IMAGES", 200)
    labels = np.random.default_rng(0).permutation(np.repeat([-1, 0, 1, 2, 3], [9, 300, 5, 40, 200]))
    dataset = from_arrays(np.zeros((len(labels), 8, 8, 3), np.uint8), labels, tuple("abcd"))
    drawn = sample.draw_sample(dataset, np.random.default_rng(0))
    assert drawn.classes.tolist() == [0, 2, 3] and np.bincount(drawn.labels).tolist() == [
        80,
        40,
        80,
    ]
    assert (drawn.classes[drawn.labels] == labels[drawn.rows]).all()
    assert np.bincount(drawn.folds[drawn.labels == 1]).tolist() == [10] * 4
