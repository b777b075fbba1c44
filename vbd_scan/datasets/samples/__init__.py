"""A sample is one photograph and all that belongs to it: masks, captions, caches, or its pair.

A file belongs to the nearest image whose id is in its name. Since classes may number their files
alike, an image belongs to another only if its name or its pixels say that it is a mask or a pair.
"""

import posixpath
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Literal

from vbd_scan.datasets.samples import names
from vbd_scan.datasets.samples.index import File, Index, Link
from vbd_scan.datasets.samples.names import DEPTHS, MASKS, PAIRS, ROLES, Words
from vbd_scan.datasets.samples.pictures import look_of
from vbd_scan.datasets.sources.entries import INSIDE, Source
from vbd_scan.datasets.sources.kinds import ZIP, kind_of
from vbd_scan.datasets.sources.readers.stores.edit import part_and_row
from vbd_scan.datasets.sources.split_names import HELD_OUT, TRAIN

__all__ = ["MAX_SHARD_FILES", "Samples", "samples_of", "shard_key"]

MAX_SHARD_FILES = 16  # more with one key are no sample
_LOOKED_AT = 3  # of the images that are named alike
_PAIRED_SHARE = 0.9  # of two folders' images, for the folders to be the two sides of pairs
_FIELD = re.compile(r"[A-Za-z_]+[0-9]?(\.[A-Za-z_]+[0-9]?)*")  # `mask.png`, and not `17.png`
_Part = Literal["mask", "cache", "pair"]
# Files that hold their image again. It can do without a cache, but not without its outlines.
_COPIES: dict[str, _Part] = {".npy": "cache", ".json": "mask"}


@dataclass(frozen=True)
class Samples:
    """All files are given by their `path`."""

    owners: dict[str, tuple[str, ...]] = field(default_factory=dict)  # each file's images
    parts: dict[str, _Part] = field(default_factory=dict)  # what those are that are images too

    def is_photograph(self, image: str) -> bool:
        return self.parts.get(image, "pair") == "pair"

    def going_with(self, images: Collection[str]) -> dict[str, str]:
        """The other files that cannot stay without these images, each with one that it needs."""
        owned: dict[str, list[str]] = {}
        owners = {
            path: [*filter(self.is_photograph, some)] or some for path, some in self.owners.items()
        }
        for path, some in owners.items():
            for owner in some:
                owned.setdefault(owner, []).append(path)
        gone, waiting = dict.fromkeys(images, ""), list(images)
        while waiting:
            path = waiting.pop()
            needing = owners[path] if self.parts.get(path, "cache") != "cache" else ()
            orphans = (p for p in owned.get(path, ()) if all(o in gone for o in owners[p]))
            for other in (*needing, *orphans):
                if other not in gone:
                    gone[other] = gone[path] or path
                    waiting.append(other)
        return {path: cause for path, cause in gone.items() if cause}


def samples_of(
    images: Sequence[Source],
    others: Sequence[Source] = (),
    listed: Iterable[tuple[Source, Source]] = (),
    classes_only: bool = False,
) -> Samples:
    """`listed` are images that a table names beside another, each with that other.

    With `classes_only`, the user has said that folders are classes.
    """
    files = [File.of(source) for source in images if not source.is_row]
    samples, index, no_words = Samples(), Index(files), frozenset[str]()
    folders = Counter(file.folder for file in files)
    groups: dict[object, list[Link]] = {}
    for link in (*_between_images(files, index, folders), *_between_columns(images)):
        apart = link.file.folder != link.image.folder
        tops = {file.folder.partition("/")[0] for file in (link.file, link.image)}
        if not classes_only or len(tops) == 1:
            kind = link.own, link.other if link.is_near else None, link.file.suffix, apart
            groups.setdefault(kind, []).append(link)
    for one, other in listed:
        words = frozenset(names.words_in(File.of(one).stem)) & MASKS
        link = Link.between(File.of(one), words, File.of(other), no_words)
        groups.setdefault(link.own & MASKS, []).append(link)
    for links in groups.values():
        if part := _part_played(links, folders):
            _join(samples, links, part)
    if not classes_only:
        _in_mask_folders(samples, files)
    _of_other_files(samples, [File.of(source) for source in others], index, folders)
    _in_shards(samples, [file.source for file in files], others)
    return samples


def shard_key(path: str) -> str:
    """What the members of a WebDataset sample share: their name up to its first dot."""
    folder, _, name = path.rpartition("/")
    return f"{folder}/{name.partition('.')[0]}"


def _join(samples: Samples, links: Iterable[Link], part: _Part | None) -> None:
    for link in links:
        path, owner = link.file.source.path, link.image.source.path
        samples.owners[path] = tuple(dict.fromkeys([*samples.owners.get(path, ()), owner]))
        if part and samples.is_photograph(path):
            samples.parts[path] = part


def _between_images(files: list[File], index: Index, folders: Counter[str]) -> Iterator[Link]:
    maps: dict[object, bool] = {}  # whether the first of the files that are named alike is one

    def may_belong(file: File, affix: Words) -> bool:
        words = affix.union(names.words_in(file.folder))
        if words & MASKS or words & PAIRS or file.suffix in _COPIES:
            return True
        alike = file.folder if folders[file.folder] > 2 and not file.is_folders else file.stem
        if (kind := (alike, affix, file.suffix)) not in maps:
            maps[kind] = file.suffix not in (".jpg", ".jpeg") and look_of(file.source).is_map
        return maps[kind]

    for file in files:
        shared = (
            cut for cut in file.ways_to_belong() if not cut.numbered and index.shares(file, cut)
        )
        links = index.nearest(file, (cut for cut in shared if may_belong(file, cut.affix)))
        if links and (links[0].is_near or len(links) == 1):
            yield from links


def _between_columns(images: Sequence[Source]) -> Iterator[Link]:
    """The images in one row of a store."""
    stores: dict[str, dict[str, list[Source]]] = {}
    for source in images:
        if source.is_row:
            store, _, name = source.path.rpartition(INSIDE)
            stores.setdefault(store, {}).setdefault(name.rpartition("/")[0], []).append(source)
    for columns in stores.values():
        words = {name: frozenset(names.words_in(name)) for name in columns}
        main = min(columns, key=lambda name: bool(words[name] & MASKS))
        for name, rows in columns.items() if 1 < len(columns) <= MAX_SHARD_FILES else ():
            own, other = words[name] - words[main], words[main] - words[name]
            if name != main and not names.splits_differ(own, other):
                first = {_row_number(row): row for row in columns[main]}
                for row in rows:
                    if image := first.get(_row_number(row)):
                        yield Link(File(row, "", "", ""), File(image, "", "", ""), own, other)


def _row_number(row: Source) -> int | None:
    found = part_and_row(row.path.rpartition(INSIDE)[2])
    return found[1] if found else None


def _part_played(links: list[Link], folders: Counter[str]) -> _Part | None:
    """What images that are named alike are to those that they are linked to, if anything."""
    first = links[0]
    own, together = first.own, first.file.folder == first.image.folder
    if together and not own and first.file.suffix in _COPIES and first.image.suffix not in _COPIES:
        return _COPIES[first.file.suffix]
    some = links[:: -(-len(links) // _LOOKED_AT)]
    looks = [look_of(link.file.source) for link in some]
    if all(look.is_map for look in looks) and not any(
        look_of(link.image.source).is_map for link in some
    ):
        covers = first.is_near or own & MASKS or _covers(links, folders)
        return "mask" if covers else None
    photographs = 2 * sum(look.is_photograph for look in looks) > len(looks) and not own & DEPTHS
    # A folder called `mask` may well be a class, and so may any other that holds photographs.
    if own & MASKS and not photographs and (first.is_near or own & MASKS != {"mask"}):
        return "mask"
    if not (own & (MASKS | PAIRS) and own | first.other <= ROLES):
        return None
    if together:
        return "pair" if any(map(str.isdecimal, first.file.stem)) or own & MASKS else None
    return "pair" if _covers(links, folders) and not _among_classes(first, folders) else None


def _covers(links: list[Link], folders: Counter[str]) -> bool:
    """Whether nearly every image in the folders of these links' images is linked."""
    linked = {link.image.source.path: link.image.folder for link in links}
    return len(linked) >= _PAIRED_SHARE * sum(folders[folder] for folder in set(linked.values()))


def _among_classes(link: Link, folders: Iterable[str]) -> bool:
    """As `left` and `right` are, beside `up`."""
    above = posixpath.commonpath([link.file.folder, link.image.folder])
    start, usual = posixpath.join(above, ""), ROLES | TRAIN | HELD_OUT
    beside = {f[len(start) :].partition("/")[0] for f in folders if f.startswith(start)}
    shared = set(names.home_of(link.file.folder))
    return any(set(names.words_in(name)) - shared - usual for name in beside)


def _in_mask_folders(samples: Samples, files: list[File]) -> None:
    """Beside `images`, all of `masks` is masks. Where no name fits, loaders pair them in order."""
    folders: dict[str, list[File]] = {}
    homes: dict[tuple[str, ...], list[str]] = {}
    for file in files:
        folders.setdefault(file.folder, []).append(file)
    for folder in folders:
        homes.setdefault(names.home_of(folder), []).append(folder)
    for near in homes.values():
        words = {folder: frozenset(names.words_in(folder)) for folder in near}
        main = min(near, key=lambda folder: len(words[folder] & MASKS))
        for folder in near:
            own = (words[folder] - words[main]) & MASKS
            rest = [file for file in folders[folder] if file.source.path not in samples.owners]
            if not own or not rest or (look_of(rest[0].source).is_photograph and not own & DEPTHS):
                continue
            in_order = len(rest) == len(folders[folder]) == len(folders[main])
            images = sorted(folders[main], key=lambda file: file.stem)
            for at, file in enumerate(sorted(rest, key=lambda file: file.stem)):
                samples.parts[file.source.path] = "mask"
                samples.owners[file.source.path] = (images[at].source.path,) if in_order else ()


def _of_other_files(
    samples: Samples, others: list[File], index: Index, folders: Counter[str]
) -> None:
    homes = set(map(names.home_of, folders))
    far: dict[tuple[str, str], list[Link]] = {}
    for file in others:
        links = index.nearest(file, file.cuts())
        if links and links[0].is_near:
            _join(samples, links, None)
        elif links and (names.home_of(file.folder) not in homes or links[0].own & ROLES):
            far.setdefault((file.folder, file.suffix), []).extend(links)
    for links in far.values():  # `folds/1.txt` is not about `1.png`
        if links[0].own & ROLES or _covers(links, folders):
            _join(samples, links, None)


def _in_shards(samples: Samples, images: Sequence[Source], others: Sequence[Source]) -> None:
    """A WebDataset sample's fields may have any names. `cat.1.png` and `cat.2.png` make none."""
    keys: dict[str, tuple[list[str], list[str]]] = {}
    for side, sources in enumerate((images, others)):
        for source in sources:
            around = source.containers[: -1 if source.store else None]
            if around and kind_of(around[-1].rpartition("/")[2]) is not ZIP:
                place = source.path.rpartition(INSIDE)[0] if source.store else source.path
                keys.setdefault(shard_key(place), ([], []))[side].append(source.path)
    for key, (pictures, rest) in keys.items():
        fields = [bool(_FIELD.fullmatch(path, len(key) + 1)) for path in (*pictures, *rest)]
        whole = all(fields) or any(fields[len(pictures) :])
        if whole and pictures and len(fields) <= MAX_SHARD_FILES:
            main = max(pictures, key=samples.is_photograph)
            for path in (*pictures, *rest):
                if path != main:
                    samples.owners[path] = (main,)
            for path in pictures:
                if path != main:
                    samples.parts.setdefault(path, "pair")
