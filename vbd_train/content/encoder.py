"""A pretrained model's features, for a stronger witness of what an image shows."""

import functools
import inspect
import json
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from vbd_scan.errors import VbdError
from vbd_scan.imaging.views import View
from vbd_train.learning.features import Features

SIDES = (98, 224)  # small images are enlarged to the first, and large ones reduced to the second
IMAGENET = {"image_mean": (0.485, 0.456, 0.406), "image_std": (0.229, 0.224, 0.225)}


class EncoderFeatures(Features):
    levels: Tensor

    def __init__(self, name: str, view: View) -> None:
        super().__init__(view)
        self.model, levels = _loaded(name)
        self.register_buffer("levels", levels)
        patch = getattr(self.model.config, "patch_size", 1)
        self.side = min(max(view.height, view.width, SIDES[0]), SIDES[1]) // patch * patch
        resizable = "interpolate_pos_encoding" in inspect.signature(self.model.forward).parameters
        self.options = {"interpolate_pos_encoding": True} if resizable else {}

    def raw(self, images: Tensor) -> Tensor:
        planes = F.interpolate(
            images.permute(0, 3, 1, 2) / 255, self.side, mode="bilinear", antialias=True
        )
        mean, deviation = self.levels[..., None, None]
        pixels = (planes - mean) / deviation
        hidden = self.model(pixel_values=pixels, **self.options).last_hidden_state
        if hidden.ndim == 4:  # a convolutional network's maps
            return hidden.mean((2, 3))
        return torch.cat([hidden[:, 0], hidden.mean(1)], 1)


def load_encoder(name: str, view: View) -> EncoderFeatures:
    """The model of this name on the Hugging Face hub, or in this folder, tried on one image."""
    try:
        features = EncoderFeatures(name, view)
        with torch.no_grad():
            blank = torch.zeros((1, view.height, view.width, 3), dtype=torch.uint8)
            features.cpu().raw(blank)
    except VbdError:
        raise
    except Exception as error:  # the hub's errors and the models' share no narrower base
        cause = " ".join(str(error).split())[:300].rstrip(".")
        raise VbdError(
            f"The encoder {name} cannot be used: {cause}. Name an image model that transformers "
            "reads, such as facebook/dinov2-small, or a folder that holds one."
        ) from error
    return features


@functools.lru_cache(maxsize=1)
def _loaded(name: str) -> tuple[Any, Tensor]:
    """The model, and the mean and deviation of each colour that it expects."""
    try:
        import transformers
    except ImportError as error:
        raise VbdError(
            "--encoder needs the transformers package. Install vbd's [encoder] extra."
        ) from error
    if name.startswith((".", "/", "~")) and not Path(name).is_dir():
        raise VbdError(f"There is no folder {name} to load an encoder from.")
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    # Safetensors alone, and none of the model's own code: loading it must run nothing.
    model = transformers.AutoModel.from_pretrained(
        name, use_safetensors=True, trust_remote_code=False
    )
    found = transformers.utils.cached_file(
        name, "preprocessor_config.json", _raise_exceptions_for_missing_entries=False
    )
    stated = IMAGENET | (json.loads(Path(found).read_text("utf-8")) if found else {})
    levels = torch.tensor([stated[key] for key in IMAGENET])
    return getattr(model, "vision_model", model).float().eval(), levels
