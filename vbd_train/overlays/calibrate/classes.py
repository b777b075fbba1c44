"""Letting the labels help with a trigger that is in every class.

With no target class it has only the strict threshold that holds for any image. If it is faint and
its carriers were relabelled, each class gets a copy, and with it a threshold and label evidence.
"""

from dataclasses import replace

import numpy as np

from vbd_train.overlays.judge.rules import FOREIGN
from vbd_train.overlays.judge.signs import Estimate
from vbd_train.overlays.values import FEWEST_CARRIERS, Context, Found, Trigger

FAINT = 0.01  # expected mistakes for each carrier; with fewer, one trigger says it better
MOST_POOLED = 20  # classes, which say whether the carriers were relabelled


def by_class(context: Context, found: Found) -> Found:
    def parts(trigger: Trigger) -> list[Trigger]:
        if trigger.target is not None or trigger.mistakes <= FAINT * len(trigger.carriers):
            return [trigger]
        labels = context.labels[trigger.carriers]
        counts = np.bincount(labels[labels >= 0])
        targets = [c for c in np.argsort(-counts).tolist() if counts[c] >= FEWEST_CARRIERS]
        similarity = Estimate.pooled(
            Estimate(*context.appearance.class_similarity(rows, target, found.free))
            for target in targets[:MOST_POOLED]
            for rows in [trigger.carriers[labels == target]]
        )
        if not similarity.below(FOREIGN):
            return [trigger]
        members = [(target, context.labels == target) for target in targets]
        first, *rest = (
            replace(trigger, target=target, rows=trigger.rows[own], logits=trigger.logits[own])
            for target, own in members
        )
        return [replace(first, strays=trigger.carriers[~np.isin(labels, targets)]), *rest]

    groups = (
        replace(group, triggers=tuple(part for t in group.triggers for part in parts(t)))
        for group in found.groups
    )
    return Found(found.size, tuple(groups))
