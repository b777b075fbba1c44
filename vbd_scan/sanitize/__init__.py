"""Stage 7: a copy of a dataset, in the same layout, without its poison."""

import json
import os
from collections.abc import Collection
from contextlib import closing
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Literal

from vbd_scan.bundle.manifest import Bundle
from vbd_scan.datasets.layouts import LayoutOptions, labelled
from vbd_scan.datasets.layouts.stream import split_member
from vbd_scan.datasets.layouts.tables import named_like_table
from vbd_scan.datasets.options import AUTO
from vbd_scan.datasets.sources import Source, Unreadable
from vbd_scan.datasets.sources.entries import ARCHIVE, ARRAYS
from vbd_scan.datasets.sources.spool import Spool
from vbd_scan.errors import VbdError
from vbd_scan.outputs.describe import some
from vbd_scan.progress import Progress, silent
from vbd_scan.sanitize.edits import CHANGES_STEM, Contents, edit
from vbd_scan.sanitize.names import Names
from vbd_scan.sanitize.packing import Packer
from vbd_scan.sanitize.relabel import Relabeller
from vbd_scan.sanitize.staging import new_folder
from vbd_scan.scanner import Scanner
from vbd_scan.verdict import Verdict
from vbd_scan.workers.job import Recall

__all__ = ["Change", "Sanitized", "sanitize"]

_PROGRESS_EVERY = 64  # images


@dataclass(frozen=True)
class Change:
    """One line of the list in the copy. No field is named so that it reads as a manifest."""

    path: str
    action: Literal["dropped", "relabelled"]
    verdict: str
    score: float | None
    trigger: str | None
    reason: str | None
    old_label: str | None
    new_label: str | None
    new_path: str | None  # in the copy


@dataclass(frozen=True)
class Sanitized:
    clean: int  # images that were examined, and copied as they are
    changes: tuple[Change, ...]
    other_files: int  # no images, so copied unexamined
    changes_file: Path
    notes: tuple[str, ...]


def sanitize(
    dataset: Path,
    bundle: Bundle,
    out: Path,
    *,
    relabel: bool = False,
    ignore: Collection[str] = (),
    exclude: Collection[Path] = (),
    options: LayoutOptions = AUTO,
    device: str = "auto",
    workers: int | None = None,
    progress: Progress = silent,
    recall: Recall | None = None,
) -> Sanitized:
    """Scan every image of `dataset`, in all its splits, and copy the clean ones to `out`.

    Places in `exclude` are neither scanned nor copied.
    """
    if not os.path.exists(split_member(os.fspath(dataset))[0]):
        raise VbdError(f"{dataset} does not exist. Give a dataset's folder, manifest or archive.")
    notes: list[str] = []
    spool = Spool()
    scanner = Scanner(bundle, device=device, workers=workers, ignore=ignore)
    scanner.recall = recall
    with closing(scanner), new_folder(out, dataset) as stage:
        contents, unreadable = _listed(dataset, bundle, exclude, options, spool, notes, progress)
        unfit = {u.path: (None, Verdict(u.path, "error", reason=u.reason)) for u in unreadable}
        flagged = _not_clean(scanner, contents.images, progress)
        verdicts: dict[str, tuple[Source | None, Verdict]] = {**flagged, **unfit}
        clean = sum(source.path not in verdicts for source in contents.images)
        if not clean and all(verdict.verdict == "error" for _, verdict in verdicts.values()):
            first = next((f" ({v.path}: {v.reason})" for _, v in verdicts.values()), "")
            raise VbdError(
                f"{dataset} holds no image that can be examined{first}. {' '.join(notes)}".rstrip()
            )

        relabeller, names = Relabeller(bundle), Names()
        new_labels = {
            path: label
            for path, (source, verdict) in verdicts.items()
            if relabel and source and verdict.verdict == "poisoned"
            if (label := relabeller.runner_up(source, verdict))
        }
        edited = edit(contents, verdicts, new_labels, options, names)
        Packer(contents, edited).write(stage, progress)
        _copy_folders(dataset, stage)
        for source in edited.companions:
            reason = "another image of its sample was left out"
            verdicts[source.path] = source, Verdict(source.path, "clean", reason=reason)
        changes = tuple(
            _change(source, verdict, edited.relabelled.get(path))
            for path, (source, verdict) in verdicts.items()
        )
        name = names.free(f"{CHANGES_STEM}.jsonl")
        with (stage / name).open("x", encoding="ascii") as file:
            file.writelines(json.dumps(asdict(change)) + "\n" for change in changes)
    images = {source.path for source in contents.images}
    others = sum(source.path not in images for source in edited.files)
    if edited.stale:
        notes.append(
            f"Copied unedited, and still naming images that went: {some(edited.stale, 3)}. "
            "Mend what your loader reads."
        )
    return Sanitized(clean - len(edited.companions), changes, others, out / name, tuple(notes))


def _listed(
    dataset: Path,
    bundle: Bundle,
    exclude: Collection[Path],
    options: LayoutOptions,
    spool: Spool,
    notes: list[str],
    progress: Progress,
) -> tuple[Contents, list[Unreadable]]:
    path, member = split_member(os.fspath(dataset))
    if named_like_table(member):  # any other part of an archive stands for the whole
        path = os.fspath(dataset)
    contents, unreadable = Contents(), []
    classes = bundle.manifest.classes
    walk = labelled(
        [path], classes, exclude=exclude, options=options, note=notes.append, spool=spool
    )
    for count, entry in enumerate(walk):
        if not count % _PROGRESS_EVERY:
            progress("Listing files", count, 0)
        if isinstance(entry, Source):
            contents.images.append(entry)
        elif isinstance(entry, Unreadable):
            unreadable.append(entry)
        elif entry.source and entry.reason == ARCHIVE:
            contents.archives[entry.source.relative] = entry.source
        elif entry.source and entry.reason == ARRAYS:
            contents.arrays.add(entry.source.relative)
        elif entry.source:
            contents.others.append(entry.source)
    if os.path.isfile(path) and named_like_table(path):
        contents.others.append(Source(path, os.path.basename(path), path))
    return contents, unreadable


def _not_clean(
    scanner: Scanner, images: list[Source], progress: Progress
) -> dict[str, tuple[Source, Verdict]]:
    found = {}
    for done, pair in enumerate(zip(images, scanner.scan_sources(images), strict=True), 1):
        if pair[1].verdict != "clean":
            found[pair[0].path] = pair
        if done == len(images) or not done % _PROGRESS_EVERY:
            progress("Scanning", done, len(images))
    return found


def _copy_folders(dataset: Path, stage: Path) -> None:
    """Folders with nothing left in them stay too, or loaders would number the classes anew."""
    for folder, _, _ in os.walk(dataset):
        (stage / os.path.relpath(folder, dataset)).mkdir(exist_ok=True)


def _change(source: Source | None, verdict: Verdict, new: Source | None) -> Change:
    return Change(
        verdict.path,
        "relabelled" if new else "dropped",
        verdict.verdict,
        verdict.score,
        verdict.trigger,
        verdict.reason,
        source.label if source else None,
        new.label if new else None,
        new.relative if new else None,
    )
