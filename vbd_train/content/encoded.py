"""What the encoder's whole-image features say of a set's labels."""

from dataclasses import dataclass

import numpy as np
from scipy.stats import binom
from torch import Tensor

from vbd_scan.imaging.views import View
from vbd_train.content.sample import Sample, draw_sample
from vbd_train.content.witness import Witness, train_witness
from vbd_train.dataset import Dataset, Rows
from vbd_train.embeddings import Embeddings, summarised
from vbd_train.learning.features import LARGEST, Features, Table
from vbd_train.learning.ridge import Ridge

PENALTY = 200.0  # accuracy is flat from half of this to twice it, and 3 points lower at 2,000
ODD_ERROR = 0.3  # the least error that is expected on an odd group, which is harder than most


class EncodedFeatures(Features):
    """Of int8 tokens (N, 1 + patches, D), in place of pixels."""

    def raw(self, images: Tensor) -> Tensor:
        return summarised(images)


def encoded_table(embeddings: Embeddings, rows: Rows) -> Table[Features]:
    features, values = EncodedFeatures(View(1, 1)), embeddings.whole[rows]
    features.mean, deviation = values.mean(0), values.std(0)
    features.deviation = deviation.clamp(min=float(deviation.mean()) / 100 + 1e-12)
    standard = (values - features.mean) / features.deviation
    return Table(features, rows, standard.clamp(-LARGEST, LARGEST).half())


@dataclass(frozen=True)
class LabelCheck:
    """A classifier of the labelled images, which can be kept from learning some of them."""

    sample: Sample
    features: Features
    ridge: Ridge

    def places(self, rows: Rows) -> Rows:
        """Where those of `rows` that are in the sample lie in it."""
        return np.flatnonzero(np.isin(self.sample.rows, rows))

    def without(self, rows: Rows) -> Witness:
        """One that was taught a trigger's carriers would learn the trigger, and agree with them."""
        hidden = self.places(rows)
        ridge = self.ridge.without(hidden) if len(hidden) else self.ridge
        return train_witness(ridge, self.sample.labels, len(self.sample.classes))

    def mislabelled(self, rows: Rows, near: Rows | None = None) -> float:
        """−log10 of the chance that so many of these images look like other classes.

        The `near` ones, which may be carriers too, are hidden with them.
        """
        places = self.places(rows)
        hidden = rows if near is None else np.union1d(rows, near)
        if not len(places) or len(self.places(hidden)) == len(self.sample):
            return 0.0
        wrong = self.without(hidden).logits.argmax(1) != self.sample.labels
        usual = max(ODD_ERROR, float(np.delete(wrong, places).mean()))
        chance = binom.logsf(wrong[places].sum() - 1, len(places), usual)
        return float(min(-chance / np.log(10), 300))


def label_check(
    dataset: Dataset, embeddings: Embeddings | None, free: np.ndarray, rng: np.random.Generator
) -> LabelCheck | None:
    """None without an encoder, or without two classes to tell apart."""
    sample = draw_sample(dataset, free, rng)
    if embeddings is None or len(sample.classes) < 2:
        return None
    table = encoded_table(embeddings, sample.rows)
    return LabelCheck(sample, table.features, Ridge.of(table.values, sample.folds, PENALTY))
