"""Label evidence for the overlays whose pixels leave doubt."""

import numpy as np

from vbd_train.content.classifiers import Classifiers
from vbd_train.content.odds import LabelOdds, source_shares, target_odds
from vbd_train.overlays.values import Found, Trigger

DOUBTFUL = 0.005  # expected mistakes for each carrier, past which label evidence is worth having
HIDDEN_FROM, SUREST = 0.2, 0.7  # a chance; and the share of the carriers that show their sources


def doubted_in(found: Found) -> list[Trigger]:
    aimed = [trigger for _, trigger in found.triggers if trigger.target is not None]
    mistakes = np.array([t.mistakes for t in aimed])
    carriers = np.array([t.chances.sum() for t in aimed])
    if mistakes.sum() <= max(1, DOUBTFUL * carriers.sum()):
        return []
    return [t for t, d in zip(aimed, mistakes > DOUBTFUL * carriers, strict=True) if d]


def label_evidence(classifiers: Classifiers, found: Found, doubted: list[Trigger]) -> LabelOdds:
    """With a column for each of the `doubted`, whose targets are classes of the sample."""
    likely = np.concatenate([t.rows[t.chances >= HIDDEN_FROM] for _, t in found.triggers])
    classifier = classifiers.hiding(classifiers.places(likely), classifiers.patch_table)
    surest = (t.rows[np.argsort(-t.logits)[: 1 + int(SUREST * t.chances.sum())]] for t in doubted)
    sources = [source_shares(classifier.logits[classifiers.places(rows)]) for rows in surest]
    targets = np.searchsorted(classifiers.sample.classes, [t.target or 0 for t in doubted])
    return target_odds(classifiers.patches, classifier, np.stack(sources), targets)
