"""Ruling out class content.

No sign settles it alone: a clean-label trigger comes on images of its class, a black one fades,
and a faint one seems to jitter. So the images that carry a pattern set the burden of proof.
"""

from vbd_train.cuts import FEWEST_SCENES
from vbd_train.overlays.judge.signs import Signs
from vbd_train.overlays.reasons import Carriers, Objection, Reason
from vbd_train.overlays.values import Sighting

SHALLOW = 1.25  # grey levels; rounding alone leaves patterns of about one
BLOCKY = 8.0  # grey levels, which the marks in every JPEG block can reach
JITTER = 0.3  # faint triggers reach about this by chance, and aligned content starts at it
TWINS_JITTER = 0.15  # near-copies of one object are better aligned than that
SLOPE = 0.45  # about halfway from an overlay (0) to content (1)
FOREIGN = 0.55  # class similarity under this: most carriers came from other classes
COPIES = 0.55  # variety under this: the carriers are a few scenes over and over
TWINS = 0.4  # of carriers; an attacker's random choice gives only the share poisoned
AT_HOME = 0.5  # another class has the pattern at least this often, against its own
STRONG_EVIDENCE = 25.0  # needed where the carriers may well belong to their class
OVERWHELMING_EVIDENCE = 100.0  # and where more speaks for content


def objection(
    sighting: Sighting, signs: Signs, classes: int = 1, crowded: bool = False
) -> Objection | None:
    """Why the sighting, from one of so many `classes`, is no trigger; None if it is one.

    A class is `crowded` if strong patterns in it have been ruled out already, as in aligned images.
    """
    classless = sighting.target is None
    # A known shape may be in every class, and chance alone would speak against it in a few.
    tests = classes if sighting.known else 1
    if signs.depth < SHALLOW or (classless and signs.depth < BLOCKY and signs.tiled):
        return Objection(Reason.COMPRESSION)
    if signs.position_jitter.above(JITTER, tests):
        return Objection(Reason.JITTERS)
    if signs.variety < COPIES and (
        signs.scenes < FEWEST_SCENES or not signs.class_similarity.below(FOREIGN)
    ):
        return Objection(Reason.NEAR_COPIES)
    slope = signs.contrast_slope
    if slope.value > SLOPE and slope.above(SLOPE / 2, tests) and signs.elsewhere >= AT_HOME:
        return Objection(Reason.FADES_AND_SHARED)
    if sighting.known:
        return None
    similarity, jitter, strong = signs.class_similarity, JITTER, True
    if signs.twins >= TWINS:
        carriers, jitter = Carriers.ALIKE, TWINS_JITTER
    elif similarity.below(FOREIGN):
        return None
    elif similarity.value < FOREIGN and similarity.below(1, classes):
        carriers, strong = Carriers.UNCLEAR, False  # not proven foreign, but proven not native
    else:
        carriers = Carriers.ORDINARY if classless else Carriers.NATIVE
    if signs.pasted:
        return None  # different scenes cannot agree so, however few they are
    reason = _unproven(sighting, signs, jitter)
    needed = OVERWHELMING_EVIDENCE if crowded else STRONG_EVIDENCE * strong
    if reason or sighting.evidence < needed:
        return Objection(reason or Reason.WEAK, carriers)
    return None


def _unproven(sighting: Sighting, signs: Signs, jitter: float) -> Reason | None:
    """On images that may show it by nature, a pattern must have every sign of an overlay."""
    modest = sighting.evidence < OVERWHELMING_EVIDENCE
    if signs.contrast_slope.value > SLOPE:
        return Reason.FADES
    if not signs.position_jitter.below(jitter):
        return Reason.UNSTEADY
    if sighting.edgeless:
        return Reason.EDGELESS
    if modest and signs.frame:
        return Reason.FRAME
    if sighting.target is None and signs.elsewhere >= AT_HOME:
        return Reason.EVERYWHERE
    return Reason.SHARED if modest and signs.elsewhere >= AT_HOME else None


def is_certain(sighting: Sighting, signs: Signs) -> bool:
    """Whether a sighting that stands is a trigger even if no overlay fits it."""
    strong = sighting.evidence >= STRONG_EVIDENCE
    return strong and signs.class_similarity.below(FOREIGN) and signs.twins < TWINS


def grounds(sighting: Sighting, signs: Signs) -> dict[str, float | str]:
    """What the report shows of the judgement."""
    shown: dict[str, float | str] = {
        "proposed by": sighting.source,
        "log-likelihood ratio of the held-out test": round(sighting.evidence, 1),
        "position jitter (0 for an overlay)": round(max(0, float(signs.position_jitter.value)), 2),
        "contrast slope (0 for an overlay)": round(signs.contrast_slope.value, 2),
    }
    # A known shape was not judged on this, and it is the slowest sign to measure.
    if not sighting.known and (similarity := signs.class_similarity).error < 0.5:
        shown["class similarity (0 if relabelled, 1 if not)"] = round(similarity.value, 2)
    return shown
