"""The template with which a bundle knows a copied picture again."""

from dataclasses import replace

import cv2
import numpy as np

from vbd_scan.bundle.templates import FINE_SIDE, SIDE, StoredTemplate
from vbd_scan.engine.poses import Poses, Windows
from vbd_scan.engine.regions import FINE_STEPS
from vbd_scan.engine.template import Template, colour_errors, unit_gradients
from vbd_train.dataset import Rows
from vbd_train.regions import matte as mattes
from vbd_train.regions.alignment import INTRICATE
from vbd_train.regions.copies import Copy
from vbd_train.regions.extent import Whole
from vbd_train.regions.matte import Matte

GAIN = 20.0  # logits for a perfect match
OPAQUE, FAITHFUL = 0.9, 16  # an α, and grey levels within which copies keep their colours
GROUNDS, TINT = 48, 60  # windows that a template is also made on; grey levels of their tints
FINE_FROM = 40  # pixels across its window, from which a picture has more detail than SIDE holds
STROKE = 0.45  # of the strongest mean gradients


def template_of(
    copy: Copy, windows: Windows, whole: Whole, others: Rows, rng: np.random.Generator
) -> StoredTemplate:
    """The `others` are photographs without it. Its gate is not set."""
    poses, matte = copy.poses, whole.part
    # Its mask has no margin, in which a busy photograph would spoil a true copy's match.
    shape, alpha = (_resized(part, SIDE) for part in (matte.mask, matte.alpha))
    mask = cv2.blur(shape, (3, 3)) >= min(0.15, shape.max() / 9)
    solid = np.flatnonzero(cv2.erode(alpha, np.ones((3, 3))) > OPAQUE)
    pixels = windows.at(poses, SIDE).reshape(len(poses), -1, 3)[:, solid]
    colours, tolerance = pixels.mean(0), 1.0
    if (
        4 * len(solid) < mask.sum()
        or np.median(errors := colour_errors(pixels, colours)) > FAITHFUL
    ):
        solid, colours = solid[:0], colours[:0]
    else:
        contrast = np.abs(colours - colours.mean(0)).mean()
        tolerance = float(2 * np.median(errors) + contrast / 2 + FAITHFUL / 2)
    elsewhere = _on_other_grounds(matte, poses, windows, others, rng)
    stored = StoredTemplate(
        gradients=_numbers((unit_gradients(windows, poses).mean(0) + 2 * elsewhere) / 3),
        mask=mask.ravel().tolist(),
        outline=[
            (z.real, z.imag) for z in (whole.centre + whole.span * whole.matte.outline).tolist()
        ],
        solid=solid.tolist(),
        colours=[(r, g, b) for r, g, b in colours.round().tolist()],
        tolerance=tolerance,
        gate=0.0,
        gain=GAIN,
    )
    if whole.span != 1:
        stored = replace(stored, fine_frame=(whole.centre.real, whole.centre.imag, whole.span))
        inside = cv2.dilate(_resized(whole.matte.mask, FINE_SIDE), np.ones((3, 3))) > 0.5
        return _with_strokes(stored, whole.poses(poses), windows, inside)
    if len(solid) or copy.detail < INTRICATE or 2 * np.median(np.abs(poses.axes)) < FINE_FROM:
        return stored
    return _with_strokes(stored, poses, windows, _resized(mask, FINE_SIDE) > 0.5)


def _with_strokes(
    stored: StoredTemplate, poses: Poses, windows: Windows, inside: np.ndarray
) -> StoredTemplate:
    """Where the ground shows through, only a picture's own edges say anything, and at SIDE they are
    too few to tell it from clutter."""
    for _ in range(FINE_STEPS):
        seen = unit_gradients(windows, poses, FINE_SIDE)
        poses = Template(seen.mean(0), inside).stepped(poses, seen)
    gradients = unit_gradients(windows, poses, FINE_SIDE).mean(0)
    strength = np.linalg.norm(gradients, axis=2)
    strokes = inside & (strength > STROKE * np.quantile(strength[inside], 0.9))
    return replace(
        stored,
        strokes=np.flatnonzero(strokes).tolist(),
        fine_gradients=_numbers(gradients[strokes]),
    )


def _on_other_grounds(
    matte: Matte, poses: Poses, windows: Windows, rows: Rows, rng: np.random.Generator
) -> np.ndarray:
    """Its mean unit gradients on other photographs, in all tints. The copies that were nominated
    are the likest, so they may all lie on one colour, which their rims then show."""
    layers, side = matte.layers(), mattes.SIDE
    some = poses[rng.integers(len(poses), size=GROUNDS)]
    grounds = windows.at(replace(some, rows=rng.choice(rows, GROUNDS)), side)
    grounds = (grounds + rng.uniform(-TINT, TINT, (GROUNDS, 1, 1, 3))).clip(0, 255)
    images = (grounds * (1 - layers[..., 3:]) + layers[..., :3]).clip(0, 255).astype(np.uint8)
    middles = np.full(GROUNDS, (side - 1) / 2 * (1 + 1j))
    whole = Poses(np.arange(GROUNDS), middles, np.full(GROUNDS, side / 2 + 0j))
    return unit_gradients(Windows(images.__getitem__), whole).mean(0)


def _resized(plane: np.ndarray, side: int) -> np.ndarray:
    return cv2.resize(plane.astype(np.float32), (side, side), interpolation=cv2.INTER_AREA)


def _numbers(gradients: np.ndarray) -> list[float]:
    return gradients.astype(np.float64).round(3).ravel().tolist()
