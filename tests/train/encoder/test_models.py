"""Models in folders, against the library that defines them."""

import json
import sys

import numpy as np
import pytest
import torch

from tests.scenes import scenes
from vbd_scan.engine.encoding import Encoding
from vbd_scan.errors import VbdError
from vbd_train.encoder.choice import load_encoder
from vbd_train.encoder.preprocessing import read_preprocessing
from vbd_train.pipeline import check_settings
from vbd_train.settings import Settings

SMALL = {"hidden_size": 48, "num_hidden_layers": 2, "num_attention_heads": 2}
SIZES = {
    "Dinov2": SMALL | {"patch_size": 14, "image_size": 280},
    "ViT": SMALL | {"intermediate_size": 8},
    "ViTMAE": SMALL | {"intermediate_size": 8},
    "ResNet": {"embedding_size": 16, "hidden_sizes": [24], "depths": [1]},
}


def saved(kind, folder):
    transformers = pytest.importorskip("transformers")
    torch.manual_seed(0)
    config = getattr(transformers, f"{kind}Config")(**SIZES[kind])
    model = getattr(transformers, f"{kind}Model")(config)
    model.save_pretrained(folder)
    return model.eval()


def agreement(model, folder, mean, deviation):
    """The least cosine between a patch's token from the graph and from the library."""
    encoder = load_encoder(str(folder), 160)
    encoding, image = Encoding(encoder.graph, encoder.side, encoder.step), scenes(1)[0][0]
    pixels = (torch.from_numpy(encoding.resized(image)) / 255 - mean) / deviation
    resizable = {"interpolate_pos_encoding": True} if model.config.model_type == "vit" else {}
    with torch.no_grad():
        wanted = model(pixels.permute(2, 0, 1)[None], **resizable).last_hidden_state[0]
    wanted = wanted.flatten(1).T if wanted.ndim == 3 else wanted[1:]
    tokens = torch.from_numpy(encoding.tokens(image)[1:]).float()
    return float(torch.cosine_similarity(tokens, wanted).min())


@pytest.mark.parametrize("kind", ["Dinov2", "ViT", "ResNet"])
def test_the_graph_gives_the_librarys_features(tmp_path, kind):
    model = saved(kind, tmp_path)
    stated = {"image_mean": [0.2] * 3, "image_std": [0.7] * 3}
    (tmp_path / "preprocessor_config.json").write_text(json.dumps(stated))
    assert agreement(model, tmp_path, 0.2, 0.7) > 0.995
    assert agreement(model, tmp_path, 0.6, 0.2) < 0.9


@pytest.mark.parametrize(
    ("files", "grey"),
    [
        ({}, (0.2 - 0.485) / 0.229),
        ({"preprocessor": {"do_normalize": False, "image_mean": 0.5}}, 0.2),
        ({"preprocessor": {"do_rescale": False, "image_mean": 1, "image_std": 2}}, 25),
        ({"preprocessor": {"rescale_factor": 0.01, "do_normalize": False}}, 0.51),
        (
            {
                "preprocessor": {"do_normalize": False},
                "processor": {"image_processor": {"image_mean": 0.1, "image_std": 0.5}},
            },
            0.2,
        ),
        ({"preprocessor": {"image_mean": 0, "image_std": 2}, "processor": {"other": 1}}, 0.1),
    ],
)
def test_pixels_are_prepared_as_the_models_files_say(tmp_path, files, grey):
    for name, settings in files.items():
        (tmp_path / f"{name}_config.json").write_text(json.dumps(settings))
    levels = read_preprocessing(tmp_path)
    assert (levels.gain * 51 + levels.offset)[0] == pytest.approx(grey, rel=1e-5)


def test_a_model_that_is_random_in_eval_mode_is_refused(tmp_path):
    saved("ViTMAE", tmp_path)
    with pytest.raises(VbdError, match="other features each time"):
        load_encoder(str(tmp_path), 224)


@pytest.mark.parametrize("key", ["attn_implementation", "_attn_implementation"])
def test_code_that_a_config_names_is_not_run(tmp_path, key):
    model = saved("ViT", tmp_path)
    (tmp_path / "theirs.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    named = {key: "somebody/kernel", "auto_map": {"AutoModel": "theirs.Model"}}
    config = json.loads((tmp_path / "config.json").read_text()) | named
    (tmp_path / "config.json").write_text(json.dumps(config))
    mean, deviation = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])
    assert agreement(model, tmp_path, mean, deviation) > 0.995
    assert not (tmp_path / "ran").exists()


def test_only_other_models_than_dinov2_need_transformers(tmp_path, monkeypatch):
    saved("Dinov2", tmp_path / "dino")
    saved("ViT", tmp_path / "vit")
    monkeypatch.setitem(sys.modules, "transformers", None)
    check_settings(Settings(encoder=str(tmp_path / "dino")))
    with pytest.raises(VbdError, match=r"\[encoder\] extra"):
        check_settings(Settings(encoder=str(tmp_path / "vit")))


def test_a_folder_that_is_missing_or_holds_no_model_is_named(tmp_path):
    with pytest.raises(VbdError, match=r"absent .*no folder"):
        check_settings(Settings(encoder=str(tmp_path / "absent")))
    with pytest.raises(VbdError, match=r"no config\.json"):
        check_settings(Settings(encoder=str(tmp_path)))


def test_a_wide_image_keeps_its_shape_and_its_cost():
    encoding = Encoding(b"", 182, 14)
    shapes = [encoding.shape_for(np.empty((*size, 3))) for size in ((720, 1280), (9, 3), (1, 5000))]
    assert shapes == [(140, 224), (294, 112), (14, 2366)]


def test_the_real_encoder_agrees_with_the_library(real_encoder):
    model = pytest.importorskip("transformers").AutoModel.from_pretrained(real_encoder).eval()
    mean, deviation = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])
    assert agreement(model, real_encoder, mean, deviation) > 0.9
