"""Stage 7: a copy of a dataset, in the same layout, without its poison."""

import json
import os
from collections.abc import Collection, Container, Iterator, Mapping
from contextlib import closing
from dataclasses import asdict, dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Literal

from vbd_scan.bundle.manifest import Bundle
from vbd_scan.datasets.layouts import LayoutOptions, labelled
from vbd_scan.datasets.layouts.stream import split_member
from vbd_scan.datasets.layouts.tables import named_like_table
from vbd_scan.datasets.options import AUTO
from vbd_scan.datasets.sources import Entry, Skipped, Source
from vbd_scan.datasets.sources.entries import NOT_AN_IMAGE
from vbd_scan.datasets.sources.spool import Spool
from vbd_scan.errors import VbdError
from vbd_scan.outputs.describe import some
from vbd_scan.progress import Progress, silent
from vbd_scan.sanitize.contents import Contents, examine
from vbd_scan.sanitize.edits import CHANGES_STEM, Edited, edit
from vbd_scan.sanitize.names import Names
from vbd_scan.sanitize.packing import Packer
from vbd_scan.sanitize.relabel import Relabeller
from vbd_scan.sanitize.staging import new_folder
from vbd_scan.sanitize.stores import Remade, Remaker, label_files_of
from vbd_scan.sanitize.twins import annotations_of, twins_of
from vbd_scan.scanner import Scanner
from vbd_scan.verdict import Verdict
from vbd_scan.workers.job import Recall

__all__ = ["Change", "Sanitized", "sanitize"]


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
    unread: tuple[Verdict, ...] = ()  # whole stores and columns that the copy lacks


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
    spool = Spool(rows=False)
    scanner = Scanner(bundle, device=device, workers=workers, ignore=ignore)
    scanner.recall = recall
    with closing(scanner), new_folder(out, dataset) as stage:
        walk = _walk(dataset, bundle, exclude, options, spool, notes)
        contents = examine(walk, scanner, progress)
        if not _clean(contents) and all(
            v.verdict == "error" for _, v in contents.findings.values()
        ):
            first = next((f" ({v.path}: {v.reason})" for _, v in contents.findings.values()), "")
            raise VbdError(
                f"{dataset} holds no image that can be examined{first}. {' '.join(notes)}".rstrip()
            )
        relabeller, names = Relabeller(bundle), Names()
        new_labels = {
            path: label
            for path, (source, verdict) in contents.findings.items()
            if relabel and source and verdict.verdict == "poisoned"
            if (label := relabeller.runner_up(source, verdict))
        }
        twins = twins_of(contents)
        with TemporaryDirectory(dir=stage) as scratch:
            remade = Remaker(contents, options, Path(scratch)).remake(new_labels, progress)
            unfit = {path for path in contents.findings if not contents.store_around(path)}
            unfit |= {*twins, *remade.omitted}
            unfit |= annotations_of(unfit - new_labels.keys(), contents)
            edited = edit(contents, unfit, new_labels, remade.files, options, names)
            Packer(contents, edited).write(stage, progress)
        _copy_folders(dataset, stage, exclude)
        contents.check_unchanged()
        changes = _changes(contents, new_labels, twins, remade, edited)
        name = names.free(f"{CHANGES_STEM}.jsonl")
        with (stage / name).open("x", encoding="ascii") as file:
            file.writelines(json.dumps(asdict(change)) + "\n" for change in changes)
    notes += remade.notes
    if edited.stale:
        notes.append(
            f"Copied unedited, and still naming images that went: {some(edited.stale, 3)}. "
            "Mend what your loader reads."
        )
    copied = {source.path for source in edited.files}
    others = sum(source.path in copied for source in contents.others)
    clean = _clean(contents, copied) - len(set(remade.lost) - contents.findings.keys())
    return Sanitized(clean, changes, others, out / name, tuple(notes), tuple(contents.unread()))


def _walk(
    dataset: Path,
    bundle: Bundle,
    exclude: Collection[Path],
    options: LayoutOptions,
    spool: Spool,
    notes: list[str],
) -> Iterator[Entry]:
    path, member = split_member(os.fspath(dataset))
    if named_like_table(member):  # any other part of an archive stands for the whole
        path = os.fspath(dataset)
    paths, classes = [path, *label_files_of(path)], bundle.manifest.classes
    yield from labelled(
        paths, classes, exclude=exclude, options=options, note=notes.append, spool=spool
    )
    if os.path.isfile(path) and named_like_table(path):
        yield Skipped(path, NOT_AN_IMAGE, Source(path, os.path.basename(path), path))


def _clean(contents: Contents, among: Container[str] | None = None) -> int:
    """The clean images: all, or those of the files with these paths."""
    files = [(source.path, source.path not in contents.findings) for source in contents.images]
    stores = [(path, store.clean) for path, store in contents.stores.items()]
    return sum(count for path, count in (*files, *stores) if among is None or path in among)


def _changes(
    contents: Contents,
    new_labels: Mapping[str, str],
    twins: Mapping[str, tuple[Source, Source]],
    remade: Remade,
    edited: Edited,
) -> tuple[Change, ...]:
    lost, changes = set(remade.lost), {}
    for path, (source, verdict) in contents.findings.items():
        new = edited.relabelled.get(path)
        if source and source.store and path in new_labels and path not in lost:
            new = source._replace(label=new_labels[path])
        changes[path] = _change(source, verdict, new)
    along: list[tuple[str, Source | None, str]] = [
        *((path, twin, f"a twin of {image.path}") for path, (twin, image) in twins.items()),
        *((s.path, s, "another image of its sample was left out") for s in edited.companions),
        *((path, None, "another part of its row was left out") for path in remade.lost),
    ]
    for path, source, reason in along:
        changes.setdefault(path, _change(source, Verdict(path, "clean", reason=reason), None))
    return tuple(changes.values())


def _copy_folders(dataset: Path, stage: Path, exclude: Collection[Path]) -> None:
    """Folders with nothing left in them stay too, or loaders would number the classes anew."""
    excluded = set(map(os.path.realpath, exclude))
    for folder, inner, _ in os.walk(dataset):
        inner[:] = [n for n in inner if os.path.realpath(os.path.join(folder, n)) not in excluded]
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
