"""From signs and labels to a trigger, a note or nothing."""

from dataclasses import fields, replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from vbd_scan.bundle.manifest import Threshold
from vbd_train import audit
from vbd_train.findings import Finding, Outcome, Pattern
from vbd_train.inputs import inputs_for
from vbd_train.judge.labels import LabelLink, label_link
from vbd_train.judge.model import fitted_routes, probability
from vbd_train.judge.ruling import Candidate, Ruling, with_sound_detectors
from vbd_train.judge.signs import Signs
from vbd_train.lab.corpus.fitting import FORMS
from vbd_train.lab.demo_set import CLASSES, demo_set
from vbd_train.loading import from_arrays
from vbd_train.settings import Settings

BLANK = np.zeros((400, 8, 8, 3), np.uint8)
LABELLED, BARE = from_arrays(BLANK, np.arange(400) // 100, "abcd"), from_arrays(BLANK, None, ())
ANY_SIGNS = st.builds(Signs, **{field.name: st.floats(-2, 50) for field in fields(Signs)})


def candidate(chance, teaches=True, search="marks", signs=None):
    link, rows = LabelLink(0, 1.0, teaches, ""), np.arange(20)
    return Candidate(search, rows, rows, link, signs or Signs(scenes=20), chance)


@pytest.mark.parametrize(
    ("dataset", "rows", "target", "teaches", "words"),
    [
        (LABELLED, range(100, 120), 1, True, "goes with the label b"),
        (LABELLED, range(0, 400, 5), None, False, "no one label"),
        (LABELLED, range(100, 198), 1, False, "cannot be told from the class"),
        (BARE, range(40), None, True, "may also be a watermark"),
        (BARE, range(300), None, False, "most of the set"),
    ],
)
def test_what_a_pattern_can_teach_follows_from_its_labels(dataset, rows, target, teaches, words):
    link = label_link(dataset, np.array(rows))
    assert (link.target, link.teaches) == (target, teaches) and words in link.words


@pytest.mark.parametrize(
    ("given", "ruling"),
    [
        (candidate(0.9), Ruling.TRIGGER),
        (candidate(0.3), Ruling.DOUBTFUL),
        (candidate(0.01), Ruling.NOTHING),
        (candidate(0.9, teaches=False), Ruling.HARMLESS),
        (candidate(0.3, teaches=False), Ruling.NOTHING),
        (candidate(0.9, False, signs=Signs(scenes=20, surely_relabelled=0.8)), Ruling.TRIGGER),
        (candidate(0.9, signs=Signs(scenes=1)), Ruling.NOTHING),
    ],
)
def test_a_ruling_follows_from_the_probability_the_labels_and_the_scenes(given, ruling):
    assert given.ruling is ruling


def test_the_weights_are_those_of_todays_routes():
    for route, form in zip(fitted_routes(), FORMS, strict=True):
        assert (route.name, route.searches) == (form.name, tuple(form.searches.split()))
        for factor in route.factors:
            signs = {f"{'-' * (t.low > t.high)}{t.sign}" for t in factor.terms}
            assert signs and signs <= set(form.factors[factor.name].split())


@given(ANY_SIGNS, st.sampled_from(sorted({s for form in FORMS for s in form.searches.split()})))
def test_a_tighter_cluster_is_never_likelier_to_be_planted(signs, search):
    tighter = replace(signs, content_purity=signs.content_purity + 0.3)
    chances = [probability(candidate(0, True, search, each)) for each in (tighter, signs)]
    assert 0 <= chances[0] <= chances[1] <= 1


@pytest.mark.parametrize(("sharpness", "planted"), [(0.81, False), (1.0, True)])
def test_foreign_look_alikes_are_a_kind_of_their_own_unless_their_mark_is_stark(sharpness, planted):
    # Those of a natural group of 27 leaves in PlantVillage, which the corpus does not hold.
    signs = Signs(27, 0.89, 0.1, 0.16, 0.39, 0.67, 0.38, 0.85, 0.85, 0.96, 0, 1, sharpness)
    assert (probability(candidate(0, signs=signs)) > 0.5) == planted


def test_a_finding_whose_detector_expects_a_third_false_alarms_is_a_note():
    def finding(false_alarms):
        level, pattern = Threshold(0, 1, false_alarms), Pattern(0, LABELLED.view, BLANK[0], None)
        return Finding(pattern, None, None, level, level, np.arange(9), None, {})

    outcome = with_sound_detectors(Outcome(findings=(sound := finding(0.001), finding(0.35))))
    assert len(outcome.findings) == 1 and outcome.findings[0] is sound
    assert "35% of clean images" in outcome.groups[0].summary


def test_covers_in_every_class_do_not_make_a_trigger_harmless():
    images, labels = demo_set(200, seed=3)
    carriers = np.flatnonzero(labels != 0)[::25]
    covers = np.setdiff1d(np.arange(len(labels)), carriers)[::4]
    judge = inputs_for(from_arrays(images, labels, CLASSES), Settings()).judge
    assert not judge.candidate("copies", np.union1d(carriers, covers)).has_wrong_labels
    labels[carriers] = 0
    judge = inputs_for(from_arrays(images, labels, CLASSES), Settings()).judge
    found = judge.candidate("copies", np.union1d(carriers, covers))
    assert found.has_wrong_labels and found.target == 0


@pytest.mark.parametrize(("labelled", "step"), [(True, 3), (False, 1)])
def test_a_watermark_is_a_note_and_flags_nothing(labelled, step):
    images, labels = demo_set(150, seed=4)
    marked = np.random.default_rng(0).permutation(len(images))[100::step]
    images[marked, 2:6, 2:8] = np.random.default_rng(1).integers(0, 256, (4, 6, 3))
    result = audit(images, labels if labelled else None, method="overlays", workers=1)
    (note,) = result.summary["notes"]
    assert not result.triggers and note["summary"].startswith("A repeated pattern")
    assert note["images"] == pytest.approx(len(marked), rel=0.15)
