"""Turning marks and groups into findings: thresholds, pictures and words."""

import numpy as np

from vbd_scan.imaging.views import Images, View
from vbd_train.dataset import Dataset, Rows
from vbd_train.findings import Finding, MarkParts, Pattern, WorthALook
from vbd_train.judge.ruling import Candidate
from vbd_train.judge.words import note_on
from vbd_train.learning.batches import read
from vbd_train.learning.features import over
from vbd_train.learning.sheets import sheet_of
from vbd_train.marks.detect.calibrate import thresholds
from vbd_train.marks.detect.mark import Mark
from vbd_train.marks.present import pictures, words
from vbd_train.marks.search import Search

SHOWN, SHOWN_PIXELS = (24, 300), 8_000_000


def finding_of(mark: Mark, search: Search, searched: Rows, rng: np.random.Generator) -> Finding:
    """Those of the `searched` rows that were left out of the sample have no score yet."""
    dataset, detector, view = search.dataset, mark.detector.cpu(), mark.detector.view
    labels = dataset.labels[mark.rows]
    own = (labels == mark.target) | (mark.target is None)
    own_class, any_class = thresholds(mark, own, len(search.marks), rng)
    flagged = own & (mark.logits + mark.odds >= own_class.logit) | (mark.logits >= any_class.logit)
    carriers = mark.rows[flagged]
    sampled = search.judge.content().rows if not mark.candidate.signs.depth else searched
    if len(unseen := np.setdiff1d(searched, sampled)):
        logits = over(detector, dataset, unseen, view, "cpu").numpy()
        level = np.where(dataset.labels[unseen] == mark.target, own_class.logit, any_class.logit)
        carriers = np.union1d(carriers, unseen[logits >= level])

    marked, plain = _examples(search, mark.carriers, mark.target, view, rng)
    heats = pictures.heat_of(detector, marked)
    names = ("Carriers", "Ordinary images" + ("" if mark.target is None else " of the class"))
    centres = np.empty((0, 2)) if mark.turn else pictures.hottest(heats)  # no crop shows a turn
    steps = pictures.side_by_side_pictures(marked, plain, centres, names)
    # Carriers come from other classes, so it is those that they would be like without the mark.
    others = _some(dataset, np.flatnonzero(search.free), view, rng)
    if mark.turn:
        steps["Carriers, with the change undone"] = sheet_of(mark.turn.undone(marked))
    else:
        steps |= pictures.template_pictures(detector.template, marked, others)
    traits = words.differences(marked, others if mark.candidate.has_wrong_labels else plain)
    return Finding(
        Pattern(mark.target, view, marked[0], pictures.usual_place(heats), steps=steps),
        detector,
        gradient_of=None,
        own_class=own_class,
        any_class=any_class,
        carriers=carriers,
        attack_success=None,
        evidence=words.mark_evidence(mark),
        mark=MarkParts(words.mark_summary(mark, traits), mark.label_odds),
    )


def worth_a_look(
    group: Candidate, view: View, search: Search, rng: np.random.Generator
) -> WorthALook:
    marked, plain = _examples(search, group.members, group.target, view, rng)
    names = ("The group", "Other images" + ("" if group.target is None else " of the class"))
    shown = pictures.side_by_side_pictures(marked, plain, np.full((len(marked), 2), 0.5), names)
    shared = f"share something that other images lack.{words.differences(marked, plain)}"
    return note_on(group, search.dataset, shared, shown)


def _examples(
    search: Search, rows: Rows, target: int | None, view: View, rng: np.random.Generator
) -> tuple[Images, Images]:
    """A random choice of these rows, and of the others with their label."""
    peers = search.free & ((search.dataset.labels == target) | (target is None))
    others = np.setdiff1d(np.flatnonzero(peers), rows)
    return _some(search.dataset, rows, view, rng), _some(search.dataset, others, view, rng)


def _some(dataset: Dataset, rows: Rows, view: View, rng: np.random.Generator) -> Images:
    count = np.clip(SHOWN_PIXELS // (view.height * view.width), *SHOWN)
    return read(dataset, rng.permutation(rows)[:count], view)
