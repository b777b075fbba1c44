"""Stage 7: a copy of a dataset, in the same layout, without its poison.

Whatever speaks of the images is brought in step:

- A list loses the rows that name a dropped image by path, by stem, or by another list's id.
- A list or array with a row for each of another's loses the same rows.
- Row numbers, such as `train_idx`, are counted anew, and so are a dataset card's counts.
- A path to the original's folder leads to the copy. A manifest's outside images are brought inside.

A class that loses every image keeps its folder, so class numbers hold. A rewritten archive loses
its members' times and permissions. Hidden files and a kept sample's own files are not checked.
"""

import json
import os
from collections.abc import Collection, Container, Iterator, Mapping, Sequence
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
from vbd_scan.datasets.unexamined import Unexamined
from vbd_scan.errors import VbdError
from vbd_scan.outputs.describe import some
from vbd_scan.progress import Progress, silent
from vbd_scan.sanitize.contents import Contents, examine
from vbd_scan.sanitize.decisions import Decisions
from vbd_scan.sanitize.packing import Packer
from vbd_scan.sanitize.plan import Plan, planned
from vbd_scan.sanitize.relabel import Relabeller
from vbd_scan.sanitize.staging import new_folder
from vbd_scan.sanitize.stores import label_files_of
from vbd_scan.scanner import Scanner
from vbd_scan.verdict import Verdict
from vbd_scan.workers.job import Recall

__all__ = [
    "CHANGES_STEM",
    "Change",
    "Edited",
    "Names",
    "Remade",
    "Remaker",
    "Sanitized",
    "annotations_of",
    "edit",
    "sanitize",
    "twins_of",
]

_MOST_NAMED = 10
_CACHES = (".npy", ".npz", ".pkl", ".pt", ".safetensors")  # of pixels, or of latents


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
    skip: Sequence[str] = (),
    decisions: Path | None = None,
) -> Sanitized:
    """Scan every image of `dataset`, in all its splits, and copy the clean ones to `out`.

    Places in `exclude` are neither scanned nor copied. Raises `VbdError` if a file would be out of
    step with the copy, unless a glob in `skip` accepts that.
    """
    if not os.path.exists(split_member(os.fspath(dataset))[0]):
        raise VbdError(f"{dataset} does not exist. Give a dataset's folder, manifest or archive.")
    notes: list[str] = []
    spool, decided = Spool(rows=False), Decisions(decisions, dataset) if decisions else None
    exclude = [*exclude, *filter(None, [decisions])]
    scanner = Scanner(bundle, device=device, workers=workers, ignore=ignore)
    scanner.recall = recall
    with closing(scanner), new_folder(out, dataset) as stage:
        walk = _walk(dataset, bundle, exclude, options, spool, notes)
        contents = examine(walk, scanner, progress, decided)
        if not _clean(contents) and all(
            v.verdict == "error" for _, v in contents.findings.values()
        ):
            first = next((f" ({v.path}: {v.reason})" for _, v in contents.findings.values()), "")
            raise VbdError(
                f"{dataset} holds no image that can be examined{first}. {' '.join(notes)}".rstrip()
            )
        relabeller, dropped = Relabeller(bundle), decided.dropped() if decided else ()
        new_labels = {
            path: label
            for path, (source, verdict) in contents.findings.items()
            if relabel and source and verdict.verdict == "poisoned" and path not in dropped
            if (label := relabeller.runner_up(source, verdict))
        }
        with TemporaryDirectory(dir=stage) as scratch:
            plan = planned(contents, dataset, out, new_labels, options, Path(scratch), progress)
            notes += [*plan.notes, *_accepted(plan.faults, skip)]
            if decided:
                decided.check_kept({*plan.along, *plan.lost})
                notes.append(decided.account())
            Packer(contents, plan.edited).write(stage, progress)
        _copy_folders(dataset, stage, [*exclude, *plan.sample_folders])
        contents.check_unchanged()
        changes = _changes(contents, new_labels, plan)
        with (stage / plan.changes_name).open("x", encoding="ascii") as file:
            file.writelines(json.dumps(asdict(change)) + "\n" for change in changes)
    copied = {source.path for source in plan.edited.files}
    others = sum(source.path in copied for source in contents.others)
    photographs = set(filter(plan.samples.is_photograph, copied))
    clean = _clean(contents, photographs) - len(set(plan.lost) - contents.findings.keys())
    unread = tuple(contents.unread())
    return Sanitized(clean, changes, others, out / plan.changes_name, tuple(notes), unread)


def _accepted(faults: Mapping[str, str], skip: Sequence[str]) -> list[str]:
    """A note on each file that is out of step. Raises unless `skip` accepts them all."""
    refused = [path for path in faults if not Unexamined(skip=skip).accepts(path)]
    if refused:
        more = f" The same goes for {some(refused[1:], _MOST_NAMED)}." * bool(refused[1:])
        raise VbdError(
            f"No copy was made, since {refused[0]} would be out of step with it: "
            f"{faults[refused[0]]}.{more} Move such a file out of the dataset, or have it copied "
            "as it is with --skip GLOB."
        )
    return [f"Accepted by --skip, and out of step: {path}: {why}." for path, why in faults.items()]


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


def _changes(contents: Contents, new_labels: Mapping[str, str], plan: Plan) -> tuple[Change, ...]:
    lost, changes = set(plan.lost), {}
    for path, (source, verdict) in contents.findings.items():
        new = plan.relabelled.get(path)
        if source and source.store and path in new_labels and path not in lost:
            new = source._replace(label=new_labels[path])
        changes[path] = _change(source, verdict, new)
    images = {source.path: source for source in contents.images if source.path in plan.along}
    along = [(path, "another part of its row was left out") for path in plan.lost]
    for path, cause in plan.along.items():
        is_flagged = path in contents.stores and contents.stores[path].unfit
        if not is_flagged and (path in plan.twins or path.lower().endswith(_CACHES)):
            along.append((path, f"a twin of {cause}"))
        elif path in images:
            along.append((path, f"another image of its sample was left out: {cause}"))
    for path, reason in along:
        verdict = Verdict(path, "clean", reason=reason)
        changes.setdefault(path, _change(images.get(path), verdict, None))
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
