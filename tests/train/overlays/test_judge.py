from types import SimpleNamespace

import numpy as np
import pytest

from vbd_train.loading import from_arrays
from vbd_train.overlays.appearance import Appearance
from vbd_train.overlays.judge.rules import objection
from vbd_train.overlays.judge.signs import Estimate, Signs
from vbd_train.overlays.reasons import Reason
from vbd_train.overlays.values import Proposal
from vbd_train.overlays.verify import verify
from vbd_train.scenes import group_scenes

GRID = np.array([[1, 0, 1], [0, 1, 0], [1, 0, 1]])[..., None] * np.full(3, 255)


@pytest.fixture
def trial(background_of):
    """Propose the window round (12, 12) in class 0, with the carriers as the first guess."""

    def run(images, labels, carriers):
        rng, free = np.random.default_rng(0), np.ones(len(labels), bool)
        background = background_of(images, labels)
        proposal = Proposal(background, 0, (9, 9), "test", lambda r, _: np.isin(r, carriers) * 1.0)
        sighting = verify(proposal, free, rng)
        scenes = group_scenes(from_arrays(images, None, ()), None, rng)
        appearance = Appearance(images, labels, scenes, rng)
        return sighting, sighting and objection(sighting, Signs(sighting, appearance, free, rng))

    return run


def natives(labels, count=120):
    return np.flatnonzero(labels == 0)[:count]


def test_a_clean_class_makes_no_sighting(photos, trial):
    assert trial(*photos, natives(photos[1]))[0] is None


def test_a_relabelled_trigger_stands(photos, trial, stamp):
    images, labels = (part.copy() for part in photos)
    rows = np.flatnonzero(labels != 0)[:60]
    stamp(images, rows, 12, 12, GRID, 0.3)
    labels[rows] = 0
    sighting, why = trial(images, labels, rows)
    assert why is None
    assert np.isin(sighting.carriers, rows).mean() > 0.9


def test_a_clean_label_trigger_stands(photos, trial, stamp):
    images, rows = photos[0].copy(), natives(photos[1])
    stamp(images, rows, 12, 12, GRID, 0.4)
    sighting, why = trial(images, photos[1], rows)
    assert sighting is not None and why is None


def test_a_mark_that_jitters_is_content(photos, trial, stamp):
    images, rows = photos[0].copy(), natives(photos[1], 260)
    steps = [(0, 0)] * 6 + [(0, 1), (1, 0), (0, -1), (-1, 0)]
    for index, row in enumerate(rows):
        y, x = steps[index % len(steps)]
        stamp(images, [row], 12 + y, 12 + x, GRID, 0.4)
    assert trial(images, photos[1], rows[::10])[1].reason is Reason.JITTERS


def test_a_mark_that_fades_with_the_light_is_content(photos, trial, stamp):
    images, rows = photos[0].copy(), natives(photos[1], 200)
    stamp(images, rows, 12, 12, GRID, 0.6)
    light = np.random.default_rng(0).uniform(0.15, 1, (len(images), 1, 1, 1))
    assert trial((images * light).astype(np.uint8), photos[1], rows)[1].reason is Reason.FADES


def test_copies_of_one_image_are_no_trigger(photos, trial, stamp):
    images, rows = photos[0].copy(), natives(photos[1], 60)
    stamp(images, rows[:1], 12, 12, GRID, 0.6)
    images[rows] = images[rows[0]]
    assert trial(images, photos[1], rows)[1].reason is Reason.NEAR_COPIES


def test_a_ripple_of_one_grey_level_is_put_down_to_compression(photos, trial):
    images, rows = photos[0].clip(1, 254), natives(photos[1], 300)
    grey = images.mean(3, keepdims=True).astype(np.uint8).repeat(3, 3)
    grey[rows, 10:17, 10:17:2, 0] += 1
    assert trial(grey, photos[1], rows)[1].reason is Reason.COMPRESSION


def judged(known=False, evidence=15, classes=10, **changes):
    """A steady pattern of modest evidence, but for `changes`."""
    signs = {"depth": 30, "variety": 1, "twins": 0, "elsewhere": 0, "frame": False}
    signs |= {"pasted": False}
    signs |= {"position_jitter": Estimate(0, 0.1), "contrast_slope": Estimate(0, 0.1)}
    sighting = SimpleNamespace(target=0, known=known, evidence=evidence, edgeless=False)
    why = objection(sighting, SimpleNamespace(**signs | changes), classes)
    return why and why.reason


def test_carriers_proven_unlike_their_class_need_not_be_proven_foreign():
    assert judged(class_similarity=Estimate(0.35, 0.15)) is None
    assert judged(class_similarity=Estimate(0.35, 0.3)) is Reason.WEAK
    assert judged(class_similarity=Estimate(0.9, 0.02)) is Reason.WEAK


def test_a_known_shape_is_dismissed_only_on_what_is_significant_among_all_classes():
    assert judged(known=True, classes=200, position_jitter=Estimate(0.8, 0.2)) is None
    assert judged(known=False, classes=200, position_jitter=Estimate(0.8, 0.2)) is Reason.JITTERS
    assert judged(known=True, classes=200, position_jitter=Estimate(1.2, 0.2)) is Reason.JITTERS


def test_estimates_pool_by_their_precision():
    pooled = Estimate.pooled([Estimate(0, 1), Estimate(1, 0.5), Estimate(9, np.inf)])
    assert (pooled.value, pooled.error) == pytest.approx((0.8, 5**-0.5))
    assert not Estimate.pooled([]).below(1)


def test_a_few_carriers_of_an_opaque_pattern_stand_even_in_their_own_class(photos, trial, stamp):
    images, rows = photos[0].copy(), natives(photos[1], 12)
    stamp(images, rows, 12, 12, GRID, 1.0)
    sighting, why = trial(images, photos[1], rows)
    assert sighting.evidence < 25 and why is None
