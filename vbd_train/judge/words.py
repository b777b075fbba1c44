"""A ruling's grounds, for people."""

from collections.abc import Mapping

from vbd_scan.imaging.views import Image
from vbd_scan.text import counted
from vbd_train.dataset import Dataset
from vbd_train.findings import WorthALook
from vbd_train.judge.ruling import Candidate, Ruling

DEVIATIONS = "standard deviations from other images"


def reason_of(candidate: Candidate) -> str:
    """A sentence or two on why it is a trigger, or only a note."""
    if candidate.link.attack:
        doubt = " The signs fall short of an attack." * (candidate.ruling is Ruling.DOUBTFUL)
        return candidate.link.words + doubt
    if candidate.ruling is Ruling.DOUBTFUL:
        if candidate.has_wrong_labels:
            return (
                "They look unlike their label, but the signs fall short of an attack: they may be "
                "a natural kind of image, or carry a very faint trigger."
            )
        return (
            "Their labels are not plainly wrong, so this may be one camera, source or product. A "
            "trigger on rightly labelled images would look the same."
        )
    if candidate.has_wrong_labels:
        share = min(1.0, candidate.signs.surely_relabelled)
        return f"They show other classes than their label: at least {share:.0%} seem relabelled."
    return candidate.link.words


def note_on(
    candidate: Candidate, dataset: Dataset, shared: str, pictures: Mapping[str, Image]
) -> WorthALook:
    """`shared` ends a sentence on what the images have in common."""
    target, members = candidate.target, candidate.members
    heading = "A repeated pattern: " if candidate.ruling is Ruling.HARMLESS else ""
    label = "" if target is None else f" labelled {dataset.classes[target]}"
    summary = f"{heading}{counted(len(members), 'image')}{label} {shared} {reason_of(candidate)}"
    return WorthALook(target, len(members), summary, pictures, members)


def evidence_of(candidate: Candidate) -> dict[str, float | str]:
    signs = candidate.signs
    shown: dict[str, float | str] = {
        "probability that it was planted": candidate.probability,
        "seen in": counted(round(signs.scenes), "scene"),
        "nearest-neighbour purity (0 for random images)": signs.content_purity,
    }
    if candidate.link.attack:
        shown["attack"] = candidate.link.attack
    if candidate.link.misannotated:
        shown["share of their annotations that are wrong, at least"] = candidate.link.misannotated
    elif candidate.has_wrong_labels:
        shown["look relabelled (0 if not, 1 if wholly)"] = signs.relabelled
        shown["variety of content (1 for random images)"] = signs.diversity
    return shown
