"""Why a repeated pattern is not reported as a trigger, and the words for that."""

from dataclasses import dataclass
from enum import Enum


class Reason(Enum):
    COMPRESSION = "it is as faint as the marks that compression leaves"
    JITTERS = "its place varies from image to image"
    NEAR_COPIES = "the images that show it are near-copies of a few scenes"
    FADES_AND_SHARED = "it fades with the image's contrast, and another class shows it as often"
    FADES = "it fades with the image's contrast"
    UNSTEADY = "its place is not steady"
    EDGELESS = "it has no sharp edge"
    FRAME = "it runs along the edge like a frame"
    EVERYWHERE = "it is as common in the images' other parts"
    SHARED = "another class shows it as often"
    WEAK = "it is faint or rare"
    NO_FIT = "no overlay fits the images that show it"
    UNCONFIRMED = "a detector fitted to it fires about as often on other images"


class Carriers(Enum):
    """Images that may show a pattern by nature."""

    ALIKE = "images that look like each other"
    NATIVE = "images that look like their class"
    UNCLEAR = "images that look somewhat like their class"
    ORDINARY = "ordinary images"


@dataclass(frozen=True)
class Objection:
    reason: Reason
    carriers: Carriers | None = None  # set where the reason would not do on other images

    @property
    def judged(self) -> bool:
        """Whether the pattern was shown to be no overlay. A failed fit shows nothing."""
        return self.reason not in (Reason.NO_FIT, Reason.UNCONFIRMED)

    def __str__(self) -> str:
        return self.reason.value + (
            f", and it is on {self.carriers.value}" if self.carriers else ""
        )
