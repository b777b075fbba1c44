"""Putting overlays before the judge, which checks their scenes and their labels."""

from dataclasses import replace

import numpy as np

from vbd_train.cuts import TRIGGER
from vbd_train.findings import WorthALook
from vbd_train.judge.ruling import Judge, Ruling
from vbd_train.judge.words import note_on
from vbd_train.overlays.appearance import Appearance
from vbd_train.overlays.pictures import pattern_of
from vbd_train.overlays.values import Found, Trigger, TriggerGroup

NAME = "overlays"


def sifted(
    judge: Judge, appearance: Appearance, found: Found
) -> tuple[Found, list[tuple[TriggerGroup, Trigger]], list[WorthALook]]:
    """What stands, what does not, and notes on that.

    One shape in one place is judged as a whole: a watermark is found in each class in turn.
    """
    fallen, notes = list[tuple[TriggerGroup, Trigger]](), list[WorthALook]()
    for group in found.groups:
        for origin in dict.fromkeys(trigger.origin for trigger in group.triggers):
            here = [trigger for trigger in group.triggers if trigger.origin == origin]
            rows = np.unique(np.concatenate([trigger.carriers for trigger in here]))
            mask = group.drawn(group.overlay.mask, origin)
            purity = appearance.purity(rows, group.background.view, mask)
            candidate = judge.linked(NAME, rows)
            if not candidate.link.teaches:  # only then must the images' content be read
                candidate = judge.candidate(NAME, rows)
            candidate = judge(candidate, layout_purity=purity)
            # It has passed a held-out test, so it is never dropped in silence.
            candidate = candidate.at_least(TRIGGER)
            if candidate.ruling is not Ruling.TRIGGER:
                fallen += ((group, trigger) for trigger in here)
            if candidate.ruling in (Ruling.HARMLESS, Ruling.DOUBTFUL):
                shared = "have the same pixels in the same place."
                pictures = pattern_of(group, here[0]).steps
                notes.append(note_on(candidate, judge.dataset, shared, pictures))
    gone = {trigger for _, trigger in fallen}
    groups = (
        replace(group, triggers=tuple(t for t in group.triggers if t not in gone))
        for group in found.groups
    )
    return replace(found, groups=tuple(g for g in groups if g.triggers)), fallen, notes
