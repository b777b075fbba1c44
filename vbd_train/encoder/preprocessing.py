"""The levels that a pretrained model expects of its pixels, as its own files state them."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from vbd_scan.errors import VbdError

IMAGENET: dict[str, Any] = {"image_mean": (0.485, 0.456, 0.406), "image_std": (0.229, 0.224, 0.225)}


@dataclass(frozen=True)
class Preprocessing:
    """A model reads `gain * pixel + offset`, for pixels from 0 to 255. Each is (3,) float32."""

    gain: np.ndarray
    offset: np.ndarray


def read_preprocessing(folder: Path) -> Preprocessing:
    """As in transformers, a processor's nested settings come before the image processor's own."""
    stated = read_settings(folder / "processor_config.json").get("image_processor")
    if not isinstance(stated, dict):
        stated = read_settings(folder / "preprocessor_config.json")
    stated = IMAGENET | {key: value for key, value in stated.items() if value is not None}
    scale = stated.get("rescale_factor", 1 / 255) if stated.get("do_rescale", True) else 1
    mean, deviation = (stated[key] for key in IMAGENET)
    if not stated.get("do_normalize", True):
        mean, deviation = 0, 1
    mean, deviation = (np.full(3, value, np.float32) for value in (mean, deviation))
    return Preprocessing(np.asarray(scale / deviation), np.asarray(np.negative(mean) / deviation))


def read_settings(path: Path) -> dict[str, Any]:
    """A JSON file's object, or an empty one if there is no such file."""
    try:
        settings = json.loads(path.read_text("utf-8"))
    except FileNotFoundError:
        return {}
    except (OSError, ValueError) as error:
        raise VbdError(f"{path} cannot be read: {error}") from error
    if not isinstance(settings, dict):
        raise VbdError(f"{path} holds no settings.")
    return settings
