"""Images by the id in their names, and the nearest of them to any file."""

import posixpath
from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import NamedTuple

from vbd_scan.datasets.samples import names
from vbd_scan.datasets.samples.names import MASKS, PAIRS, ROLES, Cut, Words
from vbd_scan.datasets.sources.entries import INSIDE, LONE_IMAGE, Source
from vbd_scan.datasets.sources.split_names import HELD_OUT, TRAIN

_MOST_NAMESAKES = 8  # in unrelated folders. More are classes that number their files alike
_AROUND_AN_ID = (ROLES - MASKS) | TRAIN | HELD_OUT


class File(NamedTuple):
    source: Source
    folder: str
    stem: str
    suffix: str

    @staticmethod
    def of(source: Source) -> "File":
        place = source.relative
        place = place.rpartition(INSIDE)[0] if place.endswith(LONE_IMAGE) else place
        folder, _, name = place.rpartition("/")
        stem, suffix = posixpath.splitext(name)
        return File(source, folder, stem, suffix.lower())

    @property
    def is_folders(self) -> bool:
        """Whether it has no id but its folder's, as `7/mask.png` has."""
        has_id = not self.folder or self.stem[-1:].isdecimal()
        return not has_id and ROLES.issuperset(names.words_in(self.stem))

    def cuts(self) -> Iterator[Cut]:
        yield from names.cuts(self.stem)
        if self.is_folders:
            yield Cut(f"{self.folder}/", frozenset(names.words_in(self.stem)))

    def ways_to_belong(self) -> Iterator[Cut]:
        """Masks may lie in a folder that has their image's id, as in `masks/7/car.png`."""
        if not MASKS.isdisjoint(names.words_in(self.folder)):
            own = [n for n in self.folder.split("/") if not ROLES.issuperset(names.words_in(n))]
            yield from (Cut(name, frozenset()) for name in own[-1:])
        yield from self.cuts()


class Link(NamedTuple):
    """A file, an image that it may belong to, and the words that each has and the other lacks."""

    file: File
    image: File
    own: Words
    other: Words

    @staticmethod
    def between(file: File, affix: Words, image: File, image_affix: Words) -> "Link":
        return Link(file, image, *_apart(file.folder, affix, image.folder, image_affix))

    @property
    def is_near(self) -> bool:
        """Whether their folders differ only in what part of a sample each holds."""
        return names.home_of(self.file.folder) == names.home_of(self.image.folder)


class Index:
    def __init__(self, images: Iterable[File]) -> None:
        self._near: dict[tuple[tuple[str, ...], str], list[tuple[File, Words]]] = {}
        self._anywhere: dict[str, list[tuple[File, Words]]] = {}
        for image in images:
            home = names.home_of(image.folder)
            for cut in image.cuts():
                if cut.affix <= _AROUND_AN_ID and not cut.numbered:
                    self._near.setdefault((home, cut.id), []).append((image, cut.affix))
                    self._anywhere.setdefault(cut.id, []).append((image, cut.affix))

    def shares(self, file: File, cut: Cut) -> bool:
        return any(image is not file for image, _ in self._anywhere.get(cut.id, ())[:2])

    def nearest(self, file: File, cuts: Iterable[Cut]) -> list[Link]:
        """The links to the nearest images with the longest id. Several are equally near."""
        far: list[Link] = []
        for cut in cuts:
            if (links := self._with_id(file, cut)) and links[0].is_near:
                return links
            far = far or links
        return far

    def _with_id(self, file: File, cut: Cut) -> list[Link]:
        near = self._near.get((names.home_of(file.folder), cut.id), [])
        anywhere = self._anywhere.get(cut.id, [])
        for found in (near, anywhere):
            if len(found) > _MOST_NAMESAKES * (2 if found is near else 1):
                continue
            links = [Link.between(file, cut.affix, *one) for one in found if one[0] is not file]
            links = [link for link in links if not names.splits_differ(link.own, link.other)]
            # Of two masks, neither is the other's image.
            links = [link for link in links if not _is_annotation(link)]
            if links:
                best = min(map(_distance, links))
                return [link for link in links if _distance(link) == best]
        return []


def _is_annotation(link: Link) -> bool:
    shared = frozenset(names.words_in(f"{link.image.folder}/{link.image.stem}")) - link.other
    return bool(link.other & MASKS) or (bool(shared & MASKS) and bool(link.own & MASKS))


def _distance(link: Link) -> tuple[bool, int, bool]:
    apart = link.file.folder != link.image.folder
    return apart, len((link.own | link.other) - ROLES), bool(link.other & PAIRS)


@lru_cache(maxsize=4096)
def _apart(folder: str, affix: Words, other: str, other_affix: Words) -> tuple[Words, Words]:
    ours, theirs = frozenset(names.words_in(folder)), frozenset(names.words_in(other))
    return ours - theirs | affix - other_affix, theirs - ours | other_affix - affix
