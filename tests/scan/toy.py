"""Bundles whose every logit can be worked out by hand, and images for them.

Each detector reads the red value v of one pixel, and gives (v − 128) / 16. The own-class
threshold is 0 (v = 128) and the any-class threshold 4 (v = 192).
"""

import io
import json
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
import onnx.parser
from PIL import Image

from vbd_scan.bundle.manifest import Bundle, Manifest, SimpleModel, Threshold, Trigger
from vbd_scan.imaging.views import View

SIDE = 16
VIEW = View(SIDE, SIDE)
CLASSES = ("cat", "dog", "eel")
SPOTS = {"t0": (13, 13), "t1": (2, 2)}  # t0 is aimed at cats, and t1 at dogs
IMAGES = f"uint8[N,{SIDE},{SIDE},3] images"


def graph(signature: str, body: str) -> bytes:
    text = f'<ir_version: 9, opset_import: ["" : 18]> toy {signature} {{ {body} }}'
    return onnx.parser.parse_model(text).SerializeToString()


def reading(spots: list[tuple[int, int]], channel: int = 0) -> str:
    """Statements that leave `x`, float (N, spots): (v − 128) / 16."""
    at = ",".join(str((row * SIDE + column) * 3 + channel) for row, column in spots)
    return f"""
        at = Constant <value = int64[{len(spots)}] {{{at}}}> ()
        middle = Constant <value = float {{128.0}}> ()
        step = Constant <value = float {{16.0}}> ()
        flat = Flatten (images)
        bytes = Gather <axis = 1> (flat, at)
        values = Cast <to = 1> (bytes)
        centred = Sub (values, middle)
        x = Div (centred, step)
    """


def detector(spot: tuple[int, int], last: str = "Identity") -> bytes:
    body = f"""{reading([spot])}
        one = Constant <value = int64[1] {{1}}> ()
        y = Squeeze (x, one)
        logit = {last} (y)"""
    return graph(f"({IMAGES}) => (float[N] logit)", body)


# The "gradient" is the image plus 16 times the class, so a wrong class shows in the logit.
GRADIENT = graph(
    f"({IMAGES}, int64[N] classes) => (float[N,3,{SIDE},{SIDE}] gradient)",
    """axes = Constant <value = int64[3] {1,2,3}> ()
       step = Constant <value = float {16.0}> ()
       values = Cast <to = 1> (images)
       planes = Transpose <perm = [0,3,1,2]> (values)
       numbers = Cast <to = 1> (classes)
       scaled = Mul (numbers, step)
       shift = Unsqueeze (scaled, axes)
       gradient = Add (planes, shift)""",
)


def gradient_detector(spot: tuple[int, int]) -> bytes:
    body = f"""at = Constant <value = int64 {{{spot[0] * SIDE + spot[1]}}}> ()
        middle = Constant <value = float {{128.0}}> ()
        step = Constant <value = float {{16.0}}> ()
        flat = Flatten (gradient)
        values = Gather <axis = 1> (flat, at)
        centred = Sub (values, middle)
        logit = Div (centred, step)"""
    return graph(f"(float[N,3,{SIDE},{SIDE}] gradient) => (float[N] logit)", body)


def encoded(pixels: np.ndarray, form: str = "PNG") -> bytes:
    buffer = io.BytesIO()
    Image.fromarray(pixels).save(buffer, form)
    return buffer.getvalue()


def bundle(*, paper: bool = False, names: tuple[str, ...] = ("t0", "t1")) -> Bundle:
    logits = f"{reading([(0, 0)] * len(CLASSES))} logits = Identity (x)"
    files = {
        "m0.onnx": graph(f"({IMAGES}) => (float[N,{len(CLASSES)}] logits)", logits),
        "m0.gradient.onnx": GRADIENT,
    }
    triggers = []
    for name, target in zip(names, CLASSES, strict=False):
        row, column = SPOTS[name]
        mask = np.zeros((SIDE, SIDE), np.uint8)
        mask[row, column] = 255
        files[f"{name}/mask.png"] = encoded(mask)
        files[f"{name}/pattern.png"] = encoded(np.dstack([mask] * 3))
        files[f"{name}/detector.onnx"] = (gradient_detector if paper else detector)(SPOTS[name])
        triggers.append(
            Trigger(
                id=name,
                target_class=target,
                pattern=f"{name}/pattern.png",
                mask=f"{name}/mask.png",
                detector=f"{name}/detector.onnx",
                reads="gradient" if paper else "pixels",
                view=VIEW,
                simple_model="m0" if paper else None,
                own_class=Threshold(0.0, 0.99, 0.001),
                any_class=Threshold(0.0 if paper else 4.0, 0.9, 0.0005),
                box=(row, column, 1, 1),
                alpha=1.0,
                attack_success=1.0,
                images_affected=10,
                classes={target: 10},
                evidence={},
                steps={},
            )
        )
    model = SimpleModel("m0", "m0.onnx", "m0.gradient.onnx", VIEW, 0.9)
    method = "paper" if paper else "auto"
    return Bundle(Manifest(method, CLASSES, VIEW, (model,), tuple(triggers)), files)


def changed(base: Bundle, files: dict[str, bytes] | None = None, **fields) -> Bundle:
    return Bundle(replace(base.manifest, **fields), {**base.files, **(files or {})})


def image(t0: int = 0, t1: int = 0, green: int = 128) -> np.ndarray:
    """A grey image with these red values under the two detectors."""
    pixels = np.full((SIDE, SIDE, 3), 90, np.uint8)
    pixels[SPOTS["t0"]] = (t0, green, 0)
    pixels[SPOTS["t1"]] = (t1, green, 0)
    return pixels


CLEAN = encoded(image())
POISONED = encoded(image(t0=255))
FAINT = encoded(image(t0=160))  # poisoned as a cat, and clean as anything else


def write(root: Path, files: dict[str, bytes]) -> Path:
    for name, content in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_bytes(content)
    return root


def many(count: int) -> dict[str, bytes]:
    """Files of which every tenth is poisoned."""
    return {f"eel/{n:05}.png": CLEAN if n % 10 else POISONED for n in range(count)}


def rows(text: str) -> list[dict]:
    return [json.loads(line) for line in text.splitlines()]


def outcomes(text: str) -> dict[str, str]:
    """Each path's verdict in JSON Lines output, where no path may come twice."""
    found = {row["path"]: row["verdict"] for row in rows(text)}
    assert len(found) == len(rows(text))
    return found


def tree(root: Path) -> dict[str, bytes]:
    """Every file below `root`, by its relative path."""
    files = (path for path in Path(root).rglob("*") if path.is_file())
    return {path.relative_to(root).as_posix(): path.read_bytes() for path in files}


def eventually(holds: Callable[[], object]) -> None:
    """Wait for another process. The limit only keeps a failure from hanging the run."""
    deadline = time.monotonic() + 120
    while not holds():
        assert time.monotonic() < deadline
        time.sleep(0.02)
