"""Other tools, from their own packages. Each gives the images that it would remove."""

import hashlib
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import nn

from vbd_train.dataset import Rows
from vbd_train.encoder import hub
from vbd_train.encoder.choice import USUAL_SIDE
from vbd_train.encoder.preprocessing import read_preprocessing

MODULES = ("cleanlab", "art", "transformers")
BATCH, FOLDS = 16, 5
# ART's code for two more analyses fails on today's NumPy. Both start from this relative size.
ANALYSES, RELATIVE_SIZE = ("smaller", "distance"), 0.35

Flags = dict[str, np.ndarray]  # by the tool's name and its setting


class Dinov2:
    """The features that cleanlab reads: transformers' DINOv2-small, in float32."""

    def __init__(self, cache: Path) -> None:
        from transformers import AutoModel

        folder, self._cache = hub.fetch(hub.DEFAULT), cache
        self._model, self._levels = AutoModel.from_pretrained(folder), read_preprocessing(folder)
        cache.mkdir(parents=True, exist_ok=True)

    @torch.no_grad()
    def features(self, files: Sequence[Path], afresh: bool = False) -> np.ndarray:
        kept = [self._cache / f"{hashlib.sha256(f.read_bytes()).hexdigest()}.npy" for f in files]
        new = [pair for pair in zip(files, kept, strict=True) if afresh or not pair[1].exists()]
        for start in range(0, len(new), BATCH):
            some, places = zip(*new[start : start + BATCH], strict=True)
            pixels = np.stack(
                [np.asarray(Image.open(file).resize((USUAL_SIDE,) * 2)) for file in some]
            )
            x = torch.from_numpy(self._levels.gain * pixels + self._levels.offset).permute(
                0, 3, 1, 2
            )
            for place, vector in zip(places, self._model(x).pooler_output, strict=True):
                np.save(place, vector.numpy())
        return np.stack([np.load(place) for place in kept])


def cleanlab(features: np.ndarray, labels: Rows) -> Flags:
    """Label issues, from a logistic regression's out-of-fold probabilities."""
    from cleanlab.filter import find_label_issues
    from sklearn.linear_model import LogisticRegression
    from sklearn.model_selection import cross_val_predict
    from sklearn.preprocessing import normalize

    flags = {}
    for scale, x in (("raw", features), ("unit", normalize(features))):
        model = LogisticRegression(max_iter=1000)
        chances = cross_val_predict(model, x, labels, cv=FOLDS, method="predict_proba")
        for rule in ("prune_by_noise_rate", "confident_learning"):
            found = find_label_issues(labels, chances, filter_by=rule, n_jobs=1)
            flags[f"cleanlab: {scale}, {rule}"] = found
    return flags


def art(activations: np.ndarray, labels: Rows, target: int, share: float) -> Flags:
    """On the last hidden layer. Spectral signatures are told the class, and its poisoned share."""
    with warnings.catch_warnings(action="ignore"):  # of frameworks that are not installed
        from art.defences.detector.poison import ActivationDefence, SpectralSignatureDefense
        from art.estimators.classification import PyTorchClassifier

    # ART reads a model's last layer, so its model only hands these on.
    classes, flags = int(labels.max()) + 1, {}
    handing_on = nn.Sequential(nn.Identity())
    model = PyTorchClassifier(handing_on, nn.CrossEntropyLoss(), activations.shape[1:], classes)
    given = model, activations, np.eye(classes)[labels]
    for analysis in ANALYSES:
        np.random.seed(0)  # ART's k-means takes no seed of its own
        settings = {"nb_clusters": 2, "nb_dims": 10, "reduce": "PCA", "cluster_analysis": analysis}
        clean = ActivationDefence(*given).detect_poison(**settings)[1]
        flags[f"Activation clustering: {analysis}"] = np.equal(clean, 0)
    smaller = flags[f"Activation clustering: {ANALYSES[0]}"]
    shares = np.bincount(labels, smaller) / np.bincount(labels).clip(1)
    flags["Activation clustering: relative-size"] = smaller & (shares < RELATIVE_SIZE)[labels]
    # The method's paper centres each class first. ART does not, and does far worse.
    centred = model, activations - activations[labels == target].mean(0), given[2]
    for factor in (1.0, 1.5):
        defence = SpectralSignatureDefense(
            *centred, min(share, 0.99 / factor), eps_multiplier=factor
        )
        found = np.equal(defence.detect_poison()[1], 0) & (labels == target)
        flags[f"Spectral signatures: {factor} times the share"] = found
    return flags
