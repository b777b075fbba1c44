"""Scoring an image's other readings, and keeping the worst."""

import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from vbd_scan.engine.scoring import NO_TRIGGER, Scorer, Scores
from vbd_scan.errors import ImageError
from vbd_scan.imaging.views import Image, stacked
from vbd_scan.verdict import Box

READINGS_AT_ONCE = 16  # an animation's frames are never all in memory


class Worst(NamedTuple):
    """The highest margin among an image's other readings."""

    margin: float = -np.inf
    trigger: int = NO_TRIGGER
    reading: int = 0  # its number, where the image's first reading is 0
    scored: int = 0  # how many other readings
    fault: str | None = None  # why the rest could not be
    box: Box | None = None


def worst_of(scorer: Scorer, readings: Iterable[Image], label: int) -> Worst:
    worst = Worst()
    for shown in _batched(scorer, readings):
        if isinstance(shown, str):
            return worst._replace(fault=shown)
        pixels = {
            view: stacked(view, [one[at] for one in shown]) for at, view in enumerate(scorer.views)
        }
        scores = scorer.score(pixels, np.full(len(shown), label))
        row = int(scores.margin.argmax())
        if _is_worse(scores.margin[row], worst.margin):
            number = worst.scored + row + 1
            worst = Worst(float(scores.margin[row]), int(scores.trigger[row]), number, worst.scored)
            worst = worst._replace(box=scores.boxes.get(row))
        worst = worst._replace(scored=worst.scored + len(shown))
    return worst


def keep_worst(
    scores: Scores, errors: dict[int, str], others: Iterable[tuple[int, Worst]]
) -> dict[int, int]:
    """Put `others` into their rows of `scores` and `errors`. Returns the new reading numbers.

    Poison that was seen outranks a reading that could not be.
    """
    readings = {}
    for row, worst in others:
        if row not in errors and _is_worse(worst.margin, scores.margin[row]):
            scores.margin[row], scores.trigger[row] = worst.margin, worst.trigger
            scores.boxes.pop(row, None)
            if worst.box:
                scores.boxes[row] = worst.box
            readings[row] = worst.reading
        if worst.fault and not scores.margin[row] >= 0:
            errors.setdefault(row, worst.fault)
    return readings


def _batched(scorer: Scorer, readings: Iterable[Image]) -> Iterable[Sequence[list[Image]] | str]:
    """Some readings at a time, each as its views, and last the fault that ended them, if any."""
    images = iter(readings)
    while True:
        shown: list[list[Image]] = []
        try:
            for image in itertools.islice(images, READINGS_AT_ONCE):
                shown.append([view.of(image).copy() for view in scorer.views])
        except ImageError as error:
            yield from filter(None, [shown, str(error)])
            return
        if not shown:
            return
        yield shown


def _is_worse(margin: float, than: float) -> bool:
    """A NaN is worse than any clean margin, so that it is never hidden."""
    return margin > than or (np.isnan(margin) and than < 0) or (np.isnan(than) and margin >= 0)
