"""What the copy is to hold: which samples go, and what that makes of every other file."""

import os
import posixpath
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from vbd_scan.datasets.layouts.stream import split_member
from vbd_scan.datasets.options import LayoutOptions
from vbd_scan.datasets.samples import Samples, samples_of
from vbd_scan.datasets.samples.index import File
from vbd_scan.datasets.sources import Source
from vbd_scan.datasets.sources.entries import Content, safe_relative
from vbd_scan.progress import Progress
from vbd_scan.sanitize import cards
from vbd_scan.sanitize.contents import Contents
from vbd_scan.sanitize.edits import CHANGES_STEM, Edited, edit, manifests_of, relabelled_files
from vbd_scan.sanitize.mending import Mender
from vbd_scan.sanitize.names import Names
from vbd_scan.sanitize.origin import Origin
from vbd_scan.sanitize.stores import Remaker
from vbd_scan.sanitize.twins import twins_of

_CARD = "README.md"
_LABEL_CACHE = ".cache"  # Ultralytics makes it anew


@dataclass(frozen=True)
class Plan:
    """Files are given by their `path`."""

    edited: Edited
    samples: Samples
    relabelled: dict[str, Source]
    along: dict[str, str]  # what goes because of another file, and that file
    twins: Collection[str]
    lost: list[str]  # the same among the rows of stores
    sample_folders: list[Path]  # each was one sample's, and goes with it
    faults: dict[str, str]  # what is out of step with the copy, and why
    notes: list[str]
    changes_name: str


def planned(
    contents: Contents,
    dataset: Path,
    out: Path,
    new_labels: Mapping[str, str],
    options: LayoutOptions,
    scratch: Path,
    progress: Progress,
) -> Plan:
    """New stores are written into `scratch`."""
    given, names = split_member(os.fspath(dataset))[0], Names()
    origin = Origin(given, out)
    walked = (os.path.realpath(given),) if origin.is_whole else ()
    images = contents.image_files()
    samples = samples_of(images, contents.other_files(), (), options.layout == "folders")
    manifests = manifests_of(contents, options, samples.owners)
    relabelled = relabelled_files(contents, new_labels, manifests, names)

    remaker = Remaker(contents, options, scratch, walked)
    remade = remaker.remake(new_labels, samples.owners, progress)
    mender = Mender(contents, samples, manifests, remaker, origin)
    unfit = {path for path in contents.findings if not contents.store_around(path)}
    gone, twins = (unfit - relabelled.keys()) | remade.omitted, twins_of(contents)
    along = twins | samples.going_with(gone | twins.keys())
    while alone := mender.lists.left_alone(gone | along.keys()):
        along |= alone | samples.going_with(gone | along.keys() | alone.keys())
    gone |= along.keys()
    gone |= {s.path for s in contents.others if gone and s.path.endswith(_LABEL_CACHE)}
    relabelled = {path: new for path, new in relabelled.items() if path not in gone}

    mended = mender.lists.mended(gone, remaker.orders(), remade.files)
    new: dict[str, Content] = {**remade.files, **mended.files}
    others = {source.relative: source for source in contents.others}
    if cards.has_cards(others):
        shards = remaker.shards()
        shards += [
            cards.Shard(sheet.source.relative, sheet.length, len(sheet.gone), "listed")
            for sheet in mender.lists.naming
        ]
        shards += cards.of_files(images, samples, gone)
        for place, data in cards.corrected(others, shards).items():
            new[others[place].path] = data
            gone |= set() if data else {others[place].path}
    edited = edit(contents, gone, relabelled, new, manifests, mended, options, names)

    paths = {source.path for source in contents.others}
    for at, source in enumerate(edited.files):
        if source.path in paths and (moved := mender.repointed(source)) != source:
            edited.files[at] = moved
            edited.touched.add(source.path)
    faults = mender.faults([source for source in edited.files if source.path in paths], gone)
    faults |= {path: why for path, why in mended.faults.items() if path not in gone}
    if not walked:
        edited.files.extend(_named_files(contents, set(remade.lost), origin.folder))
    notes = [*remade.notes, *_with_card(edited.files)]
    folders = [dataset / folder for folder in _sample_folders(images, samples, gone)]
    name = names.free(f"{CHANGES_STEM}.jsonl")
    return Plan(
        edited, samples, relabelled, along, twins, remade.lost, folders, faults, notes, name
    )


def _sample_folders(images: list[Source], samples: Samples, gone: Collection[str]) -> Iterator[str]:
    """As `7` is for `7/image.png`, and for `masks/7/car.png` beside `7.png`."""
    files = [File.of(source) for source in images if source.path in gone]
    stems = {file.stem for file in files if samples.is_photograph(file.source.path)}
    for file in files:
        parts = file.folder.split("/")
        if not samples.is_photograph(file.source.path):
            yield from ("/".join(parts[:at]) for at, name in enumerate(parts, 1) if name in stems)
        yield from [file.folder] * file.is_folders


def _named_files(contents: Contents, lost: Collection[str], folder: str) -> Iterator[Source]:
    """The images that a table, given alone, names in its own folder."""
    named = (item for store in contents.stores.values() for item in store.named.items())
    for file in dict.fromkeys(file for row, file in named if row not in lost):
        if file.startswith(folder + os.sep):
            yield Source(file, safe_relative(os.path.relpath(file, folder)), file)


def _with_card(files: list[Source]) -> list[str]:
    """Keep `load_dataset` from taking the copy's own list for the data. Gives a note if it must."""
    places = {(source.containers or [source.relative])[0] for source in files}
    data = [place for place in places if not posixpath.basename(place).startswith(CHANGES_STEM)]
    old = next((source for source in files if source.relative == _CARD), None)
    if not (card := cards.naming_the_data(data, old.read() if old else b"")):
        return []
    files[:] = [*(source for source in files if source is not old), Source(_CARD, _CARD, card)]
    return [f"The copy's {_CARD} tells `load_dataset` which files are the data."]
