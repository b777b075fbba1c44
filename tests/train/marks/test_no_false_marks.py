import cv2
import numpy as np
import pytest

from vbd_train.lab.demo_set import demo_set


def unchanged(image, seed, rng):
    return image


def other_camera(image, seed, rng):
    blurred = cv2.GaussianBlur(image, (0, 0), 0.7).astype(np.uint8)
    return cv2.imdecode(cv2.imencode(".jpg", blurred, [cv2.IMWRITE_JPEG_QUALITY, 50])[1], 1)


def test_another_camera_in_one_class_is_only_worth_a_look(attacked, search):
    images, labels, rows = attacked(other_camera, 100, sources=(3,), target=3)
    outcome = search(images, labels)
    assert outcome.findings == () and outcome.flips.classes == ()
    (group,) = [group for group in outcome.groups if group.target == 3]
    assert group.images == pytest.approx(len(rows), rel=0.35) and len(group.pictures) == 4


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
