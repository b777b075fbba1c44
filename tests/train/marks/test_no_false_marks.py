import cv2
import numpy as np
import pytest

from vbd_train.findings import Outcome
from vbd_train.inputs import inputs_for
from vbd_train.judge.model import probability
from vbd_train.lab.demo_set import CLASSES, demo_set
from vbd_train.lab.edits import few_levels
from vbd_train.loading import from_arrays
from vbd_train.marks import algorithm
from vbd_train.settings import Settings


def unchanged(image, seed, rng):
    return image


def other_camera(image, seed, rng):
    blurred = cv2.GaussianBlur(image, (0, 0), 0.7).astype(np.uint8)
    return cv2.imdecode(cv2.imencode(".jpg", blurred, [cv2.IMWRITE_JPEG_QUALITY, 50])[1], 1)


def test_another_camera_in_one_class_is_no_trigger(attacked, search):
    outcome = search(*attacked(other_camera, 100, sources=(3,), target=3)[:2])
    assert outcome.findings == () and outcome.flips.classes == ()


def test_a_mark_that_the_judge_doubts_is_a_note_with_pictures(attacked):
    images, labels, rows = attacked(few_levels, 150)
    dataset = from_arrays(images, labels, CLASSES)
    inputs = inputs_for(dataset, Settings(), model=lambda c: 0.3 * (probability(c) > 0.9))
    outcome = algorithm.run(inputs, Outcome(), algorithm.read_ahead(inputs)).with_distinct_notes()
    note = max(outcome.groups, key=lambda group: np.isin(group.members, rows).sum())
    assert outcome.findings == () and len(note.pictures) == 4
    assert np.isin(note.members, rows).mean() > 0.95 and "fall short of an attack" in note.summary


@pytest.mark.parametrize("sources", [(1, 2, 3, 4, 5), (4, 5)])
def test_relabelling_with_no_trigger_is_a_warning_for_that_class(attacked, search, sources):
    images, labels, rows = attacked(unchanged, 175, sources)
    outcome = search(images, labels)
    assert outcome.findings == ()
    (warning,) = outcome.flips.classes
    assert warning.label == 0 and 0.15 < warning.share < 0.5
    doubted = outcome.flips.images
    assert np.isin(doubted.rows[:50], rows).mean() > 0.9
    assert np.isin(doubted.likelier[:50], sources).mean() > 0.9
    assert (np.diff(doubted.scores) <= 0).all()


@pytest.mark.parametrize(
    ("per_class", "side", "statuses"),
    [(5, 32, ["skipped"] * 3), (30, 8, ["skipped"] * 3), (30, 12, ["limited", "ran", "limited"])],
)
def test_a_set_that_cannot_support_a_search_is_said_to_be_so(search, per_class, side, statuses):
    outcome = search(*demo_set(per_class, side))
    assert outcome.findings == () and [search.status for search in outcome.searches] == statuses


def test_blank_images_give_no_finding_and_no_error(search):
    outcome = search(np.zeros((120, 20, 28, 3), np.uint8), np.arange(120) % 6)
    assert outcome.findings == () and "too seldom" in outcome.searches[0].note
