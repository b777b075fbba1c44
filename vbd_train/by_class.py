"""Searches that need one class an image, in a set that has boxes or several labels.

Each image stands under the rarest of its classes, which a relabelling attack has given it.
"""

from dataclasses import replace

import numpy as np

from vbd_train.annotations.items import rarest_classes
from vbd_train.content.sample import SMALLEST_CLASS
from vbd_train.dataset import Annotations, Dataset
from vbd_train.findings import Finding, MarkParts, Outcome
from vbd_train.marks.present.coverage import LABELS


def classed(dataset: Dataset) -> Dataset | None:
    """None if it has labels of its own, or no two classes that a classifier could learn."""
    given = dataset.annotations.boxes or dataset.annotations.labels
    if dataset.classes or not given:
        return None
    names, labels = rarest_classes(given, SMALLEST_CLASS)
    if (np.bincount(labels[labels >= 0]) >= SMALLEST_CLASS).sum() < 2:
        return None
    return replace(dataset, classes=names, labels=labels, annotations=Annotations())


def adopted(found: Outcome, result: Outcome, classes: tuple[str, ...]) -> Outcome:
    """`found`, with the triggers that the `classed` set gave. A scan will not know its labels."""

    def unlabelled(finding: Finding) -> Finding:
        summary, target = finding.mark.summary if finding.mark else "", finding.pattern.target
        if target is not None:
            summary += f" They are annotated as {classes[target]}."
        return replace(
            finding,
            pattern=replace(finding.pattern, target=None),
            own_class=finding.any_class,
            mark=MarkParts(summary, None),
        )

    new = map(unlabelled, result.beyond(found))
    ran = {line.search: line for line in result.searches if line.search != LABELS}
    lines = (
        ran.get(line.search, line) if line.status == "skipped" else line for line in found.searches
    )
    return replace(found.plus(new), searches=tuple(lines))
