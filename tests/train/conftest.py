"""A stand-in for the search, for tests of what comes before and after it."""

from dataclasses import replace

import pytest

from tests.scan import toy
from vbd_train import pipeline
from vbd_train.content.flips import DoubtedLabels


class Search:
    """Finds `bundle`, whose t0 is aimed at the first class, and keeps each set that it is given."""

    def __init__(self):
        self.bundle, self.labels, self.datasets = toy.bundle(names=("t0",)), DoubtedLabels(), []
        self.meanwhile, self.notes = lambda: None, ()

    def __call__(self, dataset, settings, progress):
        self.datasets.append(dataset)
        self.meanwhile()
        manifest, first = self.bundle.manifest, next(iter(dataset.classes), None)
        triggers = [replace(t, target_class=first, classes={}) for t in manifest.triggers]
        classes = dataset.classes or ("images",)
        bundle = toy.changed(self.bundle, classes=classes, triggers=tuple(triggers))
        return pipeline.Examined(bundle, self.labels, self.notes)


@pytest.fixture
def search(monkeypatch):
    monkeypatch.setattr(pipeline, "examine", Search())
    return pipeline.examine
