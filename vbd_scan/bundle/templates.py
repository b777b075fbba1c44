"""The JSON member in which a copied picture keeps its template."""

from dataclasses import dataclass, field
from typing import Annotated

import msgspec

from vbd_scan.bundle.faults import Damaged

SIDE, FINE_SIDE = 32, 64  # pixels, from −1 − i to 1 + i of a pose

_Small = Annotated[float, msgspec.Meta(ge=-1000, le=1000)]
_Positive = Annotated[float, msgspec.Meta(ge=0.01, le=1000)]


@dataclass(frozen=True)
class StoredTemplate:
    gradients: Annotated[list[_Small], msgspec.Meta(min_length=6 * SIDE**2, max_length=6 * SIDE**2)]
    mask: Annotated[list[bool], msgspec.Meta(min_length=SIDE**2, max_length=SIDE**2)]
    outline: Annotated[list[tuple[_Small, _Small]], msgspec.Meta(min_length=1, max_length=1000)]
    solid: list[Annotated[int, msgspec.Meta(ge=0, lt=SIDE**2)]]  # the opaque pixels, if any
    colours: list[tuple[_Small, _Small, _Small]]  # of each of those
    tolerance: _Positive  # grey levels of difference, at which their colours do not match at all
    gate: _Small  # a proposal with a lower logit is not compared with the template
    gain: _Positive  # the trigger's logit is this times the match
    # Of a thin or half-transparent picture: pixels at `FINE_SIDE`, and six gradients for each.
    strokes: list[Annotated[int, msgspec.Meta(ge=0, lt=FINE_SIDE**2)]] = field(default_factory=list)
    fine_gradients: list[_Small] = field(default_factory=list)
    # The centre and half side of their window. It holds all of a word, and `mask` a few letters.
    fine_frame: tuple[_Small, _Small, _Positive] = (0.0, 0.0, 1.0)


def encode_template(template: StoredTemplate) -> bytes:
    return msgspec.json.encode(template)


def decode_template(text: bytes, name: str) -> StoredTemplate:
    try:
        template = msgspec.json.decode(text, type=StoredTemplate)
    except (ValueError, RecursionError, msgspec.DecodeError) as error:
        raise Damaged(f"{name} is no template ({error})") from error
    if not any(template.mask) or not any(template.gradients):
        raise Damaged(f"{name} is an empty template")
    if len(template.solid) != len(template.colours):
        raise Damaged(f"{name} has not one colour for each opaque pixel")
    if len(template.fine_gradients) != 6 * len(template.strokes) or (
        template.strokes and not any(template.fine_gradients)
    ):
        raise Damaged(f"{name} is a template without the gradients of its strokes")
    return template
