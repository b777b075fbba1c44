"""Any other image model that transformers reads, traced into an ONNX graph of one size."""

import inspect
import io
import math
import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from vbd_scan.errors import VbdError
from vbd_train.encoder.preprocessing import Preprocessing
from vbd_train.encoder.tokens import LARGEST
from vbd_train.export.graph import OPSET

# Settings by which a model's files could have code fetched and run, or a pickle opened.
_ACTIVE = re.compile("implementation|auto_map|custom_|kernel$|quantization|transformers_weights")


def traced_graph(
    folder: Path, config: Mapping[str, Any], levels: Preprocessing, side: int
) -> tuple[bytes, int]:
    """The graph, and the side that it reads: `side`, cut down to whole patches."""
    model = _Tokens(_loaded(folder, config), levels).eval()
    patch = getattr(model.model.config, "patch_size", 1)
    side = side // patch * patch
    noise = torch.Generator().manual_seed(0)
    image = torch.randint(256, (1, side, side, 3), dtype=torch.uint8, generator=noise)
    with torch.no_grad(), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the tracer warns of every shape that it fixes
        if not torch.equal(model(image), model(image)):
            raise VbdError("it gives other features each time, as a masked autoencoder does")
        graph = io.BytesIO()
        options: dict[str, Any] = {"input_names": ["images"], "output_names": ["tokens"]}
        torch.onnx.export(model, (image,), graph, opset_version=OPSET, dynamo=False, **options)  # type: ignore[arg-type]
    return graph.getvalue(), side


def inert(config: Mapping[str, Any]) -> dict[str, Any]:
    """`config` with only the settings that describe the model."""
    return {
        key: inert(value) if isinstance(value, dict) else value
        for key, value in config.items()
        if not _ACTIVE.search(key)
    }


def _loaded(folder: Path, config: Mapping[str, Any]) -> Any:
    try:
        import transformers
    except ImportError as error:
        raise VbdError(
            "any but a DINOv2 model needs the transformers package. Install vbd's [encoder] extra"
        ) from error
    if (folder / "adapter_config.json").exists():
        raise VbdError("it has an adapter, which names another model. Merge the two first")
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    model = transformers.AutoModel.from_pretrained(
        folder,
        config=transformers.AutoConfig.for_model(**inert(config)),
        attn_implementation="eager",
        use_safetensors=True,
        trust_remote_code=False,
        local_files_only=True,
    )
    return getattr(model, "vision_model", model).float()


class _Tokens(nn.Module):
    def __init__(self, model: Any, levels: Preprocessing) -> None:
        super().__init__()
        self.model = model
        self.gain, self.offset = (torch.tensor(terms) for terms in (levels.gain, levels.offset))
        resizable = "interpolate_pos_encoding" in inspect.signature(model.forward).parameters
        self.options = {"interpolate_pos_encoding": True} if resizable else {}

    def forward(self, images: Tensor) -> Tensor:
        pixels = (images.float() * self.gain + self.offset).permute(0, 3, 1, 2)
        hidden = self.model(pixel_values=pixels, **self.options).last_hidden_state[0]
        if hidden.ndim == 3:  # a convolutional network's maps
            hidden = hidden.flatten(1).T
        count = math.isqrt(len(hidden)) ** 2  # any others are class or register tokens
        whole = hidden[:1] if count < len(hidden) else hidden.mean(0, keepdim=True)
        tokens = torch.cat([whole, hidden[-count:]])
        largest = tokens.abs().amax(1, keepdim=True).clamp(min=1e-12)
        return (tokens / largest * LARGEST).round().to(torch.int8)
