"""What the search for marks found, in plain sentences."""

import cv2
import numpy as np

from vbd_scan.imaging.views import Images
from vbd_train.judge.words import DEVIATIONS, evidence_of, reason_of
from vbd_train.marks.detect.mark import Mark

NOTICEABLE, MOST_TRAITS = 0.5, 3  # deviations of ordinary images
MEASURED_SIDE = 64
# What a trait is called when there is less of it, and more, in the order of `_traits`.
TRAITS = (
    ("are smoother", "are grainier"),
    ("are darker", "are brighter"),
    ("have less contrast", "have more contrast"),
    ("are less colourful", "are more colourful"),
    ("are bluer", "are warmer in colour"),
    ("have fewer colour levels", "have more colour levels"),
)


def differences(marked: Images, plain: Images) -> str:
    """A sentence on how two sets of images differ to the eye, or nothing."""
    if len(plain) < 2:
        return ""
    usual = _traits(plain)
    shifts = (_traits(marked).mean(0) - usual.mean(0)) / (usual.std(0) + 1e-3)
    ranked = [t for t in np.argsort(-np.abs(shifts))[:MOST_TRAITS] if abs(shifts[t]) >= NOTICEABLE]
    said = [TRAITS[trait][int(shifts[trait] > 0)] for trait in ranked]
    said.sort()  # so that a verb is said once
    verbs = ["", *(phrase.split()[0] + " " for phrase in said)]
    said = [phrase.removeprefix(verb) for phrase, verb in zip(said, verbs, strict=False)]
    listed = " and ".join(filter(None, (", ".join(said[:-1]), *said[-1:])))
    return f" Beside ordinary images they {listed}." if said else ""


def mark_summary(mark: Mark, traits: str) -> str:
    template, shared = (
        mark.detector.template,
        "a way of processing that shows in their fine texture or colours",
    )
    if template:
        shared = (
            "one small pattern, in a different place each time"
            if template.slides
            else "one pattern"
        )
    found = f"are {mark.turn.name}." if mark.turn else f"share {shared}.{traits}"
    return f"These images {found} {reason_of(mark.candidate)}"


def mark_evidence(mark: Mark) -> dict[str, float | str]:
    if depth := mark.candidate.signs.depth:
        return {"found_by": "noise residual", DEVIATIONS: depth, **evidence_of(mark.candidate)}
    found_by = "undoing a turn" if mark.turn else "images that look like other classes"
    return {"found_by": found_by} | evidence_of(mark.candidate)


def _traits(images: Images) -> np.ndarray:
    rows = []
    for image in images:
        step = max(1, min(image.shape[:2]) // MEASURED_SIDE)
        pixels = image[::step, ::step].astype(np.float32)
        grey, middle = pixels.mean(2), image[len(image) // 2 :][:MEASURED_SIDE, :, 1]
        detail = np.abs(cv2.Laplacian(middle, cv2.CV_32F)).mean() / (grey.std() + 1)
        colour, warmth = np.ptp(pixels, axis=2).mean(), (pixels[..., 0] - pixels[..., 2]).mean()
        low, high = np.percentile(pixels, (25, 75))
        levels = np.log((len(np.unique(pixels.clip(low, high))) + 1) / (high - low + 2))
        rows.append((np.log(detail + 1e-3), grey.mean(), grey.std(), colour, warmth, levels))
    return np.array(rows)
