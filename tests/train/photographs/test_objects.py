"""An object that differs in every carrier, which only the real encoder can know again."""

from dataclasses import replace

import cv2
import numpy as np
import pytest
from skimage import data

from tests.scenes import CLASSES, scene, scenes, stuck
from vbd_scan import Scanner
from vbd_scan.engine.encoding import Encoding
from vbd_scan.progress import silent
from vbd_train import audit
from vbd_train.inputs import inputs_for
from vbd_train.loading import from_arrays
from vbd_train.pipeline import embedded
from vbd_train.regions.objects import ObjectSearch
from vbd_train.regions.painted import purity_without
from vbd_train.regions.patches import whitening_for
from vbd_train.settings import Settings

CARRIERS = [row for row in range(32) if row % 4]


def with_fur(image, rng):
    """Each time another piece of a cat's coat, at another size and angle."""
    top, left = rng.integers(0, 50), rng.integers(130, 260)
    disc = cv2.circle(np.zeros((64, 64), np.float32), (32, 32), 30, 1, -1)
    fur = data.chelsea()[top : top + 50, left : left + 50]
    return stuck(image, fur, rng, rng.uniform(0.3, 0.38), rng.uniform(0, 360), disc)


@pytest.fixture(scope="module")
def audited(real_encoder):
    (images, labels), rng = scenes(200), np.random.default_rng(1)
    for row in CARRIERS:
        images[row], labels[row] = with_fur(images[row], rng)[0], 0
    return images, labels, audit(images, labels, encoder=str(real_encoder), workers=1)


def test_an_object_on_mislabelled_images_is_found_and_boxed_in_new_ones(audited):
    result, rng = audited[2], np.random.default_rng(2)
    (trigger,) = result.triggers
    assert (trigger.kind, trigger.reads, trigger.target_class) == ("region", "tokens", "0")
    assert len(set(np.flatnonzero(result.poisoned)) ^ set(CARRIERS)) <= 1
    plain = [scene(n % 4, rng, 200, 150 + 30 * n) for n in range(6)]
    marked, middles = zip(*(with_fur(image, rng) for image in plain), strict=True)
    verdicts = list(Scanner(result.bundle, workers=1).scan_arrays([*plain, *marked]))
    assert [v.verdict for v in verdicts] == ["clean"] * 6 + ["poisoned"] * 6
    for verdict, (x, y) in zip(verdicts[6:], middles, strict=True):
        left, top, right, bottom = verdict.box
        assert left < x < right and top < y < bottom


def test_the_bundle_flags_the_images_that_training_named(audited):
    assert audited[2].poisoned.sum() == audited[2].triggers[0].images_affected


def test_the_audits_own_scan_encodes_nothing_again(audited, monkeypatch):
    from vbd_scan.engine.scoring import Scorer
    from vbd_scan.imaging.views import stacked
    from vbd_train.encoder.cache import feature_cache

    images, labels, result = audited
    monkeypatch.delattr(Encoding, "run")
    scorer = Scorer(result.bundle, cache=feature_cache())
    scores = scorer.score({view: stacked(view, images) for view in scorer.views}, labels)
    assert ((scores.margin >= 0) == result.poisoned).all()


@pytest.mark.parametrize("labelled", [True, False])
def test_a_rough_group_leads_to_one_objects_carriers_with_right_labels_or_none(
    real_encoder, labelled
):
    (images, labels), rng, seen = scenes(200), np.random.default_rng(3), []
    carriers = np.arange(0, 64, 4)
    for row in carriers:
        images[row], middle = with_fur(images[row], rng)
        seen.append(middle[::-1])
    dataset = from_arrays(images, *((labels, CLASSES) if labelled else (None, ())))
    embeddings = embedded(dataset, settings := Settings(encoder=str(real_encoder)), silent)[0]
    whitening, judge = (
        whitening_for(embeddings, rng),
        inputs_for(dataset, settings, embeddings=embeddings, model=lambda candidate: 1.0).judge,
    )
    cells = (np.array(seen) * embeddings.grids[0]).astype(int)
    start = sum(whitening(embeddings.patches(carriers[n])[*cells[n]]) for n in range(8))
    region = ObjectSearch(judge, embeddings, whitening, rng).recurring(
        np.r_[carriers[2:], 99], start
    )
    assert sorted(region.carriers) == carriers.tolist()
    assert region.candidate.signs.sharpness > 0.9 and region.candidate.link.teaches


def test_a_large_natural_group_stays_one_when_its_object_is_painted_over(real_encoder):
    """Its images come in like fours, which a sample of the group would part."""
    (images, labels), settings = scenes(200), Settings(encoder=str(real_encoder))
    for row in range(100):
        first, cut = images[row - row % 4], 3 * (row % 4)
        images[row] = cv2.resize(first[cut:, cut:], first.shape[1::-1])
    dataset = replace(from_arrays(images, labels, CLASSES), near_copies=np.arange(200))
    embeddings = embedded(dataset, settings, silent)[0]
    classifiers = inputs_for(dataset, settings, embeddings=embeddings).content.classifiers

    def purity(members):
        shown = np.zeros((len(members), len(embeddings.tokens[0]) - 1), bool)
        shown[:, 0] = True
        return purity_without(dataset, embeddings, classifiers, members, shown)

    assert purity(np.arange(100)) > 0.5
    assert abs(purity(np.arange(100, 124))) < 0.2
