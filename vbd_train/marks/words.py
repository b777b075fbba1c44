"""What the search for marks found, in plain sentences."""

import cv2
import numpy as np

from vbd_scan.imaging.views import Images
from vbd_train.marks.judge import Ruling
from vbd_train.marks.values import Mark

DEVIATIONS = "standard deviations from other images"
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
WHY_NOT_A_TRIGGER = {
    Ruling.OWN_CLASS: (
        "They look like their label, so this may be one camera or source. A trigger on rightly "
        "labelled images would look the same."
    ),
    Ruling.ONE_KIND: (
        "They look unlike their label, but not plainly like other classes, so they may be a "
        "natural kind of image."
    ),
    Ruling.FAINT: (
        "They look relabelled, but what they share shades off into other images, so it may be a "
        "very faint trigger or only what they show."
    ),
    Ruling.ALL_CLASSES: "It goes with no label, so a model gains nothing by learning it.",
}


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
    form = mark.detector.form
    shared = "a way of processing that shows in their fine texture or colours"
    if form:
        shared = (
            "one small pattern, in a different place each time" if form.slides else "one pattern"
        )
    found = f"These images share {shared}.{traits}"
    if mark.signs is None:
        return (
            f"{found} They show unrelated scenes, yet match it far better than any other image "
            "does, so it was added to them. Their labels may be right."
        )
    content = mark.signs.content
    share = min(1.0, content.relabelled - 2 * content.error)
    shown = f"{found} Under it they show"
    if mark.turn:
        turned = f"These images are {mark.turn.name}."
        shown = f"{turned} With that undone, they show"
    return (
        f"{shown} other classes: at least {share:.0%} of them seem relabelled. "
        "A natural group would look like its label, or like one kind of thing."
    )


def mark_evidence(mark: Mark) -> dict[str, float | str]:
    if mark.signs is None:
        return {"found_by": "noise residual", DEVIATIONS: mark.evidence}
    return {
        "found_by": "undoing a turn" if mark.turn else "images that look like other classes",
        "log-likelihood ratio (over 30 counts)": mark.evidence,
        "look relabelled (0 if not, 1 if wholly)": mark.signs.content.relabelled,
        "variety of content (1 for random images)": mark.signs.diversity,
        "nearest-neighbour purity (0 for random images)": mark.signs.kinship,
    }


def group_summary(ruling: Ruling, count: int, label: str | None, traits: str) -> str:
    shared = "share something that other images lack"
    return f"{_images(count, label)} {shared}.{traits} {WHY_NOT_A_TRIGGER[ruling]}"


def _images(count: int, label: str | None) -> str:
    return f"{count:,} images" + ("" if label is None else f" labelled {label}")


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
