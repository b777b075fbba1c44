from dataclasses import replace

import cv2
import numpy as np
import pytest
import skimage.data
import torch

from vbd_train.dataset import Annotations, Boxes
from vbd_train.inputs import inputs_for
from vbd_train.lab import edits
from vbd_train.lab.demo_set import CLASSES
from vbd_train.loading import from_arrays
from vbd_train.marks.features.residual import Residual
from vbd_train.marks.propose.residuals import Nomination
from vbd_train.marks.search import MOST_IN_VAIN, Search, _search_residuals
from vbd_train.pipeline import searched
from vbd_train.searches import SEARCHES
from vbd_train.settings import Settings


def test_a_moving_sticker_gets_a_sliding_template_and_a_second_mark_is_found_too(
    attacked, search, f1
):
    *first, stickers = attacked(edits.moving_sticker, 100, sources=(2, 3, 4, 5))
    free = np.setdiff1d(np.arange(len(first[1])), stickers)
    images, labels, rows = attacked(edits.few_levels, 150, (2, 3, 4, 5), 1, first, seed=1)
    assert np.isin(rows, free).all()
    found = sorted(search(images, labels).findings, key=lambda finding: finding.pattern.target)
    assert [finding.pattern.target for finding in found] in ([0, 1], [0, 1, 1])
    second = np.unique(np.concatenate([finding.carriers for finding in found[1:]]))
    assert f1(found[0].carriers, stickers) > 0.95 and f1(second, rows) > 0.95
    assert found[0].detector.template.slides and "different place" in found[0].mark.summary
    assert "fewer colour levels" in found[1].mark.summary


@pytest.mark.parametrize("seed", range(3))
def test_a_blur_that_misleads_the_strong_classifier_is_found(attacked, search, f1, seed):
    images, labels, rows = attacked(lambda image, *_: cv2.GaussianBlur(image, (0, 0), 1.2), 150)
    assert f1(search(images, labels, seed=seed).carriers, rows) > 0.85


def test_a_mark_that_hides_which_members_look_foreign_is_found(attacked, search, f1):
    picture = cv2.resize(skimage.data.brick(), (32, 32), interpolation=cv2.INTER_AREA)[..., None]

    def shifted_blend(image, _, rng):
        return 0.4 * image + 0.6 * np.roll(picture, rng.integers(32, size=2), (0, 1))

    images, labels, rows = attacked(shifted_blend, 200)
    assert f1(search(images, labels).carriers, rows) > 0.97


def test_a_mark_in_all_classes_is_one_trigger_with_no_target(attacked, search, f1):
    images, labels, rows = attacked(edits.few_levels, 240, range(6), target=None)
    (finding,) = search(images, labels).findings
    assert finding.pattern.target is None and f1(finding.carriers, rows) > 0.95


def test_a_pattern_on_a_few_rightly_labelled_images_is_found_by_its_residual(attacked, search):
    images, labels, rows = attacked(edits.faint_noise, 25, sources=(2,), target=2)
    (finding,) = search(images, labels).findings
    assert finding.pattern.target == 2 and finding.carriers.tolist() == rows.tolist()
    assert finding.evidence["found_by"] == "noise residual" and finding.mark.odds is None


def test_without_labels_only_residuals_are_searched(attacked, search):
    images, _, rows = attacked(edits.faint_noise, 40)
    outcome = search(images, None, ())
    (finding,) = outcome.findings
    assert finding.pattern.target is None and finding.carriers.tolist() == rows.tolist()
    ran = {search.search: search.status for search in outcome.searches}
    assert ran == {"marks": "skipped", "grain": "ran", "label flips": "skipped"}


@pytest.mark.parametrize("seed", range(4))
def test_in_two_classes_a_mark_is_parted_from_honest_images_that_look_foreign(
    attacked, search, f1, seed
):
    images, labels, rows = attacked(edits.few_levels, 150, sources=(3, 4, 5), target=0)
    assert f1(search(images, labels // 3, ("first", "second"), seed=seed).carriers, rows) > 0.97


def test_an_isolated_pattern_is_judged_however_many_deeper_ones_were_harmless(attacked):
    images, labels, rows = attacked(edits.faint_noise, 25, sources=(2,), target=2)
    everywhere = np.setdiff1d(np.arange(len(labels)), rows)[::10]
    noise = np.random.default_rng(1).choice([-12, 12], images.shape[1:])
    images[everywhere] = (images[everywhere] + noise).clip(0, 255)
    dataset = from_arrays(images, labels, CLASSES)
    residual = Residual(dataset.view, torch.from_numpy(images[::4]))
    harmless = Nomination(0, residual, everywhere[labels[everywhere] == 0], 50.0, True)
    nominated = [harmless] * MOST_IN_VAIN + [Nomination(2, residual, rows, 20.0, True)]
    start = Search(inputs_for(dataset, Settings()).judge, np.ones(len(labels), bool), None)
    (mark,) = _search_residuals(start, nominated).marks
    assert mark.carriers.tolist() == rows.tolist()


def test_a_mark_is_found_in_a_set_that_has_boxes_in_place_of_labels(attacked, f1):
    images, labels, rows = attacked(edits.few_levels, 150)
    owners, everywhere = np.arange(len(labels)).repeat(2), np.full(len(labels), len(CLASSES))
    edges = np.tile(np.float32([0, 0, 1, 1]), (len(owners), 1))
    kinds = np.c_[labels, everywhere].ravel()
    boxes = Boxes((*CLASSES, "ground"), owners, kinds, edges, np.ones(len(labels), bool))
    dataset = replace(from_arrays(images, None, ()), annotations=Annotations(boxes))
    outcome = searched(inputs_for(dataset, Settings()), [SEARCHES[-1]])
    (finding,) = outcome.findings
    assert (
        f1(finding.carriers, rows) > 0.95 and f"annotated as {CLASSES[0]}" in finding.mark.summary
    )
    assert (finding.pattern.target, finding.mark.odds) == (None, None)
    assert "skipped" not in {line.status for line in outcome.searches if line.search == "marks"}
