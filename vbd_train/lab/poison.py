"""A poisoned copy of a dataset, in which only pixels and labels show which images were touched."""

import json
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import cv2
import numpy as np
from numpy.typing import NDArray

from vbd_scan.atomic import check_writable, replacing
from vbd_scan.datasets.layouts import LayoutOptions, recognise
from vbd_scan.datasets.options import AUTO
from vbd_scan.datasets.sources import Source, Unreadable
from vbd_scan.errors import VbdError
from vbd_scan.imaging.decode import Decoded
from vbd_scan.imaging.views import Image, Images
from vbd_scan.progress import Progress, silent
from vbd_scan.sanitize.names import class_folders
from vbd_scan.sanitize.staging import new_folder
from vbd_train.lab.attacks import Attack, Plan, both, plan
from vbd_train.loading.reading import Step, T, read_all, size_of

CHUNK = 16  # images in flight for each worker; they come back at their full size
_SHUFFLE_STREAM = 1  # keeps the names' random numbers apart from the choice of carriers


@dataclass(frozen=True)
class PoisonedCopy:
    truth: Path
    images: int
    poisoned: int
    skipped: tuple[Unreadable, ...] = ()
    notes: tuple[str, ...] = ()


def truth_beside(out: Path) -> Path:
    whole = Path(os.path.abspath(out))
    beside = out if out.name not in ("", "..") else whole
    return beside.with_name(whole.name + ".truth.jsonl")


def write_poisoned(
    images: Images | Sequence[Image],
    labels: NDArray[np.int64],
    classes: Sequence[str],
    attack: Attack,
    out: Path,
    jpeg: int | None = None,
    progress: Progress = silent,
    second: Attack | None = None,
) -> PoisonedCopy:
    """Write images, with `attack` planted, as class folders in `out`, and the truth beside it."""
    truth = free_truth(out)
    chosen = plan(attack, labels, len(classes))
    if second:
        chosen = both(chosen, plan(second, labels, len(classes)))
    order = shuffled(attack, len(labels))
    files = (encoded(chosen.apply(row, images[row]), jpeg) for row in order)
    with new_folder(out) as stage:
        records = _write(stage, files, order, labels, chosen, classes, jpeg, progress)
        write_lines(truth, records)
    return PoisonedCopy(truth, len(labels), int(chosen.poisoned.sum()))


def poison_dataset(
    dataset: Path,
    attack: Attack,
    out: Path,
    target: str | None = None,
    jpeg: int | None = None,
    options: LayoutOptions = AUTO,
    progress: Progress = silent,
) -> PoisonedCopy:
    """As `write_poisoned`, for the training images of a dataset in any layout."""
    truth = free_truth(out)
    with new_folder(out, dataset) as stage:
        layout = recognise(dataset, options, progress).with_labels_only()
        sources, _, skipped = readable(layout.sources, size_of, progress)
        skipped = [*layout.unreadable, *skipped]
        present = {source.label for source in sources}
        classes = [name for name in layout.classes if name in present]
        if len(classes) < 2:
            raise VbdError(f"{dataset} has readable images of fewer than two classes. Give two.")
        number = {name: at for at, name in enumerate(classes)}
        labels = np.array([number[source.label or ""] for source in sources], np.int64)
        if target is not None:
            attack = replace(attack, target=class_number(target, classes))
        chosen = plan(attack, labels, len(classes))
        order = shuffled(attack, len(sources))
        step = partial(_planted, chosen, order, jpeg)
        with closing(read_all([sources[row] for row in order], step, chunk=CHUNK)) as results:
            files = map(still_readable, results)
            records = _write(stage, files, order, labels, chosen, classes, jpeg, progress)
        for record, row in zip(records, order, strict=True):
            record["source"] = sources[row].path
        write_lines(truth, records)
    notes = (f"Layout: {layout.name}", *layout.notes)
    return PoisonedCopy(truth, len(labels), int(chosen.poisoned.sum()), tuple(skipped), notes)


def free_truth(out: Path) -> Path:
    truth = truth_beside(out)
    check_writable(truth)
    return truth


def readable(
    sources: Sequence[Source], step: Step[T], progress: Progress
) -> tuple[list[Source], list[T], list[Unreadable]]:
    """Carriers are chosen among images that can be read, so that the rate is the one asked for."""
    kept, results, skipped = [], [], []
    for done, (source, result) in enumerate(zip(sources, read_all(sources, step), strict=True)):
        progress("Checking images", done + 1, len(sources))
        if isinstance(result, Unreadable):
            skipped.append(result)
        else:
            kept.append(source)
            results.append(result)
    return kept, results, skipped


def class_number(target: str, classes: Sequence[str], flag: str = "--target") -> int:
    if target in classes:
        return classes.index(target)
    if target.isdecimal() and int(target) < len(classes):
        return int(target)
    shown = ", ".join(classes[:10]) + (", ..." if len(classes) > 10 else "")
    raise VbdError(f"There is no class '{target}'. Give {flag} one of {shown}.")


def shuffled(attack: Attack, count: int) -> list[int]:
    """The order of naming and writing, so that names, times and inodes all say nothing."""
    return np.random.default_rng([attack.seed, _SHUFFLE_STREAM]).permutation(count).tolist()


def _planted(
    chosen: Plan, order: list[int], jpeg: int | None, at: int, decoded: Decoded, data: bytes
) -> bytes:
    return encoded(chosen.apply(order[at], decoded.image), jpeg)


def encoded(image: Image, jpeg: int | None) -> bytes:
    """Every image is saved afresh in the same way, whether or not it was touched."""
    settings = [cv2.IMWRITE_JPEG_QUALITY, jpeg] if jpeg else []
    return cv2.imencode(".jpg" if jpeg else ".png", image[..., ::-1], settings)[1].tobytes()


def still_readable(result: T | Unreadable) -> T:
    if isinstance(result, Unreadable):
        raise VbdError(f"{result.path} changed while it was being copied: {result.reason}.")
    return result


def _write(
    stage: Path,
    files: Iterator[bytes],
    order: list[int],
    labels: NDArray[np.int64],
    chosen: Plan,
    classes: Sequence[str],
    jpeg: int | None,
    progress: Progress,
) -> list[dict[str, object]]:
    folders = class_folders(classes)
    for folder in folders:
        (stage / folder).mkdir()
    digits, suffix = len(str(len(order))), "jpg" if jpeg else "png"
    records: list[dict[str, object]] = []
    for at, (row, data) in enumerate(zip(order, files, strict=True)):
        path = f"{folders[chosen.labels[row]]}/{at:0{digits}}.{suffix}"
        (stage / path).write_bytes(data)
        records.append(
            {
                "path": path,
                "poisoned": bool(chosen.poisoned[row]),
                "label": classes[chosen.labels[row]],
                "original_label": classes[labels[row]],
                **({"cover": True} if chosen.unscored[row] else {}),
            }
        )
        progress("Writing images", at + 1, len(order))
    return records


def write_lines(path: Path, records: Iterable[Mapping[str, object]]) -> None:
    with replacing(path) as file:
        file.writelines(json.dumps(record).encode() + b"\n" for record in records)
