import numpy as np
import pytest

from vbd_scan.engine.runtime import Session
from vbd_train.content.odds import target_odds
from vbd_train.export.marks import export_odds
from vbd_train.export.pixels import TURNED_AWAY, export_fused, export_pixels
from vbd_train.inputs import inputs_for
from vbd_train.overlays.detect.prefilter import train_prefilter
from vbd_train.overlays.detect.training import examples, trained
from vbd_train.overlays.fit.groups import best_windows
from vbd_train.overlays.networks import PixelDetector
from vbd_train.overlays.overlay import trimmed
from vbd_train.overlays.values import Context, TriggerGroup
from vbd_train.settings import Settings

ORIGINS = [(4, 4), (4, 20), (18, 9)]
SITES = [(origin, None) for origin in ORIGINS]
ROWS = np.arange(600)


def group_of(background, shape, steps):
    under = np.full((*shape, 3), 0.45)
    overlay = trimmed(np.ones(shape, bool), under + 0.4 * (1 - under), under, 0.4)[0]
    group = TriggerGroup(background, overlay, best_windows(background, overlay))
    context = Context(background.labels, None, np.zeros(1800, bool), np.random.default_rng(0), None)
    return trained(context, group, SITES[:1], np.arange(1800), steps)


@pytest.fixture
def marked(photos, stamp):
    images = photos[0][ROWS]
    for index, origin in enumerate(ORIGINS):
        stamp(images, ROWS[index:150:3], *origin, np.full((3, 3, 3), 255), 0.4)
    return images


def test_the_fused_graph_turns_away_only_clean_pairs_and_never_an_own_one(
    photos, background_of, marked
):
    background = background_of(*photos)
    small, large = group_of(background, (3, 3), 200), group_of(background, (2, 20), 5)
    net, rng = small.detector(ORIGINS[0]).net, np.random.default_rng(0)
    prefilter = train_prefilter(net, *examples(small, SITES, np.arange(1800), 6000, rng), 2.0, rng)
    detectors = [PixelDetector(net, small.detector(origin).places, prefilter) for origin in ORIGINS]
    detectors.insert(1, large.detector(ORIGINS[0]))
    assert len(detectors[1].places) > 1
    graph = Session(export_fused(detectors, marked[:8]))
    singles = np.stack(
        [Session(export_pixels(d, marked[:8])).run(images=marked) for d in detectors], 1
    )

    own = np.zeros(singles.shape, bool)
    own[300:, 2] = True
    logits = graph.run(images=marked, own=own)
    stopped = logits == TURNED_AWAY
    assert logits[~stopped] == pytest.approx(singles[~stopped], abs=0.02)
    assert stopped[150:, [0, 3]].mean() > 0.5
    assert not stopped[own].any() and not stopped[:, 1].any()
    assert (logits[ROWS[:150], np.tile([0, 2, 3], 50)] > 0).mean() > 0.95
    # Nothing passes the prefilter here, so the networks get an empty batch.
    flat = np.full((1, 32, 32, 3), 90, np.uint8)
    assert graph.run(images=flat, own=own[:1])[0, 0] < 0


def test_doubt_is_high_for_images_of_the_source_class(photos, dataset_of, no_gradients):
    classifiers, labels = inputs_for(dataset_of(*photos), Settings()).content.classifiers, photos[1]
    classifier = classifiers.hiding(np.arange(1500, 1800))
    odds = target_odds(classifiers.patches, classifier, np.eye(6)[[4]], np.array([5]))
    graph = Session(export_odds(odds, photos[0][:8], "doubt"))  # from rocket to tissue
    doubt = graph.run(images=photos[0][1500:].copy())[:, 0]
    assert np.median(doubt[labels[1500:] == 4]) > 2
    assert np.median(doubt[labels[1500:] == 5]) < -2
    assert np.abs(doubt).max() <= odds.limit


def test_a_network_moved_to_the_edge_knows_its_overlay_before_it_learns(
    photos, background_of, stamp
):
    group, images = group_of(background_of(*photos), (3, 3), 200), photos[0][ROWS]
    stamp(images, ROWS[:150], 28, 1, np.full((3, 3, 3), 255), 0.4)
    net = group.detector(ORIGINS[0]).net.moved(group.overlay, group.spots((28, 1)))
    logits = PixelDetector(net, group.places((28, 1))).logits(images, ROWS)
    assert (logits[:150] > np.quantile(logits[150:], 0.95)).mean() > 0.85
