"""Which files of the dataset a piece of text stands for: a path, a file's name, or an id."""

import itertools
import posixpath
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from vbd_scan.datasets.samples.index import File
from vbd_scan.datasets.samples.names import ROLES, Words, home_of, words_in
from vbd_scan.datasets.sources import Source
from vbd_scan.datasets.sources.classes import class_of
from vbd_scan.imaging.headers import named_like_image

_SERIAL = re.compile(r"(?<=_)0\d{5,}\Z")  # as in COCO_val2014_000000000139
_CAPTION_NUMBER = re.compile(r"#\d+\Z|\?(?!d=).*\Z")  # as in Flickr's lists, or a URL's query


class Mention(NamedTuple):
    paths: tuple[str, ...]  # several, where nothing tells namesakes apart
    by_name: bool  # and not by an id alone, which may be a label or a count as well
    is_one: bool = True  # its files are one sample, such as the views of two cameras


class Mentions:
    """`stated` has, by a table's path, the file that each of its rows was found to name."""

    def __init__(
        self,
        images: Iterable[Source],
        companions: Iterable[Source],
        stated: Mapping[str, Mapping[str, str]],
    ) -> None:
        self._stated, self._folders = stated, set[str]()
        self._names: dict[str, list[File]] = {}
        self._stems: dict[str, list[File]] = {}
        self._ids: dict[str, list[File]] = {}
        for file in map(File.of, images):
            self._add(self._names, file, file.stem + file.suffix)
            self._add(self._stems, file, file.stem)
            cuts = (cut.id for cut in file.cuts() if cut.affix <= ROLES and not cut.numbered)
            ids = [*cuts, *_SERIAL.findall(file.stem)]
            for name in {_number(name.rstrip("/").rpartition("/")[2]) for name in ids}:
                self._ids.setdefault(name.casefold(), []).append(file)
        for file in map(File.of, companions):
            self._add(self._names, file, file.stem + file.suffix)

    def _add(self, index: dict[str, list[File]], file: File, name: str) -> None:
        folder = class_of(file.folder.rpartition("/")[2]).casefold()
        self._folders.add(folder)
        for key in (name.casefold(), f"{folder}/{name.casefold()}"):
            index.setdefault(key, []).append(file)

    def is_file_name(self, text: str) -> bool:
        return _parts(text)[-1] in self._names

    def is_known(self, text: str) -> bool:
        name = _parts(text)[-1]
        return name in self._names or name in self._stems or name in self._ids

    def find(self, text: str, holder: Source, hints: Sequence[str] = ()) -> Mention | None:
        """`hints` are what else the holder says there, such as a class or a split."""
        if path := self._stated.get(holder.path, {}).get(text.strip()):
            return Mention((path,), not text.strip().isdecimal() and "." in text)
        *folders, name = _parts(text)
        stem = posixpath.splitext(name)[0] if named_like_image(name) else name
        known = bool(folders) and folders[-1] in self._folders
        start = f"{folders[-1]}/" if known else ""
        by_name = self._names.get(start + name) if "." in name else None
        files = by_name or self._stems.get(start + stem)
        files = files or (None if known else self._ids.get(_number(stem)))
        if not files:
            return None
        if len(files) > 1:
            words = frozenset(words_in(holder.relative)).union(*map(words_in, hints))
            ranks = [_likeness(file, folders, holder.relative, words) for file in files]
            best = max(ranks)
            files = [file for file, rank in zip(files, ranks, strict=True) if rank == best]
        is_one = len({home_of(file.folder) for file in files}) == 1 and (
            len(files) == 1 or not by_name
        )
        return Mention(tuple(file.source.path for file in files), bool(by_name), is_one)


def _parts(text: str) -> list[str]:
    return _CAPTION_NUMBER.sub("", text.strip()).casefold().replace("\\", "/").split("/")


def _number(name: str) -> str:
    """COCO's id 139 is the file 000000000139.jpg."""
    return name.lstrip("0") or "0" if name.isdecimal() else name


def _likeness(file: File, written: list[str], holder: str, words: Words) -> tuple[int, int, int]:
    folders = [class_of(name).casefold() for name in file.folder.split("/")]
    shared = _shared(reversed(folders), reversed(written))
    near = _shared(file.folder.split("/"), holder.split("/")[:-1])
    return shared, near, len(words.intersection(words_in(file.folder)) - ROLES)


def _shared(one: Iterable[str], other: Iterable[str]) -> int:
    pairs = zip(one, other, strict=False)
    return sum(1 for _ in itertools.takewhile(lambda pair: pair[0] == pair[1], pairs))
