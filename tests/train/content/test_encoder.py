import sys

import numpy as np
import pytest
import torch

from vbd_scan.errors import VbdError
from vbd_scan.imaging.views import View
from vbd_train.content.encoder import load_encoder
from vbd_train.content.sample import draw_sample
from vbd_train.content.witnesses import read_content, train_witnesses
from vbd_train.lab.demo_set import CLASSES, demo_set
from vbd_train.loading import from_arrays
from vbd_train.pipeline import check_settings
from vbd_train.settings import Settings


def test_without_transformers_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "transformers", None)
    with pytest.raises(VbdError, match=r"\[encoder\] extra"):
        check_settings(Settings(encoder="some/model"))


def test_a_folder_that_is_missing_or_holds_no_model_is_named(tmp_path):
    pytest.importorskip("transformers")
    with pytest.raises(VbdError, match="no folder"):
        check_settings(Settings(encoder=str(tmp_path / "absent")))
    with pytest.raises(VbdError, match="cannot be used"):
        check_settings(Settings(encoder=str(tmp_path)))


@pytest.mark.parametrize("kind", ["ResNet", "ViT"])
def test_a_saved_model_becomes_the_strong_witness(tmp_path, kind):
    transformers = pytest.importorskip("transformers")
    sizes = {
        "ResNet": {"embedding_size": 16, "hidden_sizes": [24], "depths": [1]},
        "ViT": {"hidden_size": 12, "num_hidden_layers": 1, "intermediate_size": 8},
    }[kind]
    torch.manual_seed(0)
    config = getattr(transformers, f"{kind}Config")(**sizes)
    getattr(transformers, f"{kind}Model")(config).save_pretrained(tmp_path)
    dataset, rng = from_arrays(*demo_set(40), CLASSES), np.random.default_rng(0)
    sample = draw_sample(dataset, np.ones(240, bool), rng)
    encoder = load_encoder(str(tmp_path), View(32, 32))
    tables = read_content(dataset, sample.rows, encoder, "cpu", rng, lambda *_: None)
    witnesses = train_witnesses(tables, sample, rng)
    assert witnesses.strong_table.features.shape == (240, 24)
    assert witnesses.strong.accuracy > 0.3  # random filters still tell these classes by colour
