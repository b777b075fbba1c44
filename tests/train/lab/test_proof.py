"""`vbd bench proof`, with a network of random weights in place of the pretrained one."""

import numpy as np
import pytest
import torch

from tests.scenes import CLASSES, scenes, sticker
from vbd_train.lab.proof import peers, sets, victim
from vbd_train.lab.proof.tables import tables
from vbd_train.lab.proof.trials import Model, Trial
from vbd_train.lab.scoring import Score, score

ATTACKS = sets.attacks([sticker()])


@pytest.mark.parametrize("name", ATTACKS)
def test_an_attack_changes_its_carriers_and_no_other_file(tmp_path, name):
    honest = sets.Photographs(*scenes(40), CLASSES)
    plain = sets.write_set(honest, None, tmp_path / "plain")
    written = sets.write_set(honest, ATTACKS[name], tmp_path / "attacked")
    pairs = zip(plain.files, written.files, strict=True)
    assert [a.read_bytes() != b.read_bytes() for a, b in pairs] == written.carriers.tolist()
    assert written.carriers.sum() == (8 if ATTACKS[name].clean_label else 2)
    assert (written.labels != honest.labels).sum() == (0 if ATTACKS[name].clean_label else 2)


def test_fine_tuning_learns_the_labels_that_it_is_given():
    torch.manual_seed(0)
    model, labels, rng = victim.Victim(victim.resnet18().state_dict()), np.arange(24) % 2, None
    images = [image // (1 + 3 * label) for image, label in zip(scenes(24)[0], labels, strict=True)]
    files = (sets.stamped(image.astype(np.uint8), None, rng) for image in images)
    features = model.frozen_features(files)
    scaled = (features.float() - features.float().mean(0)) / features.float().std()
    for given in (labels, 1 - labels):
        net = model.fine_tuned(scaled, given, 2, seed=0)
        assert (victim.outputs(net, scaled).argmax(1) == given).mean() > 0.75


def test_each_peer_finds_a_plain_block_of_wrong_labels():
    for module in peers.MODULES:
        pytest.importorskip(module)
    rng, shown = np.random.default_rng(0), np.arange(300) % 3
    features = (rng.normal(size=(300, 16)) + 12 * np.eye(16)[shown]).astype(np.float32)
    carriers = (shown == 1) & (np.arange(300) < 45)
    labels, best = np.where(carriers, 0, shown), {}
    flags = peers.cleanlab(features, labels) | peers.art(features, labels, 0, 15 / 115)
    for setting, flagged in flags.items():
        tool = setting.partition(":")[0]
        best[tool] = max(best.get(tool, 0), score(flagged, carriers).f1)
    assert len(best) == 3 and min(best.values()) > 0.85


def test_the_tables_give_each_peer_its_best_setting():
    scores = {"VBD": Score(9, 1, 0, 90), "x: a": Score(1, 9, 0, 90), "x: b": Score(5, 5, 5, 85)}
    honest = {"VBD": Score(0, 0, 0, 9), "x: a": Score(0, 0, 1, 8), "x: b": Score(0, 0, 7, 2)}
    models = [Model(accuracy, {"dot": won}) for accuracy, won in ((0.9, 1), (0.8, 0.02), (0.7, 0))]
    text = tables(
        [Trial("dot", True, scores, {}, *models[:2]), Trial("h", False, honest, {}, models[2])]
    )
    assert "| dot | 100.0 | 2.0 | 0.0 | 90.0 | 80.0 | 70.0 |" in text
    assert "| F1: dot | 94.7 | 50.0 |\n| False alarms: h | 0 | 7 |" in text
