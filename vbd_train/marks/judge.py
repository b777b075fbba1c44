"""Whether a shared trait is a trigger, a group that is worth a look, or just what classes are like.

Evidence alone cannot say: snow goes with a label too. An attacker's mark differs in what lies under
it, which is ordinary images of other classes. Each bar lies between what that predicts (1) and the
most that natural groups were seen to reach.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from vbd_train.marks.candidates import Candidate
from vbd_train.marks.signs import Content

FEWEST_HITS = 12
LEAST_EVIDENCE = 30.0  # nats; far past what the best of a thousand classes gains by chance
LEAST_LIFT = 4.0  # a marked image must be this much likelier to be relabelled than another
LEAST_PURITY = 0.2  # up to four covers for each carrier
PARTLY_RELABELLED, RELABELLED = 0.3, 0.75
SURELY_RELABELLED, FIRMLY_RELABELLED, ERRORS = 0.5, 0.7, 3.0  # lower bounds, by so many errors
SOMEWHAT, DIVERSE, DIVERSITY_ERROR = 0.45, 0.7, 0.4  # the last is that of one image
WHOLLY = 0.85  # asked of the other signs where one of them cannot speak
MOST_OF_SOURCES = 0.25  # if more of its sources' honest images show it, it is their content
UNRELATED, KINDRED = 0.25, 0.5
LONGEST_BURST = 100  # smaller groups of look-alikes are not even listed
BLUNT, FAIR, SHARP, CLEAR, STARK = 0.2, 0.4, 0.6, 0.75, 0.9
MOSTLY, PURE = 0.5, 0.8
PROMISING = 0.5
PLAINER, MUCH_PLAINER = 4.0, 6.0  # standard errors
RICHER = 0.1  # in diversity; undoing a turn gave about 0.2, and the wrong turn under 0.05


class Ruling(Enum):
    TRIGGER = auto()
    OWN_CLASS = auto()  # worth a look: a distinct group that looks like its label
    ONE_KIND = auto()  # worth a look: foreign, but not plainly other classes' images
    FAINT = auto()  # worth a look: relabelled, but what they share may be only their content
    ALL_CLASSES = auto()  # worth a look: one pattern, which goes with no label
    NATURAL = auto()


@dataclass(frozen=True)
class Signs:
    content: Content  # from a witness that was not taught the hits
    diversity: float  # the mean of two witnesses'
    kinship: float
    in_sources: float  # the share of its sources' honest images that show the mark
    telling: bool = True  # the witness knows enough classes, well enough, for diversity to count
    crowding: float = 0.0  # the kinship that comes of taking so many images from its sources


def is_possible(candidate: Candidate) -> bool:
    link = candidate.link
    return (
        len(candidate.hits) >= FEWEST_HITS
        and link.evidence >= LEAST_EVIDENCE
        and link.ceiling >= LEAST_LIFT * link.floor
        and candidate.purity >= LEAST_PURITY
    )


def is_distinct(candidate: Candidate) -> bool:
    return candidate.sharpness >= SHARP and candidate.purity >= PURE


def is_stark(candidate: Candidate) -> bool:
    return min(candidate.sharpness, candidate.purity) >= STARK


def is_clear(candidate: Candidate) -> bool:
    """Whether it is loud enough to have misled the strong witness."""
    return candidate.sharpness >= CLEAR and candidate.purity >= STARK


def is_beyond_doubt(candidate: Candidate, signs: Signs) -> bool:
    """For a clear mark, from a blind witness alone: it must see just what an attack would give."""
    content = signs.content
    sure = content.relabelled - ERRORS * content.error >= SURELY_RELABELLED
    stark, wholly = is_stark(candidate), content.relabelled >= WHOLLY
    varied = (stark or wholly) and _varied(candidate, signs) >= WHOLLY
    plain = stark and wholly and content.clarity >= WHOLLY  # from one class, they cannot be varied
    apart = signs.kinship - signs.crowding < UNRELATED and signs.in_sources <= MOST_OF_SOURCES
    return sure and (varied or plain) and apart


def was_turned(stored: Content, restored: Content, gains: np.ndarray) -> bool:
    """Whether undoing a turn shows an attack. Honest and merely relabelled images get vaguer.

    `gains` are how much plainer each image shows some other class for it.
    """
    sure = restored.relabelled - ERRORS * restored.error >= SURELY_RELABELLED
    plain = sure and restored.clarity >= WHOLLY
    ordinary = plain and restored.relabelled >= WHOLLY
    root = len(gains) ** 0.5
    plainer = float(gains.mean() / (gains.std() + 1e-9) * root)
    richer = restored.diversity - stored.diversity - DIVERSITY_ERROR / root
    if restored.diversity >= DIVERSE:
        if ordinary:
            return plainer >= PLAINER or richer >= RICHER
        # An oblique turn loses the corners, so less comes back, and both signs must make up for it.
        partly = plain and restored.relabelled >= RELABELLED
        return partly and plainer >= PLAINER and richer >= RICHER
    # A 6 that is turned back is a plain 9, so images of one class must be foreign as they are.
    return ordinary and plainer >= MUCH_PLAINER and stored.relabelled >= RELABELLED


def may_be_mixed(candidate: Candidate, signs: Signs, ruling: Ruling) -> bool:
    """Whether it could be a mark's carriers together with honest images that look foreign."""
    settled = ruling is Ruling.NATURAL or (ruling is Ruling.TRIGGER and signs.telling)
    foreign = signs.content.relabelled >= SURELY_RELABELLED and signs.kinship < UNRELATED
    return foreign and not settled and not is_stark(candidate)


def promise(seen: Sequence[Content], distinct: bool) -> float:
    """From 0 to 1: how far the blind witnesses' impressions are those of an attack.

    A natural group may fool one of them, and so may a loud mark, which is distinct.
    """
    each = [min(max(one.relabelled, 0), 1) * min(one.diversity, 1) for one in seen]
    return max(each) if distinct else sum(each) / len(each)


def rule(candidate: Candidate, signs: Signs) -> Ruling:
    content = signs.content
    if not is_possible(candidate) or signs.in_sources > MOST_OF_SOURCES:
        return Ruling.NATURAL
    at_least = content.relabelled - ERRORS * content.error
    foreign = at_least >= SURELY_RELABELLED and content.relabelled >= RELABELLED
    loud = content.relabelled >= WHOLLY and is_stark(candidate)
    # From one or two classes, diversity cannot speak, and carriers are often each other's kin.
    if foreign and content.clarity >= WHOLLY and signs.kinship - signs.crowding < UNRELATED:
        sharp = candidate.sharpness >= (FAIR if candidate.purity >= PURE else SHARP)
        if loud or (sharp and at_least >= FIRMLY_RELABELLED):
            return Ruling.TRIGGER
        if signs.diversity < DIVERSE:
            return Ruling.FAINT
    if signs.kinship >= KINDRED:
        # A mark that covers half of an image makes its carriers look alike, and unlike any class.
        many = len(candidate.hits) > LONGEST_BURST and content.relabelled >= PARTLY_RELABELLED
        return Ruling.ONE_KIND if many and is_distinct(candidate) else Ruling.NATURAL
    varied = _varied(candidate, signs)
    if foreign and signs.kinship < UNRELATED:
        if varied >= DIVERSE:
            # Plain relabelling of a few classes gives a score too: what those classes look like.
            bar = BLUNT if candidate.purity >= MOSTLY and signs.telling else SHARP
            return Ruling.TRIGGER if candidate.sharpness >= bar else Ruling.FAINT
        if loud and varied >= SOMEWHAT:  # it hides some of the content
            return Ruling.TRIGGER
    if at_least >= SURELY_RELABELLED and varied >= DIVERSE and candidate.sharpness >= FAIR:
        return Ruling.FAINT  # carriers that are still taught to the witness may be misleading it
    nearly = content.relabelled >= WHOLLY and varied >= SOMEWHAT
    if nearly or (is_distinct(candidate) and content.relabelled >= SURELY_RELABELLED):
        return Ruling.ONE_KIND
    return Ruling.OWN_CLASS if is_distinct(candidate) else Ruling.NATURAL


def _varied(candidate: Candidate, signs: Signs) -> float:
    """Diversity, less what chance gives, and what one confusing kind of thing would."""
    return (
        signs.diversity - max(signs.kinship, 0) / 2 - DIVERSITY_ERROR / len(candidate.hits) ** 0.5
    )
