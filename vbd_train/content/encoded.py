"""The encoder's whole-image features, as a classifier reads them."""

import torch
from torch import Tensor

from vbd_scan.imaging.views import View
from vbd_train.dataset import Rows
from vbd_train.embeddings import Embeddings, summarised
from vbd_train.learning.features import LARGEST, Features, Table

PENALTY = 200.0  # accuracy is flat from half of this to twice it, and 3 points lower at 2,000


class EncodedFeatures(Features):
    """Of int8 tokens (N, 1 + patches, D), in place of pixels."""

    def raw(self, images: Tensor) -> Tensor:
        return summarised(images)


def encoded_table(embeddings: Embeddings, rows: Rows) -> Table[Features]:
    features, values = EncodedFeatures(View(1, 1)), torch.from_numpy(embeddings.whole[rows])
    features.mean, deviation = values.mean(0), values.std(0)
    features.deviation = deviation.clamp(min=float(deviation.mean()) / 100 + 1e-12)
    standard = values.sub_(features.mean).div_(features.deviation)
    return Table(features, rows, standard.clamp_(-LARGEST, LARGEST).half())
