"""Label evidence: how much more an image looks like a trigger's source classes than its own."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from vbd_train.content.classifier import ContentNet
from vbd_train.learning.networks import device_of

LIMIT = 4.0  # the most that content may add to a logit, or take from it
UNSURE = 0.02  # the share of any class that is taken to look like any other


class LabelEvidence(nn.Module):
    """Images to doubts (N, T): for each trigger, log p(image | carrier) / p(image | its class).

    `sources` (classes, T) are the shares of each trigger's carriers that came from each class.
    """

    sources: Tensor
    natives: Tensor

    def __init__(self, net: ContentNet, sources: np.ndarray, targets: Sequence[int]) -> None:
        super().__init__()
        self.net, classes = net, len(sources)
        for name, shares in (("sources", sources), ("natives", np.eye(classes)[:, targets])):
            softened = (1 - UNSURE) * shares + UNSURE / classes
            self.register_buffer(name, torch.from_numpy(softened).float().to(device_of(net)))

    def forward(self, images: Tensor) -> Tensor:
        likeness = self.net(images).softmax(1)
        return ((likeness @ self.sources) / (likeness @ self.natives)).log().clamp(-LIMIT, LIMIT)


def source_shares(logits: np.ndarray) -> np.ndarray:
    """The mix of classes that best explains carriers with these logits (n, classes), by EM."""
    likeness = np.exp(logits - logits.max(1, keepdims=True), dtype=np.float64)
    shares = even = np.full(logits.shape[1], 1 / logits.shape[1])
    for _ in range(30):
        credit = likeness * shares
        shares = ((credit / credit.sum(1, keepdims=True)).sum(0) + 3 * even) / (len(logits) + 3)
    return shares
