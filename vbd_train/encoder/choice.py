"""Which encoder an audit uses: the one that was named, the default one, or none."""

import functools
import logging
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from safetensors.torch import load_file

from vbd_scan.engine.encoding import Encoding
from vbd_scan.errors import VbdError
from vbd_scan.imaging.views import View
from vbd_train.dataset import are_photographs
from vbd_train.embeddings import Pretrained
from vbd_train.encoder import hub
from vbd_train.encoder.dinov2 import dinov2_graph, is_dinov2
from vbd_train.encoder.preprocessing import read_preprocessing, read_settings
from vbd_train.encoder.traced import traced_graph
from vbd_train.settings import NO_ENCODER

# Small images are enlarged to the first. Large ones are reduced to the second by DINOv2, which
# then takes 0.6 of its time at 224, and to the third by other models, most of which learnt there.
SMALLEST_SIDE, DINOV2_SIDE, USUAL_SIDE = 98, 182, 224
COST = (
    "Without an encoder, a real object or a plain note that serves as a trigger is not found, "
    "and faint warps, filters and wrong labels are often missed."
)

_log = logging.getLogger("vbd")


@dataclass(frozen=True)
class Choice:
    encoder: Pretrained | None
    absence: str = ""  # for people: why photographs are searched without one, and what that costs


def choose_encoder(wanted: str | None, view: View) -> Choice:
    """For a set of images in `view`. One that was named and cannot be had is an error."""
    if wanted not in (None, NO_ENCODER):
        return Choice(load_encoder(str(wanted), max(view.height, view.width)))
    if not are_photographs(view):
        return Choice(None)
    if wanted:
        return Choice(None, f"--encoder none was given. {COST}")
    try:
        return Choice(load_encoder(hub.DEFAULT, DINOV2_SIDE))
    except VbdError as error:
        _log.warning(f"{error} The audit goes on. {COST}")
        return Choice(None, f"{hub.DEFAULT} could not be had. {COST}")


def load_encoder(name: str, side: int) -> Pretrained:
    """The model of this name on the hub, or in this folder, for images of this longer side."""
    try:
        return _loaded(name, min(max(side, SMALLEST_SIDE), USUAL_SIDE))
    except Exception as error:  # the hub's errors and the models' share no narrower base
        cause = " ".join(str(error).split())[:300].rstrip(".")
        raise VbdError(
            f"The encoder {name} cannot be used: {cause}. With --encoder, name an image model "
            "on the Hugging Face hub, or a folder that holds one as safetensors."
        ) from error


@functools.lru_cache(maxsize=1)
def _loaded(name: str, side: int) -> Pretrained:
    folder = Path(name).expanduser()
    if folder.is_dir():
        name = folder.resolve().name
    elif name.startswith((".", "/", "~")):
        raise VbdError("there is no folder of that name")
    else:
        folder = hub.fetch(name)
    config, levels = read_settings(folder / "config.json"), read_preprocessing(folder)
    if "model_type" not in config:
        raise VbdError("it has no config.json with a model_type")
    if is_dinov2(config) and (file := folder / "model.safetensors").exists():
        weights = {key: value.float().numpy() for key, value in load_file(file).items()}
        graph, step = dinov2_graph(config, weights, levels), config["patch_size"]
        side = min(side, DINOV2_SIDE) // step * step
    else:
        graph, side = traced_graph(folder, config, levels, side)
        step = side
    Encoding(graph, side, step).tokens(np.zeros((side, side, 3), np.uint8))
    return Pretrained(name, graph, side, step)
