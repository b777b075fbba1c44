"""Step 3: rule out class content.

No sign settles it alone: a clean-label trigger comes on images of its class, a black one fades,
and a faint one seems to wander. So the company that a pattern keeps sets the burden of proof.
"""

from vbd_train.auto.signs import Signs
from vbd_train.auto.verify import Case

SHALLOW = 1.25  # grey levels
BLOCKY = 8.0  # and for a pattern that is in all classes and in every JPEG block
WANDERS = 0.3  # faint triggers reach about this by chance, and aligned content starts at it
TWINS_WANDER = 0.15
FADES = 0.45
FOREIGN = 0.55  # belonging under this: the carriers came from other classes
COPIES = 0.55  # variety under this: the carriers are a few scenes over and over
TWINS = 0.4
AT_HOME = 0.5  # another class has the pattern at least this often, against its own
STRONG = 25.0  # the evidence needed where the carriers may well belong to their class
OVERWHELMING = 100.0  # and where more speaks for content

CODEC = "it is as faint as the marks that compression leaves"


def objection(case: Case, signs: Signs, crowded: bool = False) -> str | None:
    """Why the case is no trigger, or None if it is one.

    A class is `crowded` if strong patterns in it have been ruled out already, as in aligned images.
    """
    if signs.depth < SHALLOW or (case.target is None and signs.depth < BLOCKY and signs.tiled):
        return CODEC
    if signs.wander.above(WANDERS):
        return "its place wanders from image to image"
    if signs.variety < COPIES:
        return "the images that show it are near-copies of a few scenes"
    if _fades(signs) and signs.elsewhere >= AT_HOME:
        return "it fades with the image's contrast, and another class shows it as often"
    if case.known:
        return None
    if signs.twins >= TWINS:
        return _unproven(case, signs, crowded, TWINS_WANDER, "on images that look like each other")
    if not signs.belonging.below(FOREIGN):
        usual = (
            "on ordinary images" if case.target is None else "on images that look like their class"
        )
        return _unproven(case, signs, crowded, WANDERS, usual)
    return None


def _fades(signs: Signs) -> bool:
    return signs.fade.value > FADES and signs.fade.above(FADES / 2)


def _unproven(case: Case, signs: Signs, crowded: bool, wander: float, company: str) -> str | None:
    """In such company, a pattern must show every mark of an overlay."""
    if signs.fade.value > FADES:
        return f"it fades with the image's contrast, and is {company}"
    if not signs.wander.below(wander):
        return f"its place is not steady, and it is {company}"
    if case.edgeless:
        return f"it has no sharp edge, and is {company}"
    if case.evidence < OVERWHELMING and signs.frame:
        return f"it runs along the edge like a frame, and is {company}"
    if case.target is None and signs.elsewhere >= AT_HOME:
        return "it is as common in the images' other parts"
    if case.evidence < OVERWHELMING and signs.elsewhere >= AT_HOME:
        return f"another class shows it as often, and it is {company}"
    if case.evidence < (OVERWHELMING if crowded else STRONG):
        return f"it is faint or rare, and {company}"
    return None


def is_certain(case: Case, signs: Signs) -> bool:
    """Whether a case that stands is a trigger even if no overlay fits it."""
    return case.evidence >= STRONG and signs.belonging.below(FOREIGN) and signs.twins < TWINS
