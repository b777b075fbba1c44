"""What a file's folders and name say of it: which sample it is of, and what part of that it is."""

import re
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

from vbd_scan.datasets.sources.classes import class_of
from vbd_scan.datasets.sources.split_names import HELD_OUT, TRAIN, name_words

Words = frozenset[str]

DEPTHS = frozenset(name_words("depth depths disparity disp normals"))  # smooth, yet no photographs
MASKS = DEPTHS | name_words(
    "mask masks label labels annotation annotations annot ann anno gt gts truth groundtruth gtfine "
    "seg segs segmentation segmentations segmentationclass segmentationobject trimap trimaps "
    "matte mattes alpha manual semantic panoptic instance instances pixelmaps"
)
# The other photograph of a pair. Single letters count as capitals only.
PAIRS = frozenset("ABLR") | name_words(
    "input inputs output outputs target targets source conditioning condition control hint left "
    "right low high lr hr lq hq bicubic noisy clean blur blurred sharp hazy clear before after pre "
    "post sketch sketches edges thermal ir infrared visible edited x"
)
_IMAGES = name_words(
    "image images img imgs im jpegimages pngimages photo photos picture pictures pics frames rgb "
    "jpg jpeg png sat raw original originals leftimg bit data"
)
_OTHERS = name_words(
    "caption captions text texts txt prompt prompts tags latent latents cache cached embedding "
    "embeddings features meta metadata json jsons xml xmls box boxes bbox keypoints lists splits "
    "sets ground fine coarse class object ids color colour map maps aug"
)
ROLES = MASKS | PAIRS | _IMAGES | _OTHERS

_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|[0-9]+|[^\x00-\x7f]+")
_JOINED = re.compile(r"(?i)\b(train|val|test)(annot|masks?|labels?)|(?<=img)8(?=bit)|\bx[2-8]\b")
_BOUNDARY = re.compile(r"[-_. ]+|(?<=[0-9])(?=x[0-9]\Z|[A-Za-z]{3,}\Z)")
_PREFIX = re.compile(r"[A-Za-z]+(?:[-_. ]+|(?=[0-9]))")
_CAMERA = re.compile(r"\A(image|label)_0?[0-3]\Z")  # KITTI numbers them
_MOST_CUTS = 4  # as in `7_0512x0768_flux_te`


class Cut(NamedTuple):
    """One way to read a name: as a sample's id, with these words around it."""

    id: str
    affix: Words
    numbered: bool = False  # a number follows the id, so it may be a sample of its own


@lru_cache(maxsize=4096)
def words_in(text: str) -> tuple[str, ...]:
    """`train`, `A` and `2017` for `trainA/2017`. An archive counts as a folder."""
    text = _JOINED.sub(lambda found: f"{found[1]} {found[2]}" if found[1] else " x ", text)
    found = _WORD.findall("/".join(map(class_of, text.split("/"))))
    return tuple(word if len(word) == 1 and word != "X" else word.lower() for word in found)


@lru_cache(maxsize=4096)
def home_of(folder: str) -> tuple[str, ...]:
    """What `images/train`, `train/masks` and `train_labels` share."""
    parts = (_CAMERA.sub(r"\1", part) for part in folder.split("/"))
    return tuple(word for part in parts for word in words_in(part) if word not in ROLES)


def splits_differ(one: Words, other: Words) -> bool:
    first, second = ({word[:3] for word in words & (TRAIN | HELD_OUT)} for words in (one, other))
    return bool(first and second) and first.isdisjoint(second)


def cuts(stem: str) -> Iterator[Cut]:
    """The longest id first: `7_mask` as it is, then `7` with the word `mask`."""
    if stem.isdecimal():
        yield Cut(stem, frozenset())
        return
    ends = [found.start() for found in _BOUNDARY.finditer(stem, 1)][::-1]
    prefix = _PREFIX.match(stem)
    before = frozenset(words_in(prefix[0]) if prefix else ())
    for end in (len(stem), *ends[:_MOST_CUTS]):
        after = words_in(stem[end:])
        numbered = bool(after) and after[0].isdecimal()
        affix = frozenset(word for word in after if not word.isdecimal())
        yield Cut(stem[:end], affix, numbered)
        if prefix and before <= ROLES and prefix.end() < end:
            yield Cut(stem[prefix.end() : end], affix | before, numbered)
